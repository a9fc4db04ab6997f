"""CSV, TSV and plain text: a grid of numbers, one value a cell, or coordinates and values."""

import dataclasses
import math
import re

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import COMPONENT_NAMES
from lod_hpc.files.contents import Contents, choose, component_axis, share_equal
from lod_hpc.files.options import Options
from lod_hpc.files.tables.columns import read_columns
from lod_hpc.files.tables.coordinates import coordinate_columns, looks_like_coordinates
from lod_hpc.files.tables.header import (
    describes_grid,
    find_numbers,
    has_coordinates,
    names_quantities,
    note_header_text,
    without_text_columns,
)
from lod_hpc.files.tables.rows import (
    Rows,
    ascii_punctuation,
    find_separator,
    may_be_one_column,
    parse_rows,
)
from lod_hpc.support.arrays import describe_shape
from lod_hpc.support.choices import AXES


def read(text: str, name: str, options: Options) -> Contents:
    """Detect the separator, the header and the layout of a table, and read it."""
    text = ascii_punctuation(text)
    separator = find_separator(text)
    first_line, offset, header = find_numbers(text, name, separator)
    body = text[offset:]
    notices = []
    if has_coordinates(header):
        body, header = without_text_columns(body, header, separator)
    if separator == "," and may_be_one_column(body) and len(header) != 2:
        row_count = len(body.split())
        if options.shape:
            is_one_column = row_count == math.prod(options.shape)
        else:
            is_one_column = re.search(r",(0\d|\d+[eE])", body) is not None
            reading = "decimal marks" if is_one_column else "separators between two columns"
            notices.append(f"the commas are read as {reading}; --shape settles it")
        separator = ";" if is_one_column else separator
    rows = parse_rows(body, name, first_line, separator)
    width = int(rows.widths[0])
    is_numbered = len(rows.lines) > 1 and np.array_equal(rows.values[:width], range(width))
    if is_numbered and len(header) != width and rows.values.size != math.prod(options.shape or [0]):
        # pandas numbers the columns so. Unless only later rows have decimals, it may be values.
        first, _, rest = body.partition("\n")
        mark = r"\." if separator == "," else "[.,]"
        has_decimals = re.search(mark, rest) and not re.search(mark, first)
        if has_decimals and separator and width > 2:
            rows = parse_rows(rest, name, first_line + 1, separator)
            notices.append(f"line {first_line} numbers the columns, and is read as a header")
        elif has_decimals or width > 2:
            notices.append(f"line {first_line} is read as values, though it may be a header")
    # R leaves out the corner cell above its row numbers.
    if 1 < len(header) == rows.widths[0] - 1 and _has_row_numbers(rows):
        header = ["", *header]
    if header[:1] == [""] and len(header) == rows.widths[0]:
        rows, header = _without_row_numbers(rows, header), header[1:]
        notices.append("the first row and the first column are read as labels")
    header = [cell for cell in header if cell]
    contents = _arrange(rows, text[:offset], header, options)
    contents.notices += notices
    note_header_text(contents, text[:offset])
    return contents


def _has_row_numbers(rows: Rows) -> bool:
    first = rows.values[:: rows.widths[0]]
    return rows.is_rectangular() and len(first) > 2 and (first == range(1, len(first) + 1)).all()


def _without_row_numbers(rows: Rows, header: list[str]) -> Rows:
    """Drop the column under an empty corner cell."""
    table = rows.rectangle("Complete the row.", len(header))
    if not np.array_equal(np.sort(table[:, 0]), table[:, 0].min() + np.arange(len(table))):
        raise InputError(
            f"{rows.name}, above line {rows.lines[0]}: the first cell is empty, and the column "
            "below it does not number the rows. Fill the cell in, or remove the column."
        )
    return dataclasses.replace(rows, values=table[:, 1:].ravel(), widths=rows.widths - 1)


def _arrange(rows: Rows, above: str, header: list[str], options: Options) -> Contents:
    shape, width = options.shape, int(rows.widths[0])
    # A lone x may be a word in a title.
    if has_coordinates(header) and len(coordinate_columns(header)[0]) > 1:
        return read_columns(rows, header, shape, options.field)
    has_names = len(header) > 1 and len(header) == np.median(rows.widths).round()
    if has_names:
        is_named = options.field is not None or any(map(component_axis, header))
        if has_coordinates(header) or is_named or len(rows.lines) == math.prod(shape or [0]):
            return read_columns(rows, header, shape, options.field)
    is_grid = shape is not None and rows.values.size == math.prod(shape)
    if not is_grid and width in (3, 4) and rows.is_rectangular():
        points = rows.values.reshape(-1, width)[:, :-1]
        if looks_like_coordinates(points):
            names = [*AXES[: width - 1], "value"]
            contents = read_columns(rows, names, shape, options.field)
            contents.notices.append(f"the columns are read as {', '.join(names)}")
            return contents
    if shape is not None and not is_grid:
        return _three_components(rows, shape, options.field)
    if shape is None and has_names and names_quantities(header):
        raise InputError(
            f"{rows.name} has the columns {', '.join(header[:30])}. Choose one with --field, or "
            "give --shape if that line is a title above a grid."
        )
    if shape is None:
        _refuse_unknown_header(rows, above)
    choose(header if len(header) == 1 else ["values"], options.field, rows.name)
    contents = _grid(rows, shape)
    if header:
        contents.notices.append(f"the text above line {rows.lines[0]} is skipped")
    return contents


def _refuse_unknown_header(rows: Rows, above: str) -> None:
    shape = tuple(count for count in (rows.widths[0], len(rows.lines)) if count > 1)
    if words := describes_grid(above, shape if rows.is_rectangular() else (rows.values.size,)):
        raise InputError(
            f"{rows.name}, above line {rows.lines[0]}: {words!r} seems to describe a grid, in a "
            "form that lod-hpc does not know. Give --shape to read the values with x fastest and "
            "the lowest row first, and --size for the lengths."
        )


def _grid(rows: Rows, shape: tuple[int, ...] | None) -> Contents:
    notices = []
    if shape is None:
        first = rows.values[: rows.widths[0]].tolist()
        if len(rows.lines) > 4 and math.prod(first) == rows.values.size - len(first):
            notices.append(f"line {rows.lines[0]} is read as values, though it may count the cells")
        height, width = rows.rectangle("Complete the row, or give --shape for a list.").shape
        shape = (height * width,) if 1 in (height, width) else (width, height)
        if 1 < width <= 12 and height > 100 * width:
            notices.append(f"read as a grid {width} cells wide; for a list of values give --shape")
    elif len(shape) == 2 and rows.is_rectangular() and 1 < rows.widths[0] == shape[1] != shape[0]:
        notices.append(f"the rows have {shape[1]} values, but --shape puts {shape[0]} along x")
    lines = rows.line_of_each_value().reshape(shape[::-1])
    return Contents([rows.values.reshape(shape[::-1])], notices=notices, lines=lines)


def _three_components(rows: Rows, shape: tuple[int, ...], field: str | None) -> Contents:
    """The layout of SPE10's own file: all kx, then all ky, then all kz."""
    cells = math.prod(shape)
    if rows.values.size != 3 * cells:
        raise rows.wrong_count(
            f"{describe_shape(shape)} cells need {cells}, or {3 * cells} for kx, ky and kz"
        )
    if (rows.widths == 3).all():
        raise InputError(
            f"{rows.name}, line {rows.lines[0]}: three values a line may be kx, ky and kz of one "
            "cell, or all kx first. Add the header kx ky kz, or write another number to a line."
        )
    blocks = rows.values.reshape(3, *shape[::-1])
    chosen = [COMPONENT_NAMES.index(name) for name in choose(COMPONENT_NAMES, field, rows.name)]
    return Contents(
        share_equal([blocks[index] for index in chosen]),
        notices=["three values a cell are read as all kx, then all ky, then all kz"],
        lines=rows.line_of_each_value().reshape(blocks.shape)[chosen[0]],
    )

"""CSV, TSV and plain text: a grid of numbers, one value a cell, or coordinates and values."""

import dataclasses
import math
import re
from collections.abc import Iterator

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import AXIS_NAMES, COMPONENT_NAMES, describe_shape
from lod_hpc.files import scattered
from lod_hpc.files.columns import read_columns
from lod_hpc.files.contents import Contents, choose, component_axis, share_equal
from lod_hpc.files.options import Options
from lod_hpc.files.rows import (
    COMMENT,
    Rows,
    find_separator,
    may_be_one_column,
    parse_rows,
    plain,
    split_cells,
)

MAX_HEADER_LINES = 1000
# Also a mistyped or missing number, whose row must be refused and not skipped as a title.
_MEANT_AS_NUMBER = re.compile(r"[-+]?[.,]?\d[-+.,\d '’ed]*|[-+]?(nan|inf)|n/?a|null|#.*", re.I)


def read(text: str, name: str, options: Options) -> Contents:
    """Read a table in whichever of the layouts it has."""
    text = plain(text)
    separator = find_separator(text)
    first_line, offset, header = _find_numbers(text, name, separator)
    body = text[offset:]
    notices = []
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
    if header[:1] == [""] and len(header) == rows.widths[0]:
        rows, header = _without_row_numbers(rows, header), header[1:]
        notices.append("the first row and the first column are read as labels")
    header = [cell for cell in header if cell]
    contents = _arrange(rows, header, options)
    contents.notices += notices
    return contents


def _lines_of(text: str) -> Iterator[tuple[int, int, str]]:
    """The number, the offset and the text of the first lines that are not blank."""
    number, counted = 1, 0
    for _, match in zip(range(MAX_HEADER_LINES), re.finditer(r"(?m)^.*\S.*", text), strict=False):
        number += text.count("\n", counted, match.start())
        counted = match.start()
        yield number, match.start(), match[0]


def _find_numbers(text: str, name: str, separator: str | None) -> tuple[int, int, list[str]]:
    """The line and the offset at which the numbers start, and the cells of the row above."""
    above: list[tuple[int, int, list[str], bool]] = []
    for number, offset, line in _lines_of(text):
        comment = re.match(rf'\s*"?{COMMENT}+', line)
        content = line[comment.end() :] if comment else re.split(rf"[ \t]{COMMENT}", line)[0]
        cells = split_cells(content, separator)
        filled = [cell for cell in cells if cell]
        if not filled:
            continue
        if comment or _is_numbering(cells) or not all(map(_MEANT_AS_NUMBER.fullmatch, filled)):
            above.append((number, offset, cells, bool(comment)))
            continue
        if not above:
            return number, offset, []
        last_number, last_offset, header, is_comment = above[-1]
        numbers = sum(bool(_MEANT_AS_NUMBER.fullmatch(cell)) for cell in header)
        is_header = is_comment or (_is_numbering(header) and cells[0] in ("0", "1"))
        if not is_header and len(header) == len(cells) and 2 * numbers >= len(cells):
            return last_number, last_offset, []
        # A row of units may stand between the names and the numbers.
        named = [row for _, _, row, _ in above[-2:] if scattered.coordinate_columns(row)[0]]
        return number, offset, named[-1] if named else header
    for number, _, cells, is_comment in above:
        if not is_comment and sum(bool(_MEANT_AS_NUMBER.fullmatch(cell)) for cell in cells) > 1:
            word = next(cell for cell in cells if not _MEANT_AS_NUMBER.fullmatch(cell))
            raise InputError(f"{name}, line {number}: {word[:40]!r} is not a number. Remove it.")
    raise InputError(f"{name} has no row of numbers. See docs/files.md for the formats.")


def _is_numbering(cells: list[str]) -> bool:
    """Whether a row is the `,0,1,2` that pandas writes above a grid."""
    return len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]


def _without_row_numbers(rows: Rows, header: list[str]) -> Rows:
    """Drop the column under an empty corner cell."""
    table = rows.rectangle("Complete the row.", len(header))
    if not np.array_equal(np.sort(table[:, 0]), table[:, 0].min() + np.arange(len(table))):
        raise InputError(
            f"{rows.name}, above line {rows.lines[0]}: the first cell is empty, and the column "
            "below it does not number the rows. Fill the cell in, or remove the column."
        )
    return dataclasses.replace(rows, values=table[:, 1:].ravel(), widths=rows.widths - 1)


def _arrange(rows: Rows, header: list[str], options: Options) -> Contents:
    shape, width = options.shape, int(rows.widths[0])
    has_coordinates = bool(scattered.coordinate_columns(header)[0])
    if len(header) > 1 and len(header) == np.median(rows.widths).round():
        is_named = options.field is not None or any(map(component_axis, header))
        if has_coordinates or is_named or (shape and len(rows.lines) == math.prod(shape)):
            return read_columns(rows, header, shape, options.field)
    is_grid = shape is not None and rows.values.size == math.prod(shape)
    if not is_grid and width in (3, 4) and rows.is_rectangular():
        points = rows.values.reshape(-1, width)[:, :-1]
        if scattered.looks_like_coordinates(points):
            names = [*AXIS_NAMES[: width - 1], "value"]
            contents = read_columns(rows, names, shape, options.field)
            contents.notices.append(f"the columns are read as {', '.join(names)}")
            return contents
    if shape is not None and not is_grid:
        return _three_components(rows, shape, options.field)
    choose(header if len(header) == 1 else ["values"], options.field, rows.name)
    contents = _grid(rows, shape)
    if header:
        contents.notices.append(f"the text above line {rows.lines[0]} is skipped")
    return contents


def _grid(rows: Rows, shape: tuple[int, ...] | None) -> Contents:
    notices = []
    if shape is None:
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

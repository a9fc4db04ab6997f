"""Separate a table's titles, column names and text columns from its numbers."""

import itertools
import math
import re
import string
from collections.abc import Iterator
from typing import NamedTuple

from lod_hpc.errors import InputError
from lod_hpc.files.contents import Contents
from lod_hpc.files.metadata import note_unapplied
from lod_hpc.files.tables.coordinates import coordinate_columns
from lod_hpc.files.tables.rows import COMMENT, split_cells

_MAX_HEADER_LINES = 1000
# Also a mistyped or missing number, whose row must be refused and not skipped as a title.
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?\d[-+.,\d '’ed]*|[-+]?(nan|inf)|n/?a|null|#.*", re.I)
# A word that describes a grid, with a number behind it.
_GRID_KEY = re.compile(
    r"(?<![a-z])(n_?[xyzijk]|n?_?(rows|cols|columns)|n(row|col|lay)\w{0,9}|dim(s|ension)?s?|dimsize"
    r"|(grid|cell|voxel|pixel|element|[xyz])[ _]?(size|dim|res|width)s?|sizes|shape|width|height"
    r"|[ds][xyz]|\w{0,9}spacings?|resolution|origin|extent|[xy]ll\w{1,9}|[xyz]_?(min|max)|north|dsaa)"
    r"[^\w\n]{1,6}-?\.?\d",
    re.I,
)
# The same for a word that changes the values or the lengths of a grid whose shape is known.
_METADATA_KEY = re.compile(
    r"(?<![a-z])(\w{0,9}(scale|factor|offset|multiplier|spacing)\w{0,9}|no.?data\w{0,6}|null|resolution"
    r"|(missing|fill|undefined).?(value)?|(cell|voxel|pixel)[ _]?size|d[xyz])[^\w\n]{1,6}-?\.?\d",
    re.I,
)
_DEFAULT_NAMES = list(itertools.product(("V", "Var", "col", "col_", "Column", "column_"), (0, 1)))
_UNIT = re.compile(r"[(\[].*[)\]]|-|%|[cmkµu]?m[2²]?|ft|mD|darcy|frac\w*|v/v|m/[sd]", re.I)


class _Line(NamedTuple):
    number: int
    offset: int
    cells: list[str]
    is_comment: bool
    text: str


def find_numbers(text: str, name: str, separator: str | None) -> tuple[int, int, list[str]]:
    """The line and the offset at which the numbers start, and the cells of the header."""
    above: list[_Line] = []
    for line in itertools.islice(_lines_of(text, separator), _MAX_HEADER_LINES):
        # A row of units may stand between the names and the numbers.
        named = [row.cells for row in above[-2:] if has_coordinates(row.cells)]
        if not line.is_comment and named and _numbers_in(line.cells) >= 2:
            return line.number, line.offset, named[-1]
        is_text = _numbers_in(line.cells) < sum(map(bool, line.cells))
        if line.is_comment or is_text or _is_numbering(line.cells):
            above.append(line)
            continue
        if not above:
            return line.number, line.offset, []
        # Rows of the table's width that are half numbers are data with a mistake in them.
        while above and _is_malformed_row(above[-1], line):
            line = above.pop()
        if len(above) > 1 and _are_units(above[-1].cells, above[-2].cells):
            above.pop()
        return line.number, line.offset, _names_in(above[-1], len(line.cells)) if above else []
    for line in above:
        if not line.is_comment and _numbers_in(line.cells) > 1:
            word = next(cell for cell in line.cells if not _NUMBER_LIKE.fullmatch(cell))
            raise InputError(
                f"{name}, line {line.number}: {word[:40]!r} is not a number. Remove it, or name "
                "the columns in a header such as x,y,value,note."
            )
    raise InputError(f"{name} has no row of numbers. Check that it is the right file, and whole.")


def describes_grid(above: str, shape: tuple[int, ...]) -> str | None:
    """The words in the text `above` a table that suggest another grid than `shape`, if any."""
    if found := _GRID_KEY.search(above):
        return above[found.start() :].partition("\n")[0][:40]
    counts = [int(word) for word in re.findall(r"(?<![\d.])[0-9]{1,9}(?![\d.])", above[-4096:])]
    counts = [count for count in counts if count > 1]
    for start, length in itertools.product(range(len(counts)), (2, 3)):
        run = counts[start : start + length]
        if len(run) > 1 and math.prod(run) == math.prod(shape) and sorted(run) != sorted(shape):
            return " by ".join(map(str, run))
    return None


def note_header_text(contents: Contents, above: str) -> None:
    """Name the words in the free text `above` the numbers that look like metadata."""
    note_unapplied(contents, "header text", (key[1] for key in _METADATA_KEY.finditer(above)))


def names_quantities(cells: list[str]) -> bool:
    """Whether a header has real names, as opposed to default ones such as A, B or V1, V2."""
    counting = [
        list(string.ascii_uppercase[: len(cells)]),
        *([f"{stem}{start + i}" for i in range(len(cells))] for stem, start in _DEFAULT_NAMES),
    ]
    return cells not in counting and 2 * _numbers_in(cells) < len(cells)


def has_coordinates(cells: list[str]) -> bool:
    """Whether a row names columns, among which are x, y, z or i, j, k."""
    return bool(coordinate_columns(cells)[0]) and not _numbers_in(cells)


def without_text_columns(
    body: str, header: list[str], separator: str | None
) -> tuple[str, list[str]]:
    """The table without the columns, such as remarks or rock names, that hold no number at all."""
    first = split_cells(body.partition("\n")[0], separator)
    if _numbers_in(first) == len(header):
        return body, header
    rows = [split_cells(line, separator) for line in body.split("\n")]
    numeric = {i for row in rows for i, cell in enumerate(row) if _NUMBER_LIKE.fullmatch(cell)}
    dropped = set(range(len(header))) - numeric
    kept = [cell for index, cell in enumerate(header) if index not in dropped]
    if len(kept) <= len(coordinate_columns(header)[0]):
        return body, header
    quote = "" if separator is None else '"'
    lines = (
        (separator or " ").join(quote + c + quote for i, c in enumerate(row) if i not in dropped)
        for row in rows
    )
    return "\n".join(lines), kept


def _lines_of(text: str, separator: str | None) -> Iterator[_Line]:
    """The lines that have a cell that is not empty."""
    number, counted = 1, 0
    for match in re.finditer(r"(?m)^.+", text):
        number += text.count("\n", counted, match.start())
        counted, line = match.start(), match[0]
        comment = re.match(rf'\s*"?{COMMENT}+', line)
        line = line[comment.end() :] if comment else re.split(rf"[ \t]{COMMENT}", line)[0]
        if separator is None:
            line = re.sub(r"(?<=[A-Za-z]) ([(\[]\S+[)\]])", r"\1", line)  # As in `x [m]`.
        is_rule = re.fullmatch(r"[-=_+|*\s]*", line) and re.search("--|==|__", match[0])
        if not is_rule and (cells := split_cells(line, separator)):
            yield _Line(number, match.start(), cells, bool(comment), line)


def _numbers_in(cells: list[str]) -> int:
    return sum(_NUMBER_LIKE.fullmatch(cell) is not None for cell in cells)


def _names_in(line: _Line, width: int) -> list[str]:
    """The cells of a header, whose names may have spaces or another separator than the numbers."""
    names = re.split(r"\s*[,;\t]\s*|\s{2,}", line.text.strip())
    return names if len(line.cells) != width == len(names) else line.cells


def _are_units(cells: list[str], names: list[str]) -> bool:
    return len(cells) == len(names) > 1 and all(_UNIT.fullmatch(c) for c in cells if c)


def _is_numbering(cells: list[str]) -> bool:
    """Whether a row is the `,0,1,2` that pandas writes above a grid."""
    return len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]


def _is_malformed_row(line: _Line, below: _Line) -> bool:
    if line.is_comment or (_is_numbering(line.cells) and below.cells[0] in ("0", "1")):
        return False
    return len(line.cells) == len(below.cells) <= 2 * _numbers_in(line.cells)

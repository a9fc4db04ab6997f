"""GSLIB and SGeMS files: a title, the number of variables, their names, then one row a cell."""

import itertools
import re
from typing import NamedTuple

from lod_hpc.errors import InputError
from lod_hpc.files.access.limits import check_cells
from lod_hpc.files.contents import Contents
from lod_hpc.files.geostatistics import rasters, sgems
from lod_hpc.files.metadata import decode_values
from lod_hpc.files.options import Options
from lod_hpc.files.tables.columns import read_columns
from lod_hpc.files.tables.coordinates import coordinate_columns
from lod_hpc.files.tables.header import note_header_text
from lod_hpc.files.tables.numbers import is_number, number_of
from lod_hpc.files.tables.rows import ascii_punctuation, parse_body
from lod_hpc.files.voxels import set_lengths

_MAX_TITLE_LINES = 20
_MAX_VARIABLES = 10_000
_COUNT = r"[0-9]{1,18}"


class _Header(NamedTuple):
    title: list[str]
    count_line: list[str]
    names: list[str]
    end: int


class _Grid(NamedTuple):
    """Per axis, x first. `origin` is the lowest corner."""

    counts: tuple[int, ...]
    spacing: list[float] | None = None
    origin: list[float] | None = None


def recognise(text: str) -> bool:
    """Whether a text starts with a GSLIB header."""
    header = _find_header(text)
    if header is None or not header.title or not all(map(is_number, header.count_line)):
        return False
    # Not a column of numbers with a word among them.
    return not is_number(header.title[-1].strip())


def read(text: str, name: str, options: Options) -> Contents:
    """Read the grid that the header, the columns x, y, z or `--shape` describe."""
    text = ascii_punctuation(text)
    header = _find_header(text)
    if header is None:
        raise InputError(
            f"{name}, line 2: there is no GSLIB header. Start the file with a title, the number "
            "of variables, and one line with the name of each."
        )
    grid = _grid_of(header) or (_Grid(options.shape) if options.shape else None)
    if grid is None and not coordinate_columns(header.names)[0]:
        raise InputError(f"{name}, line 1: the header gives no dimensions. Give --shape.")
    if grid is not None:
        check_cells(grid.counts, f"{name}, line 1,")
    rows = parse_body(text, header.end, name, len(header.names))
    contents = read_columns(rows, header.names, grid.counts if grid else None, options.field)
    contents.is_image = True
    decode_values(contents, [sgems.NO_DATA, rasters.GEONE_NO_DATA])
    note_header_text(contents, "\n".join(header.title))
    if grid is not None and grid.spacing is not None and contents.edges is None:
        if (step := min(grid.spacing)) < 0:
            raise InputError(f"{name}: the header has the cell size {step:g}. Give a positive one.")
        set_lengths(contents, name, grid.spacing, grid.origin)
    return contents


def _words(line: str) -> list[str]:
    if "." not in line and re.search(r"\d,\d+\s+\d|\d\s+\d+,\d", line):
        line = line.replace(",", ".")
    return re.split(r"[\s,;]+", line.strip(" \t,;"))


def _find_header(text: str) -> _Header | None:
    """Find the first line with a count n that is followed by n names and then by numbers."""
    filled = re.finditer(r"(?m)^[ \t,;]*+[^\n].*", text)
    lines = list(itertools.islice(filled, _MAX_TITLE_LINES + _MAX_VARIABLES))

    def starts_with_number(line: re.Match[str]) -> bool:
        return is_number(_words(line[0][:200])[0])

    for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
        words = _words(line[0][:200])
        if not re.fullmatch(_COUNT, words[0]):
            continue
        rest = lines[index + 1 :]
        names = list(itertools.takewhile(lambda line: not starts_with_number(line), rest))
        # The last name may be followed by a row that starts with NaN, which is refused later.
        names = [name for name in names if _words(name[0])[0].lower() != "nan"]
        if names and len(names) == int(words[0]):
            title = [above[0] for above in lines[:index]]
            numeric = [words for words in map(_words, title) if all(map(is_number, words))]
            # DeeSse puts the counts, the cell sizes and the origin on a line each.
            if len(numeric) in (2, 3) and all(len(words) == 3 for words in numeric):
                title = [" ".join(itertools.chain(*numeric))]
            elif len(numeric) > 1:
                return None
            return _Header(title, words, [n[0].strip(' \t,;"') for n in names], names[-1].end())
    return None


def _grid_of(header: _Header) -> _Grid | None:
    """The grid that the line with the count of variables or the title gives, if any."""
    # GSLIB's simulations: nvar nx ny nz [xmn ymn zmn xsiz ysiz zsiz], with the first cell's centre.
    counts, numbers = _counts_and_numbers(header.count_line[1:])
    if len(counts) == 3 and len(numbers) >= 6:
        corner = [numbers[axis] - numbers[3 + axis] / 2 for axis in range(3)]
        return _Grid(counts, numbers[3:6], corner)
    if len(counts) == 3:
        return _Grid(counts)
    for title in reversed(header.title):
        # Training images: nx ny nz [dx dy dz [x0 y0 z0]], with the lowest corner.
        words = _words(title.lstrip("# "))
        counts, numbers = _counts_and_numbers(words)
        if len(counts) == 3 or len(counts) == len(words) == 2:
            spacing = numbers[:3] if len(numbers) >= 3 else None
            return _Grid(counts, spacing, numbers[3:6] if len(numbers) >= 6 else None)
        # SGeMS: name (NXxNYxNZ).
        if found := re.search(rf"\b{_COUNT}(?: ?[x×] ?{_COUNT}){{1,2}}\b", title, re.I):
            return _Grid(tuple(map(int, re.findall(_COUNT, found[0]))))
    return None


def _counts_and_numbers(words: list[str]) -> tuple[tuple[int, ...], list[float]]:
    """Up to three leading whole numbers, and the numbers that follow them."""
    counts = tuple(map(int, itertools.takewhile(re.compile(_COUNT).fullmatch, words[:3])))
    return counts, list(map(number_of, itertools.takewhile(is_number, words[len(counts) :])))

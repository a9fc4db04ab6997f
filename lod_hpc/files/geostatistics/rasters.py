"""ESRI's ASCII grids and geone's text images, whose headers have one key and value per line."""

import math
import re

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.access.limits import check_cells
from lod_hpc.files.contents import Contents, choose
from lod_hpc.files.metadata import decode_values, note_unapplied
from lod_hpc.files.options import Options
from lod_hpc.files.tables.columns import read_columns
from lod_hpc.files.tables.header import describes_grid, note_header_text
from lod_hpc.files.tables.numbers import is_number, number_of
from lod_hpc.files.tables.rows import parse_body, split_cells
from lod_hpc.files.voxels import set_lengths
from lod_hpc.support.choices import AXES

_ESRI_KEYS = r"ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata_value"
_ESRI_LINE = re.compile(rf"(?im)^[ \t]*({_ESRI_KEYS})[ \t,;]+(\S+?)[ \t,;]*$")
_GEONE_LINE = re.compile(r"(?im)^[ \t]*#[# \t]*(\w+)[ \t,;:=]+(\S+?)[ \t,;]*(?:#.*)?$")
_GEONE_KEY = re.compile("[nso][xyz]")
_GEONE_APPLIED = re.compile(
    r"(?im)^[# \t]*([nso][xyz]\w*|[xyz](size|cellsize|origin|llcorner))\b.*"
)
_COLUMN_NAMES = re.compile(r"(?m)^[ \t,;]*+([^#\s].*)")
# The other keys that geone accepts, but for nrows and ncols, which it takes for x and y.
_GEONE_SYNONYMS = {
    synonym.replace("_", axis): key + axis
    for key, synonyms in {"n": "n_cell", "s": "_size _cellsize", "o": "_origin _llcorner"}.items()
    for synonym in synonyms.split()
    for axis in AXES
}
_HEADER_CHARACTERS = 2**14
GEONE_NO_DATA = -9999999
_FOR_NAN = -9e99


class _Header:
    """A header's `values` by lower-case key, and the offset of its `end` in the text."""

    def __init__(self, line: re.Pattern[str], text: str, name: str) -> None:
        found = list(line.finditer(text[:_HEADER_CHARACTERS]))
        self.values = {match[1].lower(): match[2] for match in found}
        self.end = found[-1].end() if found else 0
        self._name = name

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.values and default is not None:
            return default
        word = self.values.get(key, "missing").replace(",", ".")
        if not is_number(word) or abs(number_of(word)) == math.inf:
            raise InputError(f"{self._name}: {key} is {word[:40]} in the header. Give a number.")
        return number_of(word)

    def counts(self, *keys: str) -> tuple[int, ...]:
        numbers = [self.number(key, 1) for key in keys]
        if any(number % 1 for number in numbers):
            raise InputError(f"{self._name}: {', '.join(keys)} count cells. Give whole numbers.")
        counts = tuple(map(int, numbers))
        check_cells(counts, self._name)
        return counts


def is_esri(text: str) -> bool:
    """Whether a text starts with the header of an ESRI grid."""
    keys = _Header(_ESRI_LINE, text, "").values.keys()
    return {"ncols", "nrows"} <= keys and not keys.isdisjoint({"cellsize", "dx"})


def read_esri(text: str, name: str, options: Options) -> Contents:
    """Read the values, whose first row is the northernmost."""
    choose(["values"], options.field, name)
    header = _Header(_ESRI_LINE, text, name)
    width, height = header.counts("ncols", "nrows")
    is_nan = "nan" in header.values.get("nodata_value", "").lower()
    if is_nan:  # The parser takes finite numbers only.
        text = text[: header.end] + re.sub(r"(?i)-?\bnan\b", str(_FOR_NAN), text[header.end :])
    rows = parse_body(text, header.end, name, width)
    if rows.values.size != width * height:
        raise rows.wrong_count(f"{width}x{height} cells need {width * height}")
    contents = Contents([rows.values], lines=rows.line_of_each_value())
    contents.rearrange(lambda values: values.reshape(height, width)[::-1])
    steps = [header.number(f"d{a}" if f"d{a}" in header.values else "cellsize") for a in "xy"]
    corner = []
    for axis, step in zip("xy", steps, strict=True):
        centre = next((key for key in header.values if key.startswith(f"{axis}llce")), None)
        corner.append(
            header.number(centre) - step / 2 if centre else header.number(f"{axis}llcorner", 0)
        )
    set_lengths(contents, name, steps, corner)
    if is_nan:
        decode_values(contents, [_FOR_NAN])
        contents.no_data = math.nan
    elif is_number(header.values.get("nodata_value", "0").replace(",", ".")):
        decode_values(contents, [header.number("nodata_value", -9999)])
    keys = re.findall(r"(?m)^[ \t]*([A-Za-z]\w*)[ \t,;]+\S+[ \t,;]*$", text[: header.end])
    note_unapplied(contents, "header lines", keys, f"{_ESRI_KEYS}|byteorder")
    return contents


def is_geone(text: str) -> bool:
    """Whether comments give the cell counts, and the names of the variables follow them."""
    header, names = _geone_header(text, "")
    has_names = names is not None and not re.match(r"[-+.]*\d", names[1])
    others = [" ".join(pair) for pair in header.values.items() if not _GEONE_KEY.fullmatch(pair[0])]
    has_counts = len({"nx", "ny", "nz"} & header.values.keys()) > 1
    return has_names and has_counts and not describes_grid("\n".join(others), ())


def read_geone(text: str, name: str, options: Options) -> Contents:
    """Read one row a cell, in the order that SORTING gives."""
    header, names = _geone_header(text, name)
    assert names is not None
    counts = header.counts("nx", "ny", "nz")
    sorting = header.values.get("sorting", "+x+y+z").lower()
    sorting += "+z" * (len(sorting) == 4)
    if not re.fullmatch("([-+][xyz]){3}", sorting) or len(set(sorting[1::2])) < 3:
        raise InputError(f"{name}: SORTING is {sorting[:40]}. Give an order such as +X+Y+Z.")
    order = [AXES.index(letter) for letter in sorting[1::2]]
    separator = next((mark for mark in ";,\t" if mark in names[1]), None)
    variables = split_cells(names[1], separator)
    rows = parse_body(text, names.end(), name, len(variables))
    contents = read_columns(rows, variables, tuple(counts[a] for a in order), options.field)
    if contents.edges is None:
        backwards = tuple(2 - place for place in range(3) if sorting[2 * place] == "-")
        places = [2 - order.index(axis) for axis in (2, 1, 0)]
        contents.rearrange(lambda values: np.flip(values, backwards).transpose(places))
        steps = [header.number(f"s{axis}", 1) for axis in AXES]
        set_lengths(contents, name, steps, [header.number(f"o{axis}", 0) for axis in AXES])
    contents.is_image = True
    decode_values(contents, [GEONE_NO_DATA])
    note_header_text(contents, _GEONE_APPLIED.sub("", text[: names.start()]))
    return contents


def _geone_header(text: str, name: str) -> tuple[_Header, re.Match[str] | None]:
    names = _COLUMN_NAMES.search(text[:_HEADER_CHARACTERS])
    header = _Header(_GEONE_LINE, text[: names.start() if names else 0], name)
    header.values = {_GEONE_SYNONYMS.get(key, key): word for key, word in header.values.items()}
    return header, names

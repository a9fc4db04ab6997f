"""The rule that all readers follow: a file's metadata is applied, or a notice names it.

A reader lists the keys that it applies or knows to be descriptive, and `note_unapplied` names all
others. A key that nobody foresaw therefore gives a notice, and never a silently wrong field.
"""

import contextlib
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from lod_hpc.fields.grid import Sliceable
from lod_hpc.files.contents import Contents, component_axis, read_chosen, without_unit
from lod_hpc.support.arrays import Floats

# Keys that in any format describe the data without changing its values or lengths.
_DESCRIPTIVE = (
    r"((long|standard|short)_)?name|title|description|comments?|content|history|source|references"
    r"|authors?|creator.*|institution|copyright|license|software|conventions|version|date.*"
    r"|creation.?(time|date)|created|modality"
)
# Files that GIS programs keep beside a raster, with its position, scale or mark for no data.
_SIDECARS = (".tfw", ".tifw", ".pgw", ".pngw", ".wld", ".hdr", "{}.aux.xml")
_AXIS_WORDS = (
    r"east(ing)?|lon(g|gitude)?|points[:_]0",
    r"north(ing)?|lat(itude)?|points[:_]1",
    r"depth|elev(ation)?|altitude|height|lev(el)?|points[:_]2",
)
_AXIS_LETTER = (
    r"((pos|position|coords?|cent(er|re)|utm)[_ .:-]?)?{}"
    r"([_ .:-]?(coord\w*|pos\w*|cent\w*|utm|[cmku]?m|ft))?"
)
# Up to this many cells are decoded at once, so that cells without data are found on opening.
_DECODED_AT_ONCE = 2**20


def note_unapplied(contents: Contents, kind: str, keys: Iterable[str], known: str = "") -> None:
    """Name in a notice those `keys` that are not descriptive and do not match `known`."""
    pattern = re.compile(f"{_DESCRIPTIVE}|{known}", re.I)
    if others := [key[:60] for key in dict.fromkeys(keys) if not pattern.fullmatch(key)]:
        contents.notices.append(
            f"{kind} not applied, which may change the values or the lengths: "
            + ", ".join(others[:30] + ["..."] * (len(others) > 30))
        )


def note_sidecars(contents: Contents, path: Path) -> None:
    """Name the files beside `path` in which other programs look for its metadata."""
    names = (path.stem + suffix.format(path.suffix) for suffix in _SIDECARS)
    found = [name for name in names if len(name) < 256 and (path.parent / name).is_file()]
    note_unapplied(contents, "files beside it", found)
    with contextlib.suppress(OSError, ValueError):
        projection = path.with_suffix(".prj")
        if projection.is_file() and projection.read_bytes().startswith(b"GEOG"):
            note_units(contents, ["degrees"])


def read_named_arrays(
    shapes: Mapping[str, Sequence[int]],
    field: str | None,
    path: Path,
    read: Callable[[str], Sliceable],
) -> Contents:
    """Read the chosen arrays of a container, and name the numbers and vectors beside them."""
    sizes = {key: math.prod(shape) for key, shape in shapes.items()}
    arrays = [key for key in shapes if shapes[key]]
    names = [key for key in arrays if sizes[key] > 1 or component_axis(key)] or arrays
    contents = read_chosen(names, field, path, read)
    contents.is_array, cells = True, sizes[contents.names[0]]
    small = [key for key in shapes if max(shapes[key], default=1) == sizes[key] < cells]
    note_unapplied(contents, "arrays", [key for key in small if key not in contents.names])
    return contents


def note_units(contents: Contents, units: Iterable[str]) -> None:
    """Give a notice if the coordinates are angles, or have different units along the axes."""
    distinct = sorted({unit.lower() for unit in units if unit})
    if len(distinct) > 1 or any(unit.startswith("deg") for unit in distinct):
        contents.notices.append(
            f"the coordinates are in {' and '.join(distinct)}, and are not converted to one unit "
            "of length; --size gives the lengths"
        )


def axis_of(name: str) -> int | None:
    """The axis, with 0 for x, of a coordinate such as `x [m]`, `y_coord`, `Easting` or `depth`."""
    for axis, (letter, words) in enumerate(zip("xyz", _AXIS_WORDS, strict=True)):
        if re.fullmatch(f"{_AXIS_LETTER.format(letter)}|{words}", without_unit(name)):
            return axis
    return None


def decode_values(
    contents: Contents,
    marks: Sequence[float] = (),
    calibrations: Sequence[tuple[float, float]] = ((1, 0),) * 3,
) -> None:
    """Replace each stored value s by scale * s + offset, and by NaN if it is one of the `marks`.

    The marks stand for cells without data. `calibrations` has (scale, offset) for each component.
    """
    if not marks and set(calibrations) == {(1, 0)}:
        return
    pairs = zip(contents.components, calibrations, strict=False)
    decoded: dict[int, Sliceable] = {id(a): _Decoded(a, marks, *line) for a, line in pairs}
    first = contents.components[0]
    if contents.lines is not None or math.prod(first.shape) <= _DECODED_AT_ONCE:
        decoded = {key: array[()] for key, array in decoded.items()}
        stored = np.asarray(first[()])
        marks = sorted(marks, key=lambda mark: not _is_mark(stored, mark).any())
    contents.components = [decoded[id(array)] for array in contents.components]
    contents.no_data = marks[0] if marks else None
    for scale, offset in sorted(set(calibrations) - {(1, 0)}):
        contents.notices.append(f"its calibration is applied: {scale:g} * stored value {offset:+g}")


def _is_mark(stored: Floats, mark: float) -> np.ndarray:
    # A header may give the mark to fewer digits than the values have.
    return np.isclose(stored, mark, 1e-6 * (stored.dtype.kind == "f"), 0)


class _Decoded:
    """An array that is decoded window by window, as `decode_values` describes."""

    def __init__(self, stored: Sliceable, marks: Sequence[float], scale: float, offset: float):
        self.shape = stored.shape
        self._stored, self._marks, self._scale, self._offset = stored, marks, scale, offset

    def __getitem__(self, window: tuple[slice, ...], /) -> Floats:
        stored = np.asarray(self._stored[window])
        with np.errstate(all="ignore"):  # An overflow shows in the values, which are checked.
            values = self._scale * stored.astype(float) + self._offset
            for mark in self._marks:
                values[_is_mark(stored, mark)] = np.nan
        return values

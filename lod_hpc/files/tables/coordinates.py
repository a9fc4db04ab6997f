"""Build a grid from rows of cell-centre coordinates and values, which may come in any order."""

import re
from collections.abc import Sequence

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.contents import Contents, share_equal, snap_to_uniform, without_unit
from lod_hpc.files.metadata import axis_of
from lod_hpc.support.arrays import Floats, Integers, describe_point, describe_shape
from lod_hpc.support.choices import AXES

# Coordinates this close, relative to the widest step, differ by round-off only.
_SAME = 1e-9
# Centres this near to even ones, in cells, were rounded when they were printed.
_ROUNDED = 0.02
_INDICES = (
    r"i([_ ]?(index|idx))?|ix|col(umn)?",
    r"j([_ ]?(index|idx))?|iy|row",
    r"k([_ ]?(index|idx))?|iz|lay(er)?",
)


def coordinate_columns(names: Sequence[str]) -> tuple[dict[int, int], bool]:
    """The column of each axis that a header names, and whether these hold lengths or indices."""
    bare = [without_unit(name) for name in names]
    letters = [AXES.index(name) if name in tuple(AXES) else None for name in bare]
    indices = [next((a for a in range(3) if re.fullmatch(_INDICES[a], n)), None) for n in bare]
    words = list(map(axis_of, names))
    # Where x is named, z may be called depth.
    for axes in (words if 0 in letters else letters, indices, words):
        # One column must be left for the value, even if it is called z or k.
        found = [axis for axis in range(3) if axis in axes][: len(names) - 1]
        if axes is indices and 1 not in found:
            found = found[:1]
        columns = {a: (letters if a in letters and axes is words else axes).index(a) for a in found}
        if len(found) > 1 or (found == [0] and bare[columns[0]] in ("x", "i")):
            return columns, axes is not indices
    return {}, False


def looks_like_coordinates(points: Floats) -> bool:
    """Whether the points [row, axis] are nearly all distinct and nearly fill a rectilinear grid."""
    counts = [len(np.unique(column)) for column in points.T]
    cells = np.prod(counts, dtype=float)
    if len(points) < 4 or cells > 1.25 * len(points) or sum(count > 1 for count in counts) < 2:
        return False
    return len(np.unique(points, axis=0)) >= 0.8 * len(points)


@np.errstate(all="ignore")  # An overflow shows in the edges, which are checked.
def grid_from_points(
    points: Floats, columns: Sequence[Floats], lines: Integers, name: str, are_lengths: bool
) -> Contents:
    """The grid with the cell centres `points` [row, axis], each of which must occur once."""
    centres, indices = zip(*map(_distinct, points.T), strict=True)
    counts = [len(axis) for axis in centres]
    span = f"The coordinates span {describe_shape(counts)} cells"
    if np.prod(counts, dtype=float) > 2 * len(points):
        raise InputError(
            f"{name}, lines {lines[0]} to {lines[-1]}: the points do not fill a grid. {span}, "
            f"and there are {len(points)} rows. Give one row for each cell centre."
        )
    cells = np.ravel_multi_index(indices[::-1], counts[::-1])
    order = np.argsort(cells, kind="stable")
    if (repeated := np.flatnonzero(np.diff(cells[order]) == 0)).size:
        first, second = order[repeated[0] : repeated[0] + 2]
        raise InputError(
            f"{name}, line {lines[second]}: the point {describe_point(points[second])} already "
            f"has a value in line {lines[first]}. Remove one of the two."
        )
    if len(cells) < np.prod(counts):
        absent = np.setdiff1d(np.arange(len(cells) + 1), cells)[0]
        index = np.unravel_index(absent, counts[::-1])[::-1]
        point = describe_point([axis[i] for axis, i in zip(centres, index, strict=True)])
        raise InputError(
            f"{name}, line {lines[-1]}: the file ends with no row for the point {point}. "
            f"{span}. Add the missing rows."
        )
    arrays = share_equal([column[order].reshape(counts[::-1]) for column in columns])
    contents = Contents(arrays, lines=lines[order].reshape(counts[::-1]))
    if are_lengths:
        set_centres(contents, centres)
    elif gaps := [a for a, along in zip(AXES, centres, strict=False) if not edges_around(along)[1]]:
        raise InputError(f"{name}: the cell indices along {gaps[0]} have a gap. Add its rows.")
    return contents


def set_centres(contents: Contents, centres: Sequence[Floats]) -> None:
    """Set the cell edges halfway between the `centres` of each axis, x first."""
    edges, are_even = zip(*map(edges_around, centres), strict=True)
    for letter in (a for a, is_even in zip(AXES, are_even, strict=False) if not is_even):
        contents.notices.append(f"{letter} is unevenly spaced; cells meet halfway between")
    contents.set_edges(edges)


def _distinct(column: Floats) -> tuple[Floats, Integers]:
    """The distinct coordinates in increasing order, and which of them each row has."""
    values, inverse = np.unique(column, return_inverse=True)
    steps = np.diff(values)
    is_new = np.concatenate([[True], steps > _SAME * steps.max(initial=0)])
    return values[is_new], (np.cumsum(is_new) - 1)[inverse]


def edges_around(centres: Floats) -> tuple[Floats, bool]:
    """The cell edges halfway between these centres, and whether the spacing is uniform."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]), True
    even = np.linspace(centres[0], centres[-1], len(centres))
    is_even = bool(np.abs(centres - even).max() <= _ROUNDED * abs(even[1] - even[0]))
    padded = np.pad(even if is_even else centres, 1, "reflect", reflect_type="odd")
    return snap_to_uniform((padded[1:] + padded[:-1]) / 2), is_even

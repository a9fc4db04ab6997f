"""Tables with one row a cell and named columns, as in GSLIB files and CSV files with a header."""

import math
import re
from collections.abc import Sequence

import numpy as np

from lod_hpc.files.contents import Contents, read_chosen, share_equal
from lod_hpc.files.metadata import axis_of, note_unapplied, note_units
from lod_hpc.files.tables.coordinates import coordinate_columns, grid_from_points
from lod_hpc.files.tables.rows import Rows
from lod_hpc.support.arrays import Floats, describe_shape


def read_columns(
    rows: Rows, names: Sequence[str], counts: tuple[int, ...] | None, field: str | None
) -> Contents:
    """Place rows by their coordinates if they have any, else with x running fastest in `counts`."""
    width = len(names)
    # One variable may be written several to a line.
    table = rows.values[:, None] if width == 1 else rows.rectangle("Complete the row.", width)
    lines = rows.line_of_each_value()[::width]
    coordinates, are_lengths = coordinate_columns(names)
    notices = []
    if 2 in coordinates and are_lengths and np.ptp(table[:, coordinates[2]]) > 0:
        across = table[:, [column for axis, column in coordinates.items() if axis < 2]]
        if len(np.unique(across[:, 0] + 1j * across[:, -1])) == len(table):
            notices.append(
                f"{names[coordinates.pop(2)]} is no axis: each point has one value of it"
            )
    # Equal names stay apart, so that none is chosen in place of another.
    labels = [f"{n} #{i + 1}" if names.count(n) > 1 else n for i, n in enumerate(names)]
    others = [label for i, label in enumerate(labels) if i not in coordinates.values() and label]
    chosen = read_chosen(others, field, rows.name, lambda label: table[:, labels.index(label)])
    columns = [np.asarray(column) for column in chosen.components]
    if counts is not None and len(table) != math.prod(counts):
        needed = width * math.prod(counts)
        raise rows.wrong_count(f"{describe_shape(counts)} cells need {needed}")
    if coordinates:
        points = np.zeros((len(table), max(coordinates) + 1))
        points[:, list(coordinates)] = table[:, list(coordinates.values())]
        contents = grid_from_points(points, columns, lines, rows.name, are_lengths)
        note_units(contents, (_unit_of(names[column]) for column in coordinates.values()))
    else:
        shape = counts[::-1] if counts else (len(table),)
        arrays = share_equal([column.reshape(shape).copy() for column in columns])
        contents = Contents(arrays, lines=lines.reshape(shape))
        if counts is None:
            contents.notices.append("each row is a cell along x; --shape folds them into a grid")
    contents.notices += notices + chosen.notices
    contents.porosity = chosen.porosity
    if contents.edges is None:
        unread = [label for label in others if label not in chosen.names]
        suspects = [
            label
            for label in unread
            if axis_of(label) is not None
            or (not coordinates and _repeats_evenly(table[:, labels.index(label)]))
        ]
        kind = "coordinates" if coordinates else "the rows keep their order; possible coordinates"
        note_unapplied(contents, kind, suspects)
    return contents


def _unit_of(name: str) -> str:
    """The unit in a name such as `x [m]` or `z_ft`."""
    found = re.search(r"[(\[](.+)[)\]]|_([cmku]?m|ft)$", name)
    return (found[1] or found[2]) if found else "degrees" * name.lower().startswith(("lon", "lat"))


def _repeats_evenly(column: Floats) -> bool:
    """Whether all values occur equally often, and more than once, as a coordinate's do."""
    counts = np.unique(column, return_counts=True)[1]
    return len(counts) > 1 and counts.min() == counts.max() > 1

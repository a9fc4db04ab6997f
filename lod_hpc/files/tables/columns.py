"""Tables with one row a cell and named columns, as in GSLIB files and CSV files with a header."""

import math
from collections.abc import Sequence

import numpy as np

from lod_hpc.files.contents import Contents, read_chosen, share_equal
from lod_hpc.files.tables.coordinates import (
    coordinate_columns,
    grid_from_points,
)
from lod_hpc.files.tables.rows import Rows
from lod_hpc.support.arrays import describe_shape


def read_columns(
    rows: Rows, names: Sequence[str], counts: tuple[int, ...] | None, field: str | None
) -> Contents:
    """Place rows by their coordinates if they have any, else with x running fastest in `counts`."""
    width = len(names)
    # One variable may be written several to a line.
    table = rows.values[:, None] if width == 1 else rows.rectangle("Complete the row.", width)
    lines = rows.line_of_each_value()[::width]
    coordinates, are_lengths = coordinate_columns(names)
    # Equal names stay apart, so that none is chosen in place of another.
    labels = [f"{n} #{i + 1}" if names.count(n) > 1 else n for i, n in enumerate(names)]
    others = [label for i, label in enumerate(labels) if i not in coordinates and label]
    chosen = read_chosen(others, field, rows.name, lambda label: table[:, labels.index(label)])
    columns = [np.asarray(column) for column in chosen.components]
    if counts is not None and len(table) != math.prod(counts):
        needed = width * math.prod(counts)
        raise rows.wrong_count(f"{describe_shape(counts)} cells need {needed}")
    if coordinates:
        contents = grid_from_points(table[:, coordinates], columns, lines, rows.name, are_lengths)
    else:
        shape = counts[::-1] if counts else (len(table),)
        arrays = share_equal([column.reshape(shape).copy() for column in columns])
        contents = Contents(arrays, lines=lines.reshape(shape))
        if counts is None:
            contents.notices.append("each row is a cell along x; --shape folds them into a grid")
    contents.notices += chosen.notices
    return contents

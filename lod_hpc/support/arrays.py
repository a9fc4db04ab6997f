"""Names for the kinds of array that the package passes around, and small helpers on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # of float64, which NumPy's own annotations lose track of
Complexes = NDArray[Any]  # of complex128
Integers = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]


def offsets_of(counts: Sequence[int] | Integers) -> Integers:
    """Where blocks of the given lengths start when laid end to end, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def join(arrays: Sequence[NDArray[Any]], dtype: type = np.float64) -> NDArray[Any]:
    """Concatenate flattened arrays. A rank without elements has none, which is no error."""
    return np.concatenate([np.empty(0, dtype), *map(np.ravel, arrays)]).astype(dtype, copy=False)


def ranges(starts: Integers, counts: Integers) -> Integers:
    """The concatenation of `arange(start, start + count)` over all pairs."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def grid_indices(counts: Sequence[int]) -> Integers:
    """All index tuples of a grid as [index, axis], with x running fastest."""
    return np.indices(tuple(counts)[::-1]).reshape(len(counts), -1)[::-1].T.copy()


def positions_in(table: NDArray[Any], wanted: NDArray[Any]) -> Integers:
    """The row of `table` that equals each row of `wanted`, or -1."""
    labels = label_rows(np.concatenate([table, wanted]))
    row_of_label = np.full(len(labels), -1)
    row_of_label[labels[: len(table)]] = np.arange(len(table))
    return row_of_label[labels[len(table) :]]


def label_rows(rows: NDArray[Any]) -> Integers:
    """Number the distinct rows from 0, in sorted order with the last column leading."""
    order = np.lexsort(rows.T)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    labels = np.empty(len(rows), np.int64)
    labels[order] = np.cumsum(is_new) - 1
    return labels


def describe_shape(counts: Sequence[int]) -> str:
    """Cell counts as the flags spell them, such as 60x220."""
    return "x".join(map(str, counts))


def describe_point(point: Sequence[float] | Floats) -> str:
    """A point as it appears in messages: six digits, or down to thousandths if that is more."""
    digits = [len(f"{abs(x):.0f}") + 3 if 1e3 <= abs(x) < 1e12 else 6 for x in point]
    return "(" + ", ".join(f"{x:.{n}g}" for x, n in zip(point, digits, strict=True)) + ")"

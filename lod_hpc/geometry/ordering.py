"""Orders of points that depend on where they lie, not on how they were numbered."""

from collections.abc import Sequence

import numpy as np

from lod_hpc.support.arrays import Floats, Integers, label_rows, offsets_of

_SLACK = 1024  # extents that differ by less, in snapped coordinates, count as equal


def snapped(points: Floats) -> Floats:
    """Whole-number coordinates, which are equal where the points' differ by round-off."""
    return np.rint((points - points.min(axis=0)) * (2.0**30 / (np.ptp(points, axis=0).max() or 1)))


def reading_order(points: Floats) -> Integers:
    """The place of each point when x runs fastest. A shift of all points keeps it."""
    return label_rows(np.column_stack([np.arange(len(points)), snapped(points)]))


def bisection_order(points: Floats) -> Integers:
    """The points by recursive bisection, so that any run of them is a compact region."""
    order = np.argsort(reading_order(points))
    return order[_bisect(snapped(points)[order].T.astype(np.int32))]


def grid_order(counts: Sequence[int]) -> Integers:
    """The `bisection_order` of the indices of a grid, at a fraction of its time and memory."""
    ticks = snapped(np.arange(max(counts), dtype=float)[:, None])[:, 0].astype(np.int32)
    strides = np.cumprod([1, *counts[:-1]], dtype=np.int32)
    # Equal halves have the same order, so only the first block is bisected. On a longer grid the
    # rounding of the ticks can tell the halves apart.
    block, cut_axes, shifts = list(counts), [], np.zeros(1, np.int32)
    while max(counts) <= _SLACK and max(block) % 2 == 0:
        cut_axes.append(axis := int(np.argmax(block)))
        block[axis] //= 2
        shifts = np.column_stack([shifts, shifts + block[axis] * strides[axis]]).ravel()
    indices = np.indices(block[::-1], np.int32).reshape(len(block), -1)[::-1]
    for axis in cut_axes:
        indices = indices[:, np.argsort(indices[axis], kind="stable")]
    return (shifts[:, None] + (strides @ indices)[_bisect(ticks[indices])]).ravel()


def _bisect(points: Integers) -> Integers:
    """Halve the `points` [axis, point] along their longest axis, again and again."""
    count = points.shape[1]
    order, sizes = np.arange(count, dtype=np.int32), np.array([count])
    while len(sizes) < count:
        starts = offsets_of(sizes)[:-1]
        extent = np.maximum.reduceat(points, starts, 1) - np.minimum.reduceat(points, starts, 1)
        keys, longest = np.repeat(starts << 31, sizes), (extent // _SLACK).argmax(axis=0)
        for axis, along in enumerate(points):
            keys += along * np.repeat(longest == axis, sizes)
        moves = np.argsort(keys, kind="stable")
        order, points = order.take(moves), points.take(moves, axis=1)
        sizes = np.column_stack([sizes // 2, sizes - sizes // 2]).ravel()
        sizes = sizes[sizes > 0]
    return order

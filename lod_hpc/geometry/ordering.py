"""Orders of points that depend on where they lie, not on how they were numbered."""

import numpy as np

from lod_hpc.support.arrays import Floats, Integers, label_rows


def snapped(points: Floats) -> Floats:
    """Whole-number coordinates, which are equal where the points' differ by round-off."""
    return np.rint((points - points.min(axis=0)) * (2.0**30 / (np.ptp(points, axis=0).max() or 1)))


def reading_order(points: Floats) -> Integers:
    """The place of each point when x runs fastest. A shift of all points keeps it."""
    return label_rows(np.column_stack([np.arange(len(points)), snapped(points)]))


def bisection_order(points: Floats) -> Integers:
    """The points by recursive bisection, so that any run of them is a compact region."""
    points = snapped(points)
    order, count = np.argsort(reading_order(points)), len(points)
    cuts = np.array([0, count])
    while len(cuts) <= count:
        starts, sizes = cuts[:-1], np.diff(cuts)
        here = points[order]
        extent = np.maximum.reduceat(here, starts) - np.minimum.reduceat(here, starts)
        along = here[np.arange(count), np.repeat((extent // 1024).argmax(axis=1), sizes)]
        order = order[np.lexsort([along, np.repeat(starts, sizes)])]
        cuts = np.union1d(cuts, starts + sizes // 2)
    return order

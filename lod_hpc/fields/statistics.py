"""The range, mean and labels of a field, found block by block so that any size fits in memory."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lod_hpc.fields.grid import GridField
from lod_hpc.support.arrays import Floats

MAX_LABELS = 16
_BINS = 16
_BLOCK_CELLS = 2**20


@dataclass
class Statistics:
    """Of the finite values of one component. `labels` counts them, unless there are many."""

    minimum: float = math.inf
    maximum: float = -math.inf
    mean: float = 0.0
    finite: int = 0
    zeros: int = 0
    is_whole: bool = True
    labels: Counter[float] | None = None

    def add(self, values: Floats) -> None:
        """Take in one more block."""
        values = values[np.isfinite(values)]
        if not values.size:
            return
        if not self.finite:
            self.labels = Counter()
        self.finite += values.size
        self.zeros += int(np.count_nonzero(values == 0))
        self.is_whole = self.is_whole and bool((values == np.rint(values)).all())
        self.minimum = min(self.minimum, float(values.min()))
        self.maximum = max(self.maximum, float(values.max()))
        # Dividing first keeps the sum of the largest floats finite.
        self.mean *= 1 - values.size / self.finite
        self.mean += float((values / self.finite).sum())
        if self.labels is not None:
            labels, counts = np.unique(values, return_counts=True)
            few = slice(MAX_LABELS + 1)
            self.labels.update(dict(zip(labels[few].tolist(), counts[few].tolist(), strict=True)))
            self.labels = self.labels if len(self.labels) <= MAX_LABELS else None


class Bin(NamedTuple):
    """The cells from `low` to `high`, which belongs to the bin if the values are whole numbers."""

    low: float
    high: float
    cells: int


def windows_of(field: GridField) -> Iterator[tuple[slice, ...]]:
    """Windows, x first, that cover the field in the order in which its cells are stored."""
    steps: list[int] = []
    for count in field.shape:
        steps.append(min(count, max(1, _BLOCK_CELLS // math.prod(steps))))
    parts = [
        [slice(start, start + step) for start in range(0, count, step)]
        for count, step in zip(field.shape, steps, strict=True)
    ]
    return (window[::-1] for window in itertools.product(*parts[::-1]))


def diagonal_of(field: GridField, window: tuple[slice, ...]) -> Floats:
    """[z, y, x, component]: the scalar alone, or the diagonal."""
    values = field.read(window)
    if len(field.value_shape) == 2:
        return values.diagonal(axis1=-2, axis2=-1)
    return values if field.value_shape else values[..., np.newaxis]


def statistics_of(field: GridField) -> list[Statistics]:
    """One entry for a scalar, and otherwise one for each diagonal component."""
    components = [Statistics() for _ in range(max(field.value_shape, default=1))]
    for window in windows_of(field):
        values = diagonal_of(field, window)
        for index, component in enumerate(components):
            component.add(values[..., index])
    return components


def histogram_of(field: GridField, first: Statistics) -> list[Bin]:
    """The finite values of the first component, in bins of equal width or equal ratio."""
    low, high = first.minimum, first.maximum
    if not 0 < high - low < math.inf:
        return []
    is_levels = first.is_whole and high - low < 2**16
    if is_levels:
        width = math.ceil((high - low + 1) / _BINS)
        edges = np.append(np.arange(low, high + 1, width), high + 1)
    else:
        edges = (np.geomspace if low > 0 and high / 50 > low else np.linspace)(low, high, _BINS + 1)
        edges = np.unique(edges)
    blocks = (diagonal_of(field, window)[..., 0] for window in windows_of(field))
    counts = np.sum([np.histogram(v[np.isfinite(v)], edges)[0] for v in blocks], axis=0)
    rows = zip(edges[:-1].tolist(), (edges[1:] - is_levels).tolist(), counts.tolist(), strict=True)
    return [Bin(*row) for row in rows]

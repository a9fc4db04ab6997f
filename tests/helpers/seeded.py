"""Random problems for the property tests, and the same problems in other coordinates."""

import os
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from lod_hpc import Box


def seeds(count):
    """The first `count`. For more: LOD_HPC_SEEDS=0:1000 ./run pytest tests/properties"""
    return range(*map(int, os.environ.get("LOD_HPC_SEEDS", f"0:{count}").split(":")))


def noise(seed, cells=32, width=1.5):
    """A smooth field of unit variance on a square."""
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(cells, cells)), width)
    return field / field.std()


def pattern(random, shape):
    """Exponents between 0 and 1: smooth, in two phases, in layers, or in blocks of 8 cells."""
    smooth = gaussian_filter(random.normal(size=shape), random.uniform(0.5, 2))
    kind = random.integers(4)
    if kind == 1:
        return (smooth > np.quantile(smooth, random.uniform(0.2, 0.8))) * 1.0
    if kind == 2:
        return np.broadcast_to(random.random(shape[-1]) < 0.4, shape) * 1.0
    if kind == 3:
        blocks = random.random(-(-np.array(shape) // 8)) < 0.4
        return np.kron(blocks, np.ones([8] * len(shape)))[tuple(map(slice, shape))]
    return (smooth - smooth.min()) / np.ptp(smooth)


def coefficient(random, shape, decades=14):
    """A as the user gives it, and as matrices. Its contrast is up to 10^`decades`."""
    contrast, identity = 10 ** random.uniform(0, decades), np.eye(len(shape))
    values = 10 ** random.uniform(-8, 8) * contrast ** pattern(random, shape)
    kind = random.integers(4) if len(shape) > 1 else 0
    if kind < 2:
        return values, values[..., None, None] * identity
    if kind == 2:
        diagonal = np.stack([values, *[np.full(shape, values.min())] * (len(shape) - 1)], axis=-1)
        return diagonal, diagonal[..., None] * identity
    fibre = random.normal(size=len(shape))
    matrices = values[..., None, None] * (
        identity + 10 ** random.uniform(0, 2) * np.outer(fibre, fibre)
    )
    return matrices, matrices


def lengths(random, cells):
    """The size of a box in some unit, with cells up to three times as long as they are wide."""
    return np.array(cells) * 10 ** random.uniform(-3, 3) * 3 ** random.random(len(cells))


@dataclass(frozen=True)
class View:
    """Other coordinates for a problem on a box, in which its solution must be the same.

    The view's axis i is the problem's axis `order[i]`. Lengths are multiplied by `length`, and A
    by `conductivity`. The box begins at `origin`, in the problem's own unit.
    """

    order: tuple[int, ...]
    length: float = 1.0
    conductivity: float = 1.0
    origin: float = 0.0

    def box(self, cells, size, coarse=None):
        edges = [self.origin + np.linspace(0, size[a], cells[a] + 1) for a in self.order]
        coarse = coarse and [coarse[axis] for axis in self.order]
        return Box(coarse, edges=[self.length * planes for planes in edges])

    def point(self, point):
        return tuple(self.length * (self.origin + point[axis]) for axis in self.order)

    def name(self, name):
        """Of an axis or a side."""
        return "xyz"[self.order.index("xyz".index(name[0]))] + name[1:]

    def array(self, values):
        """Values [z, y, x, ...] in cells or at nodes."""
        return values.transpose(*self._places, *range(len(self.order), values.ndim))

    def back(self, values):
        """The inverse of `array`, for scalars."""
        return values.transpose(np.argsort(self._places))

    def coefficient(self, given):
        for axis in range(len(self.order), given.ndim):
            given = given.take(self.order, axis)
        return self.conductivity * self.array(given)

    @property
    def rate(self):
        """The factor of a well's rate, a flow or an energy, if the solution is to stay."""
        return self.conductivity * self.length ** (len(self.order) - 2)

    @property
    def source(self):
        """Likewise of a source, a reaction or a density."""
        return self.conductivity / self.length**2

    @property
    def flux(self):
        """Likewise of Neumann data."""
        return self.conductivity / self.length

    @property
    def _places(self):
        return [len(self.order) - 1 - axis for axis in self.order[::-1]]


def views(random, size):
    """By name: the problem "as given", and then in other units, far away, and with other axes."""
    axes = tuple(range(len(size)))
    return {
        "as given": View(axes),
        "units": View(axes, 10 ** random.uniform(-7, 4), 10 ** random.uniform(-15, 8)),
        "origin": View(axes, origin=max(size) * 10 ** random.uniform(6, 7)),
        "axes": View(axes[1:] + axes[:1]),
    }

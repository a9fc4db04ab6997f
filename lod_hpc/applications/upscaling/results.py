"""The effective conductivities of a sample, between their two bounds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lod_hpc.solution import Solution
from lod_hpc.support.arrays import Floats

Rows = tuple[tuple[float, ...], ...]
_ROUND_OFF = 1e-14  # of a sum of energies


class Principal(NamedTuple):
    """The principal values of an effective tensor, from the largest down.

    Attributes:
        values: those of the upper tensor, each of which bounds the true one from above.
        lower_bound: those of the lower tensor, which bound the same ones from below.
        directions: a unit vector for each, from the upper tensor if there is one.
    """

    values: tuple[float, ...] | None
    lower_bound: tuple[float, ...] | None
    directions: Rows


@dataclass(frozen=True)
class Effective:
    """Effective conductivities. Each tuple has an entry for each of the `axes`, x first.

    Attributes:
        values: from the `solutions`. They are upper bounds of the true ones. With `lower_only`
            they are None, and there are no solutions.
        harmonic: the mean that is a lower bound, and likewise the upper bound `arithmetic`.
        lower_bound: from the two-point scheme, which needs a box and a diagonal A.
        gap_causes: where those bounds are far apart, "corners" or "grid".
        volume_fraction: that of the conducting phase, if there is just one.
        tortuosity: that fraction, times the phase's conductivity, over the lower bound.
        percolates: whether conducting cells join the two sides, or wind around a periodic axis.
            Contacts at corners count, unless only the lower bound was computed.
        conditions: "sealed", "periodic" or "linear".
        tensor: under periodic and linear conditions, the matrix whose diagonal is `values`. It is
            an upper bound as a quadratic form, and likewise `lower_tensor` is a lower one.
        principal: the principal values and directions of those tensors.
    """

    values: tuple[float, ...] | None
    harmonic: tuple[float, ...]
    arithmetic: tuple[float, ...]
    solutions: tuple[Solution, ...] = field(repr=False)
    axes: tuple[str, ...] = ()
    lower_bound: tuple[float, ...] | None = None
    gap_causes: tuple[str | None, ...] = ()
    volume_fraction: float | None = None
    tortuosity: tuple[float, ...] | None = None
    percolates: tuple[bool, ...] = ()
    conditions: str = "sealed"
    tensor: Rows | None = None
    lower_tensor: Rows | None = None
    principal: Principal | None = None

    def estimate(self) -> tuple[float, ...]:
        """By how much, relatively, each value exceeds the fine mesh's: the energy error squared."""
        squares = (solution.estimate().error ** 2 for solution in self.solutions)
        return tuple(square and max(square, _ROUND_OFF) for square in squares)

    def reference(self) -> tuple[float, ...]:
        """The values from fine solves."""
        found = []
        for value, solution in zip(self.values or (), self.solutions, strict=True):
            energy = solution.reference().norms().energy ** 2
            found.append(value and value * energy / solution.energy)
            solution.space.release()
        return tuple(found)


class Bound(NamedTuple):
    """One of the two bounds: a `matrix` that has this `rank`, and which axes `percolate`."""

    matrix: Floats
    rank: int
    percolates: tuple[bool, ...]

    @property
    def diagonal(self) -> tuple[float, ...]:
        return plain(self.matrix.diagonal())

    @property
    def rows(self) -> Rows:
        return tuple(map(plain, self.matrix))

    @property
    def eigenvalues(self) -> tuple[float, ...]:
        """From the largest down, and exactly 0 beyond the rank."""
        values = np.linalg.eigvalsh(self.matrix)[::-1].clip(0)
        return plain(values * (np.arange(len(values)) < self.rank))


def principal_of(upper: Bound | None, lower: Bound | None) -> Principal:
    """The k-th eigenvalue grows with the quadratic form, so the two bounds enclose each one."""
    leading = upper or lower
    assert leading
    vectors = np.linalg.eigh(leading.matrix)[1].T[::-1]
    largest = vectors[np.arange(len(vectors)), abs(vectors).round(6).argmax(axis=1)]
    directions = tuple(map(plain, vectors * np.sign(largest)[:, None]))
    return Principal(upper and upper.eigenvalues, lower and lower.eigenvalues, directions)


def plain(values: Floats) -> tuple[float, ...]:
    """As Python's floats, without negative zeros."""
    return tuple((values + 0.0).tolist())

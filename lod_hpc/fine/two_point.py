"""The two-point flux scheme on a box, whose conductance is a lower bound for a diagonal A.

Its fluxes balance in every cell, and its quadrature overrates their energy. The potential for an
axis is 1 − x / length on the sides that are held, and falls by 1 across periodic sides. The empty
layer of cells at the end of an axis holds the values of both its sides.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, final

import numpy as np

from lod_hpc.algebra.petsc import Options
from lod_hpc.errors import LodWarning
from lod_hpc.fine.iteration import MOST_STEPS, Correction, Iteration
from lod_hpc.fine.multigrid import multigrid
from lod_hpc.fine.refinement import Refinable
from lod_hpc.fine.system import conducting_share
from lod_hpc.parallel.memory import check_more
from lod_hpc.parallel.stencil import Stencil, places_of
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.voxels import Voxels, bricks_of
from lod_hpc.support.arrays import Flags, Floats, Integers

Track = Callable[[range], Iterator[int]]
_BYTES_PER_CELL, _BYTES_PER_UNKNOWN = 45, 150


def two_point_bytes(domain: Domain) -> float:
    """This rank's share of what the scheme takes."""
    cells = domain.grid.numbering.size / domain.ranks.size
    return cells * (_BYTES_PER_CELL + _BYTES_PER_UNKNOWN * conducting_share(domain))


class Energies(NamedTuple):
    """The results for some axes.

    Attributes:
        gram: a(u_i, u_j) for the potentials of those axes, from below as a quadratic form.
        percolates: whether a part joins the two sides of each axis, or winds around it.
        windings: how closed paths wind around periodic axes, as [path, axis of the box].
    """

    gram: Floats
    percolates: Flags
    windings: Integers


class TwoPoint:
    """The network of a box's cells, each linked with those across its faces. Collective.

    The sides across the axes `held` have given values. The others are periodic or sealed.
    """

    def __init__(self, domain: Domain, held: Sequence[int]) -> None:
        check_more(two_point_bytes(domain), domain.ranks)
        self._bricks = bricks = bricks_of(domain.grid)
        self._voxels, self._held = Voxels(bricks, domain.coefficients), held
        self._axes = self._voxels.axes
        self._percolates = np.ones(len(self._axes), bool)
        self._windings = np.eye(len(self._axes), dtype=np.int64)[np.array(bricks.mesh.periodic)]
        cells = np.asarray(self._voxels.values.any(axis=1))
        if domain.has_zeros or not held:
            cells = self._unknown(places_of(bricks, cells))
        self.network = Stencil(bricks, map(self._links, self._axes), places_of(bricks, cells))

    def energies(self, axes: Sequence[int], tolerance: float, track: Track = iter) -> Energies:
        """Solve for the potentials of these axes, with an energy error of `tolerance`."""
        network, gram = self.network, np.zeros((len(axes),) * 2)
        # With more sides held, even a part that does not percolate carries some flow.
        flows = self._percolates[axes] | (len(self._held) > 1 and network.total > 0)
        cycle = multigrid(network) if flows.any() and network.total else None
        iteration = Iteration(network.flows, cycle, Options("bound_"), network.ranks, track)
        solved: dict[int, Floats] = {}
        excess = np.zeros(len(axes))
        for index in np.flatnonzero(flows).tolist():
            axis = axes[index]
            found = _Potential(self, axis, iteration, network.own(self._linear(axis)))
            found = found.refined(tolerance, MOST_STEPS).improved(tolerance, MOST_STEPS)
            probe, is_lost = found.probe, network.are_raised or found.probe.has_stalled
            if is_lost or not probe.energy <= max(tolerance**2, 1e-4) * found.energy:
                cure = "Lower the contrast, or give sealed phases 0."
                warnings.warn(f"round-off spoils the lower bound. {cure}", LodWarning, stacklevel=2)
                return Energies(0 * gram, self._percolates[axes], self._windings)
            gram[index, index], excess[index] = found.energy, 2 * probe.energy
            for other, values in solved.items():
                pair = self.balance(axis, found.values, (axes[other], values))
                gram[index, other] = gram[other, index] = pair[1]
            solved[index] = found.values
            del found, probe
        # The energies exceed the scheme's by the errors', of which a probe finds more than half.
        # A Gram matrix of n errors is at most n times its diagonal.
        gram -= len(solved) * np.diag(excess)
        return Energies(gram, self._percolates[axes], self._windings)

    def balance(
        self, axis: int, values: Floats, other: tuple[int, Floats] | None = None
    ) -> tuple[Floats, float]:
        """The net flow into each unknown cell, and the energy, or the product with an `other`."""
        bricks, potential = self._bricks, self._potential(axis, values)
        second = self._potential(*other) if other else potential
        inflows, energy = np.zeros(bricks.size), 0.0
        for along, stride in enumerate(bricks.strides):
            flows = self._links(along)
            flows[bricks.ghosts] = 0  # each link counts on the rank of its lower cell
            flows[:-stride] *= potential[:-stride] - potential[stride:]
            energy += flows[:-stride] @ (second[:-stride] - second[stride:])
            bricks.refresh(flows)  # so that both cells see the very same flow
            inflows -= flows
            inflows[stride:] += flows[:-stride]
            del flows  # before the next axis needs as much again
        return self.network.own(inflows), float(bricks.ranks.sum(energy))

    def _links(self, axis: int) -> Floats:
        """The conductance from each cell to the next along an axis: two halves in series."""
        bricks, stride = self._bricks, self._bricks.strides[axis]
        halves = self._voxels.conductances(axis)
        with np.errstate(divide="ignore"):
            np.divide(0.5, halves, out=halves)
            if axis in self._held:
                self._layers(halves, axis)[self._is_side(axis)] = 0
            links = np.full(bricks.size, np.inf)
            np.add(halves[:-stride], halves[stride:], out=links[:-stride])
            self._layers(links, axis)[-1] = np.inf
            return np.reciprocal(links, out=links)

    def _unknown(self, places: Integers) -> Flags:
        """The cells of the parts that carry flow, less one of each part that no side holds.

        All other cells are emptied.
        """
        bricks = self._bricks
        parts = Stencil(bricks, map(self._links, self._axes), places).parts()
        self._windings, self._percolates[:] = parts.windings, parts.windings.any(axis=0)
        is_kept = parts.winds() & (not self._held)
        for axis in self._held:
            low, high = (parts.totals(self._touches(axis, end)[places]) > 0 for end in (0, 1))
            self._percolates[axis] = bricks.ranks.max((low & high).any())
            is_kept |= low | high if len(self._held) > 1 else low & high
        self._voxels.values[places[~is_kept]] = 0
        bricks.refresh(self._voxels.values)
        cells = np.zeros(bricks.size, bool)
        cells[places] = is_kept if self._held else is_kept & ~parts.representatives()
        return cells

    def _touches(self, axis: int, end: int) -> Flags:
        """Which cells conduct to the low side (`end` 0) or to the high side (1)."""
        bricks = self._bricks
        is_last = bricks.lines[axis] == end * (bricks.mesh.fine[axis] - 1)
        return np.ravel((self._voxels.along(axis) > 0) & bricks.along(axis, is_last))

    def _linear(self, axis: int) -> Floats:
        """1 − x / length at the centres of the cells, and in the empty layer at the high side."""
        bricks, ends = self._bricks, np.cumsum(np.concatenate(self._bricks.mesh.widths[axis]))
        centres = np.append(ends - np.diff(ends, prepend=0) / 2, ends[-1]) / ends[-1]
        line = 1 - centres[bricks.lines[axis] % bricks.periods[axis]]
        return np.broadcast_to(bricks.along(axis, line), bricks.shape).flatten()

    def _potential(self, axis: int, values: Floats) -> Floats:
        potential, bricks = self._linear(axis), self._bricks
        self.network.call("put", values, potential)
        bricks.refresh(potential)
        potential[bricks.ghosts] -= bricks.wraps[:, axis]
        return potential

    def _is_side(self, axis: int) -> Flags:
        return self._bricks.lines[axis] % self._bricks.periods[axis] == self._bricks.mesh.fine[axis]

    def _layers(self, values: Floats, axis: int) -> Floats:
        return np.moveaxis(values.reshape(self._bricks.shape), -1 - axis, 0)


@final
@dataclass
class _Potential(Refinable):
    """The `values` in the unknown cells for a unit drop along an `axis`.

    The iteration has the links in single precision, and the residual has them in double.
    """

    scheme: TwoPoint
    axis: int
    iteration: Iteration
    values: Floats
    steps: int = 0

    def __post_init__(self) -> None:
        self._residual, self.energy = self.scheme.balance(self.axis, self.values)

    @cached_property
    def probe(self) -> Correction:
        return self.iteration.probe(self._residual)

    @property
    def error(self) -> float:
        return float(np.sqrt(self.probe.energy / self.energy)) if self.energy else 0.0

    @property
    def error_energy(self) -> float:
        return self.probe.energy

    def refined(self, tolerance: float, most_steps: int) -> "_Potential":
        def allowed(change: Floats) -> float:
            gain = self.scheme.network.ranks.sum(self._residual @ change)
            return tolerance**2 * max(self.energy - gain, 1e-6 * self.energy)

        found = self.iteration.solve(self._residual, allowed, most_steps)
        values = np.add(found.values, self.values, out=found.values)
        return replace(self, values=values, steps=self.steps + found.steps)

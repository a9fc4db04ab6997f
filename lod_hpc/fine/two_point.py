"""The two-point flux scheme on a box, whose conductance is a lower bound for a diagonal A.

Its fluxes balance in every cell, and its quadrature overrates their energy.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from math import prod
from typing import final

import numpy as np

from lod_hpc.algebra.petsc import Options, shell_matrix
from lod_hpc.errors import LodWarning
from lod_hpc.fields.tensors import diagonal
from lod_hpc.fine.iteration import MOST_STEPS, Correction, Iteration
from lod_hpc.fine.multigrid import multigrid
from lod_hpc.fine.refinement import Refinable
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.parallel.memory import check_more
from lod_hpc.parallel.network import Links, Network, Parts, partition_of
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of

_BYTES_PER_CELL = 350


def applies(domain: Domain) -> bool:
    """Whether the domain is a box with a diagonal A. Collective."""
    matrices = (values for values in domain.coefficients.values() if values.ndim == 3)
    is_full = any(np.count_nonzero(a) > np.count_nonzero(diagonal(a)) for a in matrices)
    return isinstance(domain.mesh, BoxMesh) and not domain.ranks.max(is_full)


class TwoPoint:
    """The network of a box's fine cells, each linked with those across its faces. Collective."""

    def __init__(self, domain: Domain, track: Callable[[range], Iterator[int]] = iter) -> None:
        assert isinstance(domain.mesh, BoxMesh)
        self._domain, self._mesh, self._track = domain, domain.mesh, track
        starts = offsets_of([len(values) for values in domain.coefficients.values()])
        check_more(_BYTES_PER_CELL * float(starts[-1]), domain.ranks)
        self._partition = partition_of(domain.ranks, int(starts[-1]))
        self._firsts = starts[:-1] + self._partition.owned.start
        axes = range(self._mesh.dimension)
        across = [self._links_between_elements(axis) for axis in axes]
        inside = (self._inner_links(element, axis) for element in domain.owned for axis in axes)
        self._network = Network.of(self._partition, chain(across, inside))

    def conductance(self, axis: int, tolerance: float) -> float:
        """The flow under a unit drop, from below, with an energy error of `tolerance`."""
        network, (inlet, outlet) = self._network, (self._side(axis, end) for end in (0, -1))
        if self._domain.has_zeros:
            parts = Parts(network)
            is_through = (parts.totals(inlet) > 0) & (parts.totals(outlet) > 0)
            network, inlet, outlet = (
                network.among(is_through),
                inlet[is_through],
                outlet[is_through],
            )
        return (
            _conductance(network, inlet, outlet, tolerance, self._track) if network.total else 0.0
        )

    def _numbers(self, element: int) -> Integers:
        """Those of an owned element's cells, [x, y, z]."""
        first, counts = self._firsts[element - self._domain.owned.start], self._counts(element)
        return np.arange(first, first + prod(counts)).reshape(counts, order="F")

    def _counts(self, element: int) -> tuple[int, ...]:
        return self._mesh.lattice(element).counts

    def _halves(self, element: int, axis: int) -> Floats:
        """The conductance from each cell's centre to its face, [x, y, z]."""
        shape, values = self._mesh.shape(element), diagonal(self._domain.coefficients[element])
        widths = np.ix_(
            *(np.diff(t) * s for t, s in zip(shape.ticks, shape.corners[-1], strict=True))
        )
        along = values if values.ndim == 1 else values[:, axis]
        return along.reshape(self._counts(element), order="F") * (
            2 * prod(widths) / widths[axis] ** 2
        )

    def _inner_links(self, element: int, axis: int) -> Links:
        numbers, halves = (
            np.moveaxis(cells, axis, 0).T
            for cells in (self._numbers(element), self._halves(element, axis))
        )
        weights = _in_series(halves[..., :-1].ravel(), halves[..., 1:].ravel())
        return Links(numbers[..., :-1].ravel(), numbers[..., 1:].ravel(), weights)

    def _links_between_elements(self, axis: int) -> Links:
        """From each element's last layer of cells to the first layer of the next. Collective."""
        mesh, domain = self._mesh, self._domain
        count = mesh.coarse[axis] - (not mesh.periodic[axis])  # of the elements with a next one
        elements = [element for element in domain.owned if mesh.index[element][axis] < count]
        neighbours = mesh.next_along(axis, np.array(elements, np.int64))
        firsts = Scatter(domain.partition, neighbours).gather(self._firsts.astype(float))
        theirs = []
        for first, counts in zip(firsts, map(self._counts, neighbours.tolist()), strict=True):
            places = np.arange(prod(counts)).reshape(counts, order="F")
            theirs.append(int(first) + places.take([0], axis))
        here = join([self._numbers(element).take([-1], axis) for element in elements], np.int64)
        there, halves = join(theirs, np.int64), self._all_halves(axis)
        far = Scatter(self._partition, there).gather(halves)
        return Links(here, there, _in_series(halves[here - self._partition.owned.start], far))

    def _all_halves(self, axis: int) -> Floats:
        return join([self._halves(element, axis).T for element in self._domain.owned])

    def _side(self, axis: int, end: int) -> Floats:
        """Each cell's conductance to the low side (`end` 0) or the high side (-1)."""
        side, last = np.zeros(len(self._partition.owned)), end % self._mesh.coarse[axis]
        for element in self._domain.owned:
            if self._mesh.index[element][axis] == last:
                cells = self._numbers(element).take(end, axis) - self._partition.owned.start
                side[cells] = self._halves(element, axis).take(end, axis)
        return side


def _in_series(first: Floats, second: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return 1 / (1 / first + 1 / second)


@final
@dataclass
class _Potential(Refinable):
    """The cells' `values` between an `inlet` that is held at 1 and an `outlet` at 0."""

    network: Network
    inlet: Floats
    outlet: Floats
    iteration: Iteration
    values: Floats
    steps: int = 0

    def __post_init__(self) -> None:
        values, flows = self.values, self.network.flows(self.values)
        self._residual = self.inlet * (1 - values) - self.outlet * values - flows
        own = values @ flows + self.inlet @ (1 - values) ** 2 + self.outlet @ values**2
        self.energy = float(self.network.ranks.sum(own))

    @cached_property
    def probe(self) -> Correction:
        return self.iteration.probe(self._residual)

    @property
    def error(self) -> float:
        return float(np.sqrt(self.probe.energy / self.energy))

    @property
    def error_energy(self) -> float:
        return self.probe.energy

    def refined(self, tolerance: float, most_steps: int) -> "_Potential":
        def allowed(change: Floats) -> float:
            return tolerance**2 * (self.energy - self.network.ranks.sum(self._residual @ change))

        found = self.iteration.solve(self._residual, allowed, most_steps)
        return replace(self, values=self.values + found.values, steps=self.steps + found.steps)


def _conductance(
    network: Network,
    inlet: Floats,
    outlet: Floats,
    tolerance: float,
    track: Callable[[range], Iterator[int]],
) -> float:
    ranks = network.ranks
    grounded = Network(network.partition, network.links, network.others, inlet + outlet)
    matrix = shell_matrix(grounded.flows, (network.size, network.total), ranks.public)
    iteration = Iteration(matrix, multigrid(grounded), Options("bound_"), ranks, track)
    start = _Potential(network, inlet, outlet, iteration, np.zeros(network.size))
    potential = start.refined(tolerance, MOST_STEPS).improved(tolerance, MOST_STEPS)
    probe, energy = potential.probe, potential.energy
    iteration.destroy()
    if probe.has_stalled or not probe.energy <= max(tolerance**2, 1e-4) * energy:
        message = "round-off spoils the lower bound. Lower the contrast, or give sealed phases 0."
        warnings.warn(message, LodWarning, stacklevel=2)
        return 0.0
    # The energy exceeds the scheme's by the error's, of which the probe finds more than half.
    return max(energy - 2 * probe.energy, 0.0)

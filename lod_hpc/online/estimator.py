"""The error against the fine solution, without that solution.

The error splits into inner parts, which the condensation of the load has already measured, and
a state that solves S e = r. CG on that system adds up its energy from below. The preconditioner
is the sum of exact solves around the coarse vertices, followed by a solve in the multiscale space.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from lod_hpc.geometry.numbering import Numbering
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.offline.stage import Offline
from lod_hpc.online.solving import Loads
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.support.arrays import Floats, join, offsets_of

_MOST_STEPS_AHEAD = 40


@dataclass
class Iterate:
    """After `steps` steps: the `change` of the state, and its `error` with that error's energy."""

    steps: int
    change: Floats
    error: Floats
    energies: Floats  # by owned element
    total: float


class Estimator:
    """Works on local states with one column. Loads are summed over elements, states agree."""

    def __init__(self, offline: Offline) -> None:
        self._offline, self._elements, self._ranks = offline, offline.elements, offline.domain.ranks
        domain, elements, mesh = offline.domain, offline.elements, offline.domain.mesh
        numbering = Numbering(mesh, elements.counts)
        partition = Partition(self._ranks, numbering.cuts(domain.partition.cuts))
        elements.require(domain.near)
        with self._ranks.together():
            numbers = {element: numbering.of(element) for element in domain.near.tolist()}
            self._factors, unknowns = [], []
            for members, layout in self._stars():
                blocks = [elements[member].energy for member in members]
                self._factors.append(layout.dissection.factorise_blocks(blocks))
                unknowns.append(np.empty(layout.size + 1, np.int64))
                unknowns[-1][layout.variables] = np.concatenate([numbers[m] for m in members])
        self._starts = offsets_of([len(part) - 1 for part in unknowns])
        self._to_stars = Scatter(partition, join([part[:-1] for part in unknowns], np.int64))
        self._to_elements = Scatter(partition, join([numbers[e] for e in domain.owned], np.int64))

    def iterates(self, state: Floats, loads: Loads, is_galerkin: bool) -> Iterator[Iterate]:
        """The error of `state`, and then of its improvements, which include all inner parts.

        The error after one step is the sum of what the following steps gain.
        """
        steps = self._conjugate_gradients(loads.states - self._elements.apply(state), is_galerkin)
        changes = [np.zeros_like(state)]
        gains: list[float] = []
        missed, taken = loads.missed[:, 0], 0
        while True:
            inner = self._ranks.sum(missed.sum())
            while not _is_settled(gains, inner):
                change, gain = next(steps)
                changes.append(change)
                gains.append(gain)
            error = changes[-1] - changes[0]
            energies = missed + self._energies(error)
            yield Iterate(taken, changes.pop(0), error, energies, inner + sum(gains))
            missed, taken, gains = 0 * missed, taken + 1, gains[1:]

    def resolution_error(self, loads: Loads) -> float:
        """About the energy of the ideal method's error, which only p and H can lower.

        That is the response in W to the smooth load. Holding each element's rim at zero bounds it
        from below, and cutting the elements apart from above. This is their geometric mean.
        """
        rims = 0.0
        with self._ranks.together():
            for number, span in zip(self._offline.domain.owned, self._elements.spans, strict=True):
                element = self._elements[number]
                load = loads.smooth[span, 0][: element.rim]
                root = np.linalg.cholesky(element.energy[: element.rim, : element.rim])
                rims += (solve_triangular(root, load, lower=True, check_finite=False) ** 2).sum()
        lower, rims = self._ranks.sum([loads.missed.sum(), rims])
        return float(np.sqrt(lower * (lower + rims)))

    def _conjugate_gradients(
        self, residual: Floats, is_galerkin: bool
    ) -> Iterator[tuple[Floats, float]]:
        """The sum of the steps so far, and the energy that the last one gained."""
        apply, direction, previous = self._elements.apply, np.zeros_like(residual), 1.0
        change, gain = np.zeros_like(residual), 0.0
        if not is_galerkin:
            change = self._multiscale_solve(residual)
            gain, residual = self._dot(residual, change), residual - apply(change)
        while True:
            smoothed = self._star_solves(residual)
            smoothed += self._multiscale_solve(residual - apply(smoothed))
            product = self._dot(residual, smoothed)
            direction = smoothed + direction * (product / previous)
            image = apply(direction)
            curvature = self._dot(direction, image)
            if product > 0 and curvature > 0:
                step, previous = product / curvature, product
                change, residual = change + step * direction, residual - step * image
                gain += step * product
            yield change, max(gain, 0.0)
            gain = 0.0

    def _star_solves(self, residual: Floats) -> Floats:
        local = self._to_stars.gather(self._to_elements.add(residual))
        for factors, start, end in zip(self._factors, self._starts, self._starts[1:], strict=False):
            local[start:end] = factors.solve(local[start:end])
        return self._to_elements.gather(self._to_stars.add(local))

    def _multiscale_solve(self, load: Floats) -> Floats:
        basis = self._offline.basis
        return basis.combine(
            basis.weights(self._offline.system.solve(basis.test(load)[0], roughly=True))
        )

    def _dot(self, load: Floats, state: Floats) -> float:
        return float(self._ranks.sum(np.vdot(load, state)))

    def _energies(self, state: Floats) -> Floats:
        products = (state * self._elements.apply(state))[:, 0]
        return np.array([products[span].sum() for span in self._elements.spans]).clip(0)

    def _stars(self) -> Iterator[tuple[list[int], Layout]]:
        """The elements around each vertex whose first element is owned, with zero outer rim."""
        domain, layouts = self._offline.domain, {}
        mesh, fixed = domain.mesh, domain.boundary.fixed
        if not domain.boundary.sides and np.diff(mesh.stars.indptr).max() == mesh.size:
            fixed = np.arange(len(fixed)) == 0  # a star that is the whole domain needs holding
        for vertex in np.unique(mesh.cells[domain.partition.span]):
            if mesh.star(vertex).min() in domain.owned:
                star = Patch(mesh, mesh.star(vertex), fixed)
                counts = self._elements.counts[star.members]
                if (key := star.key + counts.tobytes()) not in layouts:
                    layouts[key] = Layout(star, counts)
                yield star.members.tolist(), layouts[key]


def _is_settled(gains: list[float], inner: float) -> bool:
    """Whether further steps would add little. The slower the start, the likelier is a plateau."""
    total = inner + sum(gains)
    if len(gains) < 4:
        return len(gains) > 1 and gains[-1] <= (0.1 if len(gains) == 2 else 0.02) * total
    return sum(gains[-2:]) <= 0.025 * total or len(gains) >= _MOST_STEPS_AHEAD

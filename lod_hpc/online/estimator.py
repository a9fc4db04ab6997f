"""The error against the fine solution, without that solution.

The error splits into inner parts, which the condensation of the load has already measured, and
a state that solves S e = r. CG on that system adds up its energy from below. The preconditioner
is the sum of exact solves around the coarse vertices, followed by a solve in the multiscale space.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lod_hpc.algebra.dissection import factorise_corner
from lod_hpc.errors import SolverError
from lod_hpc.offline.model import CoarseModel
from lod_hpc.online.loads import Loads
from lod_hpc.online.stars import StarSolves
from lod_hpc.parallel.null_space import NullSpace
from lod_hpc.support.arrays import Floats, join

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
    """Works on local states. Loads are summed over elements, states agree."""

    def __init__(self, model: CoarseModel) -> None:
        self.model, self._elements, self._ranks = model, model.elements, model.elements.ranks

    def iterates(self, residual: Floats, missed: Floats, is_galerkin: bool) -> Iterator[Iterate]:
        """The error of a state, and then of its improvements, which include all inner parts.

        `missed` has the energy of the inner parts that the state lacks, [owned element, 1].
        The error after one step is the sum of what the following steps gain.
        """
        steps = self._conjugate_gradients(residual, is_galerkin)
        changes = [np.zeros_like(residual)]
        gains: list[float] = []
        missed, taken = missed[:, 0], 0
        while True:
            inner = self._ranks.sum(missed.sum())
            while not _is_settled(gains, inner):
                change, gain = next(steps)
                changes.append(change)
                gains.append(float(gain[0]))
            error = changes[-1] - changes[0]
            energies = missed + self._energies(error)
            yield Iterate(taken, changes.pop(0), error, energies, inner + sum(gains))
            missed, taken, gains = 0 * missed, taken + 1, gains[1:]

    def errors(self, residuals: Floats, missed: Floats) -> tuple[Floats, Floats]:
        """The errors' states and energies for many Galerkin `residuals` with `missed` parts."""
        steps, gains = self._conjugate_gradients(residuals, True), np.empty((len(missed), 0))
        while True:
            states, gain = next(steps)
            gains = np.column_stack([gains, gain])
            if all(map(_is_settled, gains.tolist(), missed)):
                return states, missed + gains.sum(axis=1)

    def resolution_error(self, loads: Loads) -> float:
        """About the energy of the ideal method's error, which only p and H can lower.

        That is the response in W to the smooth load. Holding each element's rim at zero bounds it
        from below, and cutting the elements apart from above. This is their geometric mean.
        """
        rims = 0.0
        with self._ranks.together():
            for number, span in zip(self._elements.owned, self._elements.spans, strict=True):
                element = self._elements[number]
                if not (load := loads.smooth[span, 0][: element.rim]).any():
                    continue
                with suppress(SolverError):  # at an extreme contrast, and this is only a hint
                    root = factorise_corner(element.energy, element.rim)
                    rims += (root.forward(load[:, None])[0] ** 2).sum()
        lower, rims = self._ranks.sum([loads.missed.sum(), rims])
        return float(np.sqrt(lower * (lower + rims)))

    def leakage(self, state: Floats) -> float:
        """A bound on the energy that round-off in the S_K adds to a state's. Collective."""
        diagonal = join(
            [self._elements[number].energy.diagonal() for number in self._elements.owned]
        )
        return float(np.finfo(float).eps * self._ranks.sum(diagonal @ state[:, 0] ** 2))

    def leakage_bound(self, weights: Floats) -> float:
        """At least the `leakage` of a combination without lifts, and cheaper. Collective."""
        squares = weights[: len(self._leakages), 0] ** 2
        return float(np.finfo(float).eps * self._ranks.sum(self._leakages @ squares))

    @cached_property
    def _leakages(self) -> Floats:
        """Each basis function's share, since a sum of n terms has (Σ x)² ≤ n Σ x²."""
        basis, owned = self.model.basis, self._elements.owned
        shares = np.zeros(len(basis.reach))
        with self._ranks.together():
            for number, (places, states) in zip(owned, basis.states(owned), strict=True):
                diagonal = self._elements[number].energy.diagonal()
                shares[places] += len(places) * (states**2 @ diagonal)
        return shares

    def _conjugate_gradients(
        self, residual: Floats, is_galerkin: bool
    ) -> Iterator[tuple[Floats, Floats]]:
        """The sum of the steps so far, and the energy that the last one gained, by column."""
        apply, residual = self._elements.apply, self._balanced(residual)
        change, direction = np.zeros_like(residual), np.zeros_like(residual)
        gain, previous = np.zeros(residual.shape[1]), np.ones(residual.shape[1])
        if not is_galerkin:
            change = self._multiscale_solve(residual)
            gain, residual = self._dot(residual, change), residual - apply(change)
        while True:
            residual = self._balanced(residual)
            smoothed = self._star_solves(residual)
            smoothed = self._null_space.centred(smoothed) if self._null_space else smoothed
            smoothed += self._multiscale_solve(residual - apply(smoothed))
            product = self._dot(residual, smoothed)
            direction = smoothed + direction * (product / previous)
            image = apply(direction)
            curvature = self._dot(direction, image)
            descends = (product > 0) & (curvature > 0)
            step = np.divide(product, curvature, out=np.zeros_like(product), where=descends)
            previous = np.where(descends, product, previous)
            change, residual = change + step * direction, residual - step * image
            yield change, (gain + step * product).clip(0)
            gain = np.zeros_like(gain)

    def _balanced(self, load: Floats) -> Floats:
        """In a singular problem, take out the uniform source that round-off has put in."""
        return self._null_space.balanced(load) if self._null_space else load

    @cached_property
    def _null_space(self) -> NullSpace | None:
        if not self.model.plan.domain.is_singular:
            return None
        elements, integrals = self._elements, np.zeros(self._elements.state_size)
        integrals[elements.polynomial_places[:, 0]] = elements.polynomials.root_volumes
        return NullSpace(self._ranks, elements.one, integrals)

    @cached_property
    def _star_solves(self) -> StarSolves:
        return StarSolves(self.model.plan.domain, self._elements)

    def _multiscale_solve(self, load: Floats) -> Floats:
        basis = self.model.basis
        return basis.combine(
            basis.weights(self.model.system.solve(basis.test(load)[0], roughly=True))
        )

    def _dot(self, load: Floats, state: Floats) -> Floats:
        return self._ranks.sum(np.einsum("ij,ij->j", load, state))

    def _energies(self, state: Floats) -> Floats:
        products = (state * self._elements.apply(state))[:, 0]
        return np.array([products[span].sum() for span in self._elements.spans]).clip(0)


def _is_settled(gains: list[float], inner: float) -> bool:
    """Whether further steps would add little. The slower the start, the likelier is a plateau."""
    total = inner + sum(gains)
    if len(gains) < 4:
        return len(gains) > 1 and gains[-1] <= (0.1 if len(gains) == 2 else 0.02) * total
    return sum(gains[-2:]) <= 0.025 * total or len(gains) >= _MOST_STEPS_AHEAD

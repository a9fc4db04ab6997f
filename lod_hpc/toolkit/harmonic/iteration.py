"""The error of a time-harmonic solution against the fine one, and an iteration that removes it.

For the residual r, the correction z is A⁻¹r outside the space, plus the Galerkin solution for what
then remains of r. The first part holds the local error, and the second the error in the phase of
the waves that it causes everywhere else. Where the space resolves ω², z is close to the error.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lod_hpc.fine.answer import Estimate
from lod_hpc.support.arrays import Complexes, Floats
from lod_hpc.toolkit.harmonic.bases import HarmonicBasis
from lod_hpc.toolkit.harmonic.columns import Columns, by_parts
from lod_hpc.toolkit.harmonic.forms import HarmonicForms

DIRECTIONS = 8  # the earlier ones that are kept
_MOST_STEPS, _PATIENCE = 80, 10
_INNER_SHARE = 0.1  # of the local error, from which the degree is to blame and not the oversampling


class Outcome(NamedTuple):
    """The `estimate` in the norm of a + ω² mass, the `worst` of that and the one in L²(ρ)."""

    estimate: Estimate
    worst: float
    steps: int


class Iteration:
    """Works on a local array whose columns have these `frequencies`. All methods are collective.

    `solve` gives Z⁻¹ in the basis for the same columns.
    """

    def __init__(
        self,
        forms: HarmonicForms,
        basis: HarmonicBasis,
        frequencies: Floats,
        solve: Callable[[Complexes], Complexes],
    ) -> None:
        self._forms, self._basis, self._frequencies, self._solve = forms, basis, frequencies, solve
        self._grid, self._ranks = forms.domain.grid, forms.domain.ranks

    def run(self, functions: Complexes, loads: Floats, goal: float) -> list[Outcome]:
        """Improve the Galerkin solutions `functions` in place until their errors are below `goal`.

        Each step goes along a correction, made conjugate to the earlier ones. A column that stalls
        is left at its best iterate.
        """
        current, directions = functions, deque[tuple[Complexes, Complexes]](maxlen=DIRECTIONS)
        best: dict[int, Outcome] = {}
        lows, since = np.full(len(self._frequencies), np.inf), np.zeros(len(self._frequencies))
        for step in range(_MOST_STEPS):
            images, sizes = self._forms.apply(current, self._frequencies)
            residuals = np.subtract(loads, images, out=images)
            change, image, outcomes = self._correction(residuals, sizes, step)
            for column, outcome in enumerate(outcomes):
                if not step or outcome.worst < best[column].worst > goal:
                    best[column], functions[:, column] = outcome, current[:, column]
                if outcome.worst < 0.7 * lows[column]:
                    lows[column], since[column] = outcome.worst, step
            is_open = np.array([one.worst > goal for one in best.values()])
            if not (is_open & (step - since < _PATIENCE)).any():
                break
            for earlier, its_image in directions:
                share = self._ratio(earlier, image, its_image)
                change -= share * earlier
                image -= share * its_image
            directions.append((change, image))
            current = current + is_open * self._ratio(change, residuals, image) * change
        return list(best.values())

    def _correction(
        self, residuals: Complexes, sizes: Floats, step: int
    ) -> tuple[Complexes, Complexes, list[Outcome]]:
        """z, Z z, and what they say about functions with these squared `sizes` by element."""
        basis, forms, ranks = self._basis, self._forms, self._ranks
        parts, inner = basis.smooth(residuals.view(float))
        change = parts.view(complex)
        image, local = forms.apply(change, self._frequencies)
        rest = np.subtract(residuals, image, out=image).view(float)
        tested = basis.restrict(Columns.of_local(self._grid, rest)).view(complex)
        change += by_parts(basis.expand, self._solve(tested))
        image, squares = forms.apply(change, self._frequencies)

        # A step that is longer than the correction shows that the error is so too.
        squares *= np.maximum(abs(self._ratio(change, residuals, image)), 1) ** 2
        (_, masses), sizes = ranks.sum(squares.sum(axis=0)), ranks.sum(sizes.sum(axis=0))
        by_element = np.sqrt(ranks.concatenate(squares.sum(axis=1)) / _positive(sizes.sum(axis=0)))
        errors, in_l2 = np.linalg.norm(by_element, axis=0), np.sqrt(masses / _positive(sizes[1]))
        local, outcomes = ranks.sum(local[:, 0].sum(axis=0)), []
        for column, energy in enumerate(inner.reshape(-1, 2).sum(axis=1)):
            lack = "resolution" if energy > _INNER_SHARE * local[column] else "oversampling"
            lack = lack if local[column] and errors[column] > 1e-11 else "round-off"
            estimate = Estimate(float(errors[column]), lack, by_element[:, column])
            worst = np.nan_to_num(np.maximum(errors[column], in_l2[column]), nan=np.inf)
            outcomes.append(Outcome(estimate, float(worst), step))
        return change, image, outcomes

    def _ratio(self, functions: Complexes, first: Complexes, second: Complexes) -> Complexes:
        """(`first`, v) / (`second`, v) for each column v of `functions`, or 0."""
        conjugate = functions.conj()
        products = np.array([np.einsum("ij,ij->j", conjugate, load) for load in (first, second)])
        above, below = by_parts(self._ranks.sum, products)
        return above / np.where(below == 0, np.inf, below)


def _positive(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1)

"""A multiscale solution, and what can be said about its error."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lod_hpc.fine.function import Errors, FineFunction, from_values
from lod_hpc.online import solving as online
from lod_hpc.online.estimator import Iterate
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats

if TYPE_CHECKING:
    from lod_hpc.space import MultiscaleSpace


@dataclass(frozen=True)
class Estimate:
    """The relative energy `error` against the fine solution.

    The squares of `by_element` sum to its square. `limited_by` is "oversampling" where a larger ℓ
    would help most, and "resolution" where a larger p or a smaller H would.
    """

    error: float
    limited_by: str
    by_element: Floats = field(repr=False)


class Solution(FineFunction):
    """The result of `MultiscaleSpace.solve`.

    Attributes:
        space: the space that it was solved in.
        energy: a(u, u).
        boundary_flux: the net outflow through each side. They sum to the sources.
        cg_steps: the steps on the fine problem by which `improved` has changed it.
    """

    def __init__(
        self,
        space: "MultiscaleSpace",
        result: online.Result,
        source: Source,
        conditions: Conditions,
        is_projected: bool,
        cg_steps: int = 0,
    ) -> None:
        offline = space._offline
        super().__init__(offline.domain, _extension(space, result, conditions.dirichlet.offset))
        self.space, self.energy, self.cg_steps = space, float(result.energy), cg_steps
        flows = dict(zip(offline.domain.boundary.sides, result.outflow, strict=True))
        flows |= conditions.outflow
        order = [side for side in offline.domain.mesh.sides if side in flows]
        self.boundary_flux = {side: float(flows[side]) for side in [*order, *flows]}
        self._offline, self._result, self._is_projected = offline, result, is_projected
        self._source, self._conditions = source, conditions
        self._estimate: Estimate | None = None
        self._reference: FineFunction | None = None

    def coefficients(self) -> Floats:
        """The coefficient of each basis function, in the order of the coarse matrix's rows."""
        return self._domain.ranks.concatenate(self._result.coefficients)

    def reference(self) -> FineFunction:
        """The fine solution of the same problem."""
        if self._reference is None:
            values = self.space._solve_fine(self._source, self._conditions)
            self._reference = from_values(self._domain, values, "reference")
        return self._reference

    def errors(self, reference: Any = None) -> Errors:
        """The relative errors against `reference`, by default the fine solution."""
        return super().errors(self.reference() if reference is None else reference)

    def estimate(self) -> Estimate:
        """The error against the fine solution, without solving for that."""
        if self._estimate is None:
            self.improved(np.inf)
        assert self._estimate is not None
        return self._estimate

    def improved(self, tolerance: float, most_steps: int = 100) -> "Solution":
        """This solution after as many of the estimator's steps as bring it below `tolerance`.

        The result is no longer in the multiscale space. Its `estimate` says what was reached.
        """
        with self._offline.profile.phase("estimate"):
            estimator, loads, state = self.space._estimator, self._result.loads, self._state()
            if loads is None or self._is_projected:
                loads = self._true_loads(corrected=False)
            for iterate in estimator.iterates(state, loads, not self._is_projected):
                if not iterate.steps:
                    size = self._fine_energy(state, loads, iterate)
                    resolution = estimator.resolution_error(loads)
                    limit = "resolution" if 2 * resolution >= iterate.total else "oversampling"
                by_element = self._domain.ranks.concatenate(np.sqrt(iterate.energies / size))
                estimate = Estimate(float(np.sqrt(iterate.total / size)), limit, by_element)
                self._estimate = self._estimate or estimate
                # The estimate comes from below, and is within a tenth.
                if estimate.error <= 0.85 * tolerance or iterate.steps >= most_steps:
                    break
            return self._changed(iterate, estimate) if iterate.steps else self

    def _changed(self, iterate: Iterate, estimate: Estimate) -> "Solution":
        old = self._result
        particular = iterate.change + (0 if old.particular is None else old.particular)
        loads = self._true_loads(corrected=True)
        (result,) = online.results(self._offline, old.coefficients[:, None], particular, loads)
        steps = self.cg_steps + iterate.steps
        solution = Solution(self.space, result, self._source, self._conditions, False, steps)
        solution._reference = self._reference
        # Near round-off, CG's recursion claims more than is true: there, estimate afresh.
        solution._estimate = estimate if estimate.error > 1e-7 else None
        return solution

    def _state(self) -> Floats:
        state = self._offline.basis.combine(self._result.weights)
        return state if self._result.particular is None else state + self._result.particular

    def _true_loads(self, corrected: bool) -> online.Loads:
        elements = self._offline.elements
        return online.condense_loads(elements, [self._source], self._conditions, [corrected])

    def _fine_energy(self, state: Floats, loads: online.Loads, error: Iterate) -> float:
        """a(u_h, u_h). With Dirichlet data, the solution is not orthogonal to its error."""
        whole = state + error.error
        inner = loads.missed.sum() + sum((part**2).sum() for part in loads.inner.values())
        energy = self._domain.ranks.sum(np.vdot(whole, self._offline.elements.apply(whole)) + inner)
        return float(energy) if energy > 0 else 1.0


def _extension(
    space: "MultiscaleSpace", result: online.Result, offset: float
) -> Callable[[int], Floats]:
    """The map from an owned element to the solution's nodal values on it."""
    elements, basis = space._offline.elements, space._offline.basis

    def values_on(element: int) -> Floats:
        index = element - elements.domain.owned.start
        state = basis.state(index, result.weights)
        if result.particular is not None:
            state += result.particular[elements.spans[index]]
        inner = result.loads.inner.get(element) if result.loads else None
        return elements[element].interior.extend(state, inner)[:, 0] + offset

    return values_on

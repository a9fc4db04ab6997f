"""Solutions for new controls of the same wells, as combinations of earlier ones."""

from collections.abc import Sequence

import numpy as np

from lod_hpc.fine.answer import Answer, Estimate, Problem, Solve
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats


class Pattern:
    """An `answer` that only wells drive, with the perforations' `rates`."""

    def __init__(self, answer: Answer, rates: Floats) -> None:
        self.answer, self.rates = answer, rates
        self.pressures = [well.pressure for well in answer.wells]
        self.products: Floats | None = None  # a(u, v) with itself and the earlier patterns
        self._values: dict[int, Floats] = {}

    def on(self, element: int) -> Floats:
        """The nodal values."""
        if element not in self._values:
            self._values[element] = self.answer.on(element)
        return self._values[element]


class Superposed(Answer):
    """A combination of patterns. It is solved for in earnest only if its error is asked for."""

    def __init__(
        self,
        domain: Domain,
        problem: Problem,
        patterns: Sequence[Pattern],
        weights: Floats,
        solve: Solve,
    ) -> None:
        self.problem, self._solve, self._solved = problem, solve, list[Answer]()
        self._terms = list(zip(weights.tolist(), patterns, strict=True))
        self.coefficients = weights @ [one.answer.coefficients for one in patterns]
        self.outflow = weights @ [one.answer.outflow for one in patterns]
        products = np.zeros((len(patterns), len(patterns)))
        for index, pattern in enumerate(patterns):
            if pattern.products is None:
                sums = np.zeros(index + 1)
                with domain.ranks.together():
                    for element in domain.owned:
                        forces = domain.forces(element, pattern.on(element))
                        sums += [other.on(element) @ forces for other in patterns[: index + 1]]
                pattern.products = domain.ranks.sum(sums)
            products[index, : index + 1] = products[: index + 1, index] = pattern.products
        self.energy = float(weights @ products @ weights)

    def on(self, element: int) -> Floats:
        datum = self.problem.conditions.dirichlet.offset
        return np.sum([weight * one.on(element) for weight, one in self._terms], axis=0) + datum

    def estimate(self) -> Estimate:
        return self._whole().estimate()

    def improved(self, tolerance: float, most_steps: int) -> Answer:
        return self._whole().improved(tolerance, most_steps)

    def _whole(self) -> Answer:
        self._solved = self._solved or self._solve([self.problem])
        return self._solved[0]

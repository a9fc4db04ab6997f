"""Solving with wells whose rates, or whose split among the layers, depend on the solution.

The means at the perforations are ū + G δq after a change δq of their rates, and the bores need
p = ū + R q. That small system is solved in a subspace of changes, which grows by the residuals.
Each direction costs one solve for its response G δq, and serves all later controls.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lod_hpc.errors import InputError, SolverError
from lod_hpc.fine.answer import Answer, Estimate, Problem, Solve
from lod_hpc.flow.patterns import Pattern, Superposed
from lod_hpc.geometry.well import Well
from lod_hpc.problem.bores import Bores, WellResult, placement
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats

# By how much the bores' pressures may be missed, relative to the drawdown.
_EXACT, _MANY_LAYERS, _FEW = 1e-9, 1e-5, 48
_MOST_ROUNDS, _BATCH = 12, 8
_NO_RATE = 1e-7  # the total rate that round-off may leave in a change of unit size
_BEFORE_PATTERNS = 2  # solves, after which more are likely and one pattern for each well pays


class WellSolver:
    """Solves problems with bores by `solve`, and keeps the responses of the last wells."""

    def __init__(self, domain: Domain, solve: Solve, counts: dict[str, int]) -> None:
        self._domain, self._solve, self._counts = domain, solve, counts
        self._last: dict[tuple[Well, ...], _Responses] = {}

    def solve(self, problems: Sequence[Problem]) -> list[Answer]:
        """The answers to problems that share their conditions and their wells. Collective."""
        if not (wells := problems[0].bores):
            return self._solve(problems)
        if (key := placement(wells)) not in self._last:
            self._last = {key: _Responses(self._domain, Bores(self._domain, wells), self._counted)}
        return [self._last[key].answer(problem) for problem in problems]

    def _counted(self, problems: Sequence[Problem]) -> list[Answer]:
        self._counts["well_solves"] += len(problems)
        return self._solve(problems)


def refuse_derivatives(problem: Problem) -> None:
    """The resistance of a bore depends on A, which the adjoint solves do not know."""
    if problem.bores:
        raise InputError("a solve with a Well has no derivatives. Give a point and a rate instead.")


@dataclass(eq=False)
class WellAnswer(Answer):
    """The answer `fixed` for the perforations' `rates`, raised by the `level` that a well sets."""

    responses: "_Responses"
    fixed: Answer
    rates: Floats
    level: float
    wells: tuple[WellResult, ...] = ()

    def __post_init__(self) -> None:
        fixed = self.fixed
        self.problem, self.coefficients, self.steps = fixed.problem, fixed.coefficients, fixed.steps
        self.energy, self.outflow = fixed.energy, fixed.outflow

    def on(self, element: int) -> Floats:
        return self.fixed.on(element) + self.level

    def estimate(self) -> Estimate:
        return self.fixed.estimate()

    def improved(self, tolerance: float, most_steps: int) -> Answer:
        if (better := self.fixed.improved(tolerance, most_steps)) is self.fixed:
            return self
        return self.responses.settle(better, self.rates, (tolerance, most_steps))


class _Responses:
    """Orthonormal `_changes` δq as columns, their responses G δq, and earlier solutions."""

    def __init__(self, domain: Domain, bores: Bores, solve: Solve) -> None:
        self._domain, self._bores, self._solve = domain, bores, solve
        self._roots = np.sqrt(bores.conductances)
        self._splits = bores.members * bores.conductances  # rates in proportion to k L, by well
        self._splits /= self._splits.sum(axis=1, keepdims=True)
        self._changes = self._responses = np.empty((len(bores.owners), 0))
        self._accuracy = _EXACT if len(bores.owners) <= _FEW else _MANY_LAYERS
        self._patterns: list[Pattern] = []
        self._repeats = 0

    def answer(self, problem: Problem) -> Answer:
        domain, wells, conditions = self._domain, problem.bores, problem.conditions.without_bores
        totals = np.array([well.rate or 0.0 for well in wells])
        loads = [*problem.source.loads.values(), *conditions.loads.values()]
        if domain.is_singular and (held := [i for i, w in enumerate(wells) if w.rate is None]):
            totals[held[0]] = -totals.sum() - domain.ranks.sum(sum(load.sum() for load in loads))
        rates, given = totals @ self._splits, conditions.dirichlet.by_side
        has_data = domain.terms or given is None or given.any() or any(a.any() for a in loads)
        # Rates that do not cancel in a closed reservoir go to the solver, which refuses them.
        has_data = has_data or (
            domain.is_singular and abs(totals.sum()) > 1e-12 * abs(totals).max()
        )
        if not domain.ranks.max(bool(has_data)) and len(wells) > domain.is_singular:
            self._repeats += 1
            if self._repeats > _BEFORE_PATTERNS:
                return self._superposed(problem)
        return self.settle(self._with_rates(problem, rates), rates)

    def settle(
        self, answer: Answer, rates: Floats, improvement: tuple[float, int] | None = None
    ) -> WellAnswer:
        """From the `answer` for some rates that meet the controls, until the bores agree."""
        wells = answer.problem.bores
        accuracy = max(10 * self._accuracy, 0.1 * improvement[0] if improvement else 0)
        for _ in range(_MOST_ROUNDS):
            means = self._bores.means(answer.on)
            misfit, pressures, level = self._misfit(wells, means, rates)
            if self._norm(misfit) <= accuracy * self._size(means, rates):
                results = self._bores.results(rates, pressures)
                return WellAnswer(self, answer, rates, level, results)
            rates = rates + self._change(wells, means, rates)[0]
            answer = self._with_rates(answer.problem, rates)
            answer = answer.improved(*improvement) if improvement else answer
        raise SolverError(
            "the wells' rates do not converge. Use --method fine, or lower the contrast."
        )

    def _superposed(self, problem: Problem) -> Answer:
        """With no other data, a solution is a combination of those for unit rates of the wells."""
        wells, datum = problem.bores, problem.conditions.dirichlet.offset
        units = np.eye(len(wells))
        units = units[1:] - units[0] if self._domain.is_singular else units
        for totals in units[len(self._patterns) :]:
            unit = tuple(
                replace(w, rate=q, pressure=None) for w, q in zip(wells, totals, strict=True)
            )
            rates, exact = (
                totals @ self._splits,
                Problem(problem.source, Conditions(self._domain), bores=unit),
            )
            self._patterns.append(
                Pattern(found := self.settle(self._with_rates(exact, rates), rates), found.rates)
            )
        is_held = np.array([well.rate is None for well in wells])
        given = [
            well.pressure - datum if well.pressure is not None else well.rate for well in wells
        ]
        pressures = np.transpose([pattern.pressures for pattern in self._patterns])
        matrix = np.where(is_held[:, None], pressures, units.T)
        if self._domain.is_singular:  # the level, or else the first rate's excess, which is zero
            matrix = np.column_stack([matrix, is_held if is_held.any() else np.eye(len(wells))[0]])
        weights, level = np.split(np.linalg.solve(matrix, np.array(given, float)), [len(units)])
        shift = float(level.sum() * is_held.any())
        rates = weights @ [pattern.rates for pattern in self._patterns]
        fixed = Superposed(
            self._domain, self._rated(problem, rates), self._patterns, weights, self._solve
        )
        results = self._bores.results(rates, pressures @ weights + datum + shift)
        return WellAnswer(self, fixed, rates, shift, results)

    def _rated(self, problem: Problem, rates: Floats) -> Problem:
        return replace(
            problem, conditions=problem.conditions.with_bores(self._bores.cell_rates(rates))
        )

    def _with_rates(self, problem: Problem, rates: Floats) -> Answer:
        return self._solve([self._rated(problem, rates)])[0]

    def _misfit(
        self, wells: Sequence[Well], means: Floats, rates: Floats
    ) -> tuple[Floats, Floats, float]:
        """p − ū − R q at each perforation, with the best p for wells under rate control.

        Also those pressures, and the level that is added to ū if no side decides it.
        """
        bores, is_held = self._bores, np.array([well.rate is None for well in wells])
        seen, given = means + bores.resistance @ rates, np.array([w.pressure or 0.0 for w in wells])
        pressures, level = self._splits @ seen, 0.0
        if self._domain.is_singular and is_held.any():
            level = np.average(
                given - pressures, weights=is_held * (bores.members @ bores.conductances)
            )
        pressures = np.where(is_held, given, pressures + level)
        return pressures[bores.owners] - level - seen, pressures, float(level)

    def _change(self, wells: Sequence[Well], means: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """The δq that keeps the given rates and removes the misfit, and its response."""
        is_rated = [well.rate is not None for well in wells]
        bores, given = self._bores, self._bores.members[is_rated]
        first = self._misfit(wells, means, rates)[0]
        while True:
            sums = given @ self._changes / np.sqrt(given @ bores.conductances)[:, None]
            _, sizes, directions = np.linalg.svd(sums)
            free = directions[np.count_nonzero(sizes > _NO_RATE) :].T
            changes, responses = self._changes @ free, self._responses @ free
            matrix = changes.T @ (responses + bores.resistance @ changes)
            if np.linalg.eigvalsh(matrix + matrix.T).min(initial=1) <= 0:
                raise InputError(
                    "a well's bore, widened by a negative skin, reaches a Dirichlet side or "
                    "another well. Check the units of the radii, and the skins."
                )
            weights = np.linalg.solve(matrix, changes.T @ first)
            change, response = changes @ weights, responses @ weights
            misfit = self._misfit(wells, means + response, rates + change)[0]
            size = self._size(means + response, rates + change)
            # For a given rate it has the mean zero, but for round-off in large pressures.
            misfit -= given.T @ (self._splits[is_rated] @ misfit)
            if self._norm(misfit) <= self._accuracy * size or not self._grow(misfit, size):
                return change, response

    def _grow(self, misfit: Floats, size: float) -> bool:
        """Add each well's part of k L × `misfit`, as far as that is new. Collective."""
        domain, bores, count = self._domain, self._bores, self._changes.shape[1]
        for member in bores.members:
            if self._norm(member * misfit) <= 0.01 * self._accuracy * size:
                continue
            change = member * bores.conductances * misfit
            change /= np.linalg.norm(change / self._roots)
            if domain.is_singular:  # where only rates that cancel have a response
                change -= change.sum() * bores.conductances / bores.conductances.sum()
            for _ in range(2):
                change -= self._changes @ (self._changes.T @ (change / bores.conductances))
            if (length := np.linalg.norm(change / self._roots)) > 1e-8:
                self._changes = np.column_stack([self._changes, change / length])
        conditions = Conditions(domain)
        for first in range(count, self._changes.shape[1], _BATCH):
            changes = self._changes.T[first : first + _BATCH]
            problems = [
                Problem(Source(domain.grid, bores.loads(c)), conditions, True) for c in changes
            ]
            found = [bores.means(answer.on) for answer in self._solve(problems)]
            self._responses = np.column_stack([self._responses, *found])
        return self._changes.shape[1] > count

    def _norm(self, pressures: Floats) -> float:
        return float(np.linalg.norm(self._roots * pressures))

    def _size(self, means: Floats, rates: Floats) -> float:
        """That of the drawdowns, or of what round-off in the pressures leaves of them."""
        return float(np.linalg.norm(rates / self._roots)) + 1e-4 * self._norm(means)

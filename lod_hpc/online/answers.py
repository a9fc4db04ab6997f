"""Multiscale solutions, their estimated errors, and their improvement by CG on the fine problem.

A solution is held by its condensed states. Where round-off in the matrices S_K may matter, it is
held by its nodal values instead, whose residual can be computed without any matrix. The same goes
where the S_K have a floor for zeros of A: that residual is the true A's.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import final

import numpy as np

from lod_hpc.errors import LodWarning, SolverError
from lod_hpc.fine.answer import Answer, Estimate, Problem
from lod_hpc.fine.refinement import FROM_BELOW, Refinable
from lod_hpc.offline.model import CoarseModel
from lod_hpc.offline.plan import Plan
from lod_hpc.online.estimator import Estimator, Iterate
from lod_hpc.online.loads import Loads, condense_loads
from lod_hpc.parallel.memory import spare
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats

_EXACT = 1e-11  # an error below this is round-off at any contrast
_HIGHEST_CONTRAST = 2e15  # from here on a poor conductor is lost in the last bit of a good one
_CURE = "Use --method fine, lower the contrast with a floor, or give a sealed phase the value 0."


@dataclass(eq=False)
class CondensedAnswer(Answer):
    """A combination of the basis with `weights`, plus the local state `particular`.

    `state` is their sum. A purely coarse solve leaves it out, and forms it where it is asked for.
    """

    estimator: Estimator
    problem: Problem
    coefficients: Floats
    weights: Floats
    energy: float
    outflow: Floats
    particular: Floats | None = None
    state: Floats | None = None
    loads: Loads | None = None
    steps: int = 0
    _estimate: Estimate | None = None

    @classmethod
    def batch(
        cls,
        estimator: Estimator,
        problems: Sequence[Problem],
        coefficients: Floats,
        particular: Floats | None,
        loads: Loads,
    ) -> list["CondensedAnswer"]:
        """An answer for each column, with its energy and its flows. Collective."""
        model = estimator.model
        elements, basis, weights = model.elements, model.basis, model.basis.weights(coefficients)
        with elements.ranks.together():
            states = basis.combine(weights) + (0 if particular is None else particular)
            forces = elements.apply(states)
        energies = elements.ranks.sum((states * forces).sum(axis=0) + loads.inner_energy)
        outflow = _outflow(model, loads.states - forces, loads.states)
        return [
            cls(
                estimator,
                problem,
                coefficients[:, k],
                weights[:, [k]],
                float(energies[k]),
                outflow[:, k],
                None if particular is None else particular[:, [k]],
                states[:, [k]],
                loads.column(k),
            )
            for k, problem in enumerate(problems)
        ]

    def on(self, element: int) -> Floats:
        elements, basis = self.estimator.model.elements, self.estimator.model.basis
        index = element - elements.owned.start
        if self.state is None:
            state = basis.state(index, self.weights)
        else:
            state = self.state[elements.spans[index]]
        inner = self.loads.inner.get(element) if self.loads else None
        values = elements[element].interior.extend(state, inner)[:, 0]
        return values + self.problem.conditions.dirichlet.offset

    def checked(self) -> Answer:
        """This answer, or the same with its numbers computed again if the S_K may spoil them."""
        domain = self.estimator.model.plan.domain
        if not np.isfinite(self.energy):
            raise SolverError(f"the solution overflows in double precision. {_CURE}")
        if domain.round_off < 1e-3 and not domain.has_zeros:
            return self
        low, high = domain.extremes
        is_hopeless = high > _HIGHEST_CONTRAST * low
        if not is_hopeless and self._leaks_less_than(1e-4 * self.energy):
            return self.nodal if domain.has_zeros else self
        nodal = self.nodal
        if is_hopeless or abs(nodal.energy - self.energy) > 1e-3 * nodal.energy:
            is_weakly_held = bool(domain.terms) and not domain.boundary.sides
            weak = ", with so weak a reaction or Robin side" * is_weakly_held
            warnings.warn(
                f"at a contrast of {high / low:.1g}{weak}, round-off can change this solution. "
                f"Ask for an estimate or a tolerance, which account for it. {_CURE}",
                LodWarning,
                stacklevel=2,
            )
        return nodal

    def estimate(self) -> Estimate:
        if not self.is_in_doubt:
            return self.plain_estimate()
        elements = self.estimator.model.elements  # whose factors are now needed three times
        elements.budget.bytes = max(elements.budget.bytes, spare(elements.ranks))
        return self.nodal.estimate()

    def plain_estimate(self) -> Estimate:
        """The estimate that takes the matrices S_K for exact. Collective."""
        if self._estimate is None:
            self._iterated(np.inf, 0)
        assert self._estimate is not None
        return self._estimate

    def improved(self, tolerance: float, most_steps: int) -> Answer:
        better = self._iterated(tolerance, most_steps)
        if not better.is_in_doubt:
            return better
        return better.nodal.improved(tolerance, most_steps - (better.steps - self.steps))

    @property
    def is_in_doubt(self) -> bool:
        """Whether CG's recursion may claim more than is true."""
        round_off = self.estimator.model.plan.domain.round_off
        return not self.plain_estimate().error > max(10 * round_off, 1e-7)

    @cached_property
    def nodal(self) -> "NodalAnswer":
        """The same answer by its nodal values. Collective."""
        elements = self.estimator.model.elements
        with elements.ranks.together():
            values = {element: self.on(element) for element in elements.owned}
        return NodalAnswer(self.estimator, self, values, self.steps)

    @property
    def _state(self) -> Floats:
        basis = self.estimator.model.basis
        return basis.combine(self.weights) if self.state is None else self.state

    def _leaks_less_than(self, energy: float) -> bool:
        """A purely coarse solve avoids forming its state if it can. Collective."""
        if self.state is None and self.estimator.leakage_bound(self.weights) <= energy:
            return True
        return self.estimator.leakage(self._state) <= energy

    def _iterated(self, tolerance: float, most_steps: int) -> "CondensedAnswer":
        estimator, loads, state = self.estimator, self.loads, self._state
        elements = estimator.model.elements
        if loads is None or self.problem.projected:
            loads = self._true_loads(corrected=False)
        residual = loads.states - elements.apply(state)
        for iterate in estimator.iterates(residual, loads.missed, not self.problem.projected):
            if not iterate.steps:
                # a(u_h, u_h). With Dirichlet data, the solution is not orthogonal to its error.
                whole = state + iterate.error
                size = np.vdot(whole, elements.apply(whole)) + loads.missed.sum()
                size = elements.ranks.sum(size + np.sum(loads.inner_energy))
                resolution = estimator.resolution_error(loads)
                limit = _limit(estimator.model.plan, resolution, iterate.total)
                self._estimate = self._estimate or _estimate_of(estimator, iterate, size, limit)
            error = np.sqrt(iterate.total / size) if size > 0 else 0.0
            if not error > max(FROM_BELOW * tolerance, 1e-13) or iterate.steps >= most_steps:
                break
        if not iterate.steps:
            return self
        particular = iterate.change + (0 if self.particular is None else self.particular)
        problem, loads = replace(self.problem, projected=False), self._true_loads(corrected=True)
        (better,) = self.batch(estimator, [problem], self.coefficients[:, None], particular, loads)
        estimate = _estimate_of(estimator, iterate, size, limit)
        return replace(better, steps=self.steps + iterate.steps, _estimate=estimate)

    def _true_loads(self, corrected: bool) -> Loads:
        source, conditions = self.problem.source, self.problem.conditions
        model = self.estimator.model
        if corrected or model.plan.scheme.has_correctors:
            return condense_loads(model.elements, [source], conditions, [corrected])
        return condense_loads(model.elements, [source], conditions, [True]).uncorrected()


@final
class NodalAnswer(Refinable, Answer):
    """Nodal `values` that began as `origin`. It improves by iterative refinement."""

    def __init__(
        self, estimator: Estimator, origin: CondensedAnswer, values: dict[int, Floats], steps: int
    ) -> None:
        self.problem, self.coefficients, self.steps = origin.problem, origin.coefficients, steps
        self._estimator, self._origin, self._values = estimator, origin, values
        model, loads = estimator.model, self.problem.source.loads
        self._level = self.problem.conditions.level
        domain, residuals, energy = model.plan.domain, {}, 0.0
        if domain.has_zeros and domain.is_singular:
            mean = domain.mean(values.__getitem__)
            self._values = {element: nodal - mean for element, nodal in values.items()}
        with domain.ranks.together():
            for element, nodal in values.items():
                operator = domain.operator(element)
                forces = operator.apply(nodal - self._level)
                residuals[element] = loads[element] - forces
                energy += operator.energy(nodal - self._level, forces)
        residual = Source(domain.grid, residuals)
        conditions, size = self.problem.conditions, self.problem.source.integrals()[1]
        self._residual = condense_loads(model.elements, [residual], conditions, [True], size)
        self.energy = float(domain.ranks.sum(energy))
        self.outflow = _outflow(model, self._residual.states, self._residual.states)[:, 0]

    def on(self, element: int) -> Floats:
        return self._values[element]

    def estimate(self) -> Estimate:
        estimate = self._estimate
        return replace(estimate, limited_by="round-off") if self.has_stagnated else estimate

    @property
    def error(self) -> float:
        return self._estimate.error

    @cached_property
    def _estimate(self) -> Estimate:
        """The steps see the matrices S_K. Their error function is measured without them."""
        domain, iterate = self._estimator.model.plan.domain, next(self._iterates())
        squares = np.zeros(2)
        for element, error in self._extended(iterate.error).items():
            squares += (
                domain.energy(element, error),
                domain.energy(element, self.on(element) - self._level + error),
            )
        true, size = domain.ranks.sum(squares)
        agreement = true / iterate.total if true > 0 and iterate.total > 0 else 1.0
        # By Cauchy and Schwarz, r(e)² / a(e, e) is a lower bound whatever e is.
        estimate = _estimate_of(self._estimator, iterate, size * min(agreement, 1), "round-off")
        low, high = domain.extremes
        is_sound = 0.8 < agreement < 1.25 or estimate.error < _EXACT
        plain = self._origin.plain_estimate()
        is_limited = estimate.error > _EXACT and (
            self.steps > 0 or estimate.error < 1.5 * plain.error
        )
        return replace(
            estimate,
            limited_by=plain.limited_by if is_limited else "round-off",
            is_reliable=bool(is_sound and high <= _HIGHEST_CONTRAST * low),
        )

    def refined(self, tolerance: float, most_steps: int) -> "NodalAnswer":
        """One round: solve for the error as far as is needed, or as the matrices can be trusted."""
        gain = max(0.5 * tolerance / self.error, 1e-5)
        for iterate in self._iterates():
            if not iterate.steps:
                goal = gain**2 * iterate.total
            elif not iterate.total > goal or iterate.steps >= most_steps:
                break
        values = {
            e: self.on(e) + change
            for e, change in self._extended(iterate.error + iterate.change).items()
        }
        return NodalAnswer(self._estimator, self._origin, values, self.steps + iterate.steps)

    def _iterates(self) -> Iterator[Iterate]:
        owned, inner = self._estimator.model.elements.owned, self._residual.inner
        missed = np.array([[(inner[e] ** 2).sum() if e in inner else 0.0] for e in owned])
        return self._estimator.iterates(self._residual.states, missed.reshape(-1, 1), False)

    def _extended(self, state: Floats) -> dict[int, Floats]:
        """The nodal values of a local state, with the residual's inner parts."""
        elements, inner = self._estimator.model.elements, self._residual.inner
        with elements.ranks.together():
            return {
                number: elements[number].interior.extend(state[span], inner.get(number))[:, 0]
                for number, span in zip(elements.owned, elements.spans, strict=True)
            }


def conserved(model: CoarseModel, outflow: Floats, totals: Floats) -> Floats:
    """The space of p-LOD lacks the constants, so its sides share what their flows miss."""
    if model.plan.scheme.has_constants or model.plan.domain.terms or not len(outflow):
        return outflow
    return outflow + (totals - outflow.sum(axis=0)) / len(outflow)


def _outflow(model: CoarseModel, residuals: Floats, loads: Floats) -> Floats:
    """The residual on a side's lift is the flow through that side. Collective."""
    outflow = model.basis.test(residuals)[1]
    if model.plan.scheme.has_constants:
        return outflow
    return conserved(model, outflow, model.elements.ranks.sum(model.elements.one @ loads))


def _limit(plan: Plan, resolution: float, total: float) -> str:
    """What limits an error of the energy `total`, if V_H leaves about that of `resolution`."""
    if plan.scheme.is_dual:
        return "resolution" if 2 * resolution >= total else "oversampling"
    # The coarse hats resolve far less than V_H, and two layers of correctors outdo them.
    is_localised = plan.scheme.has_correctors and (plan.layers < 2 or not resolution)
    return "oversampling" if is_localised else "resolution"


def _estimate_of(estimator: Estimator, iterate: Iterate, size: float, limit: str) -> Estimate:
    size = size if size > 0 else 1.0
    by_element = estimator.model.elements.ranks.concatenate(np.sqrt(iterate.energies / size))
    return Estimate(float(np.sqrt(iterate.total / size)), limit, by_element)

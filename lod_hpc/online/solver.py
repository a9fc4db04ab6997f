"""The online stage: solutions for a batch of sources under the same conditions.

A solution is a combination of the basis plus a particular part. That
part carries the Dirichlet data, and the response in W to wells, fluxes and rough sources.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from lod_hpc.correctors.patch import Start
from lod_hpc.fine.answer import Answer, Problem
from lod_hpc.fine.operator import FineOperator
from lod_hpc.offline.galerkin import operator_matrix
from lod_hpc.offline.model import CoarseModel
from lod_hpc.offline.patches import correct, make_starts
from lod_hpc.online.answers import CondensedAnswer, conserved
from lod_hpc.online.estimator import Estimator
from lod_hpc.online.loads import Loads, condense_loads, projected_integrals, projected_loads
from lod_hpc.parallel.memory import spare
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile


class MultiscaleSolver:
    """The `Solver` with the multiscale basis."""

    def __init__(self, model: CoarseModel, profile: Profile) -> None:
        self.model, self._profile, self._solves = model, profile, 0
        self._basis, self._elements, self._ranks = model.basis, model.elements, model.elements.ranks
        self._estimator = Estimator(model)

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self._basis.partition.owned), self._basis.size

    def matrix(self, operator: FineOperator) -> PETSc.Mat:
        return operator_matrix(self._basis, operator, self._profile)

    def restrict(self, source: Source) -> Floats:
        states, loads = np.empty((self._elements.state_size, 1)), source.loads
        with self._ranks.together():
            for (number, load), span in zip(loads.items(), self._elements.spans, strict=True):
                states[span] = self._elements[number].interior.condense(load[:, None])[0]
        return self._basis.test(states)[0][:, 0]

    def expand(self, coefficients: Floats) -> ValuesOn:
        return self._basis.expand(coefficients)

    def rows(self, element: int) -> csr_array:
        ((places, states),) = self._basis.states([element])
        local = csr_array(self._elements[element].interior.extend(states.T))
        arrays = (
            local.data,
            self._basis.reach[places].astype(np.int32)[local.indices],
            local.indptr,
        )
        return csr_array(arrays, (local.shape[0], self._basis.size))

    def row_lengths(self) -> list[int]:
        return [len(self._basis.places[index]) for index in range(len(self._elements.owned))]

    def solve(self, problems: Sequence[Problem]) -> list[Answer]:
        elements, conditions = self._elements, problems[0].conditions
        self._solves += 1
        if self._solves == 2:  # so more are likely, and keeping all factors pays
            elements.budget.bytes += spare(self._ranks)
        is_plain = not self.model.plan.scheme.has_correctors
        if problems[0].projected:
            moments = np.stack([np.asarray(p.source.moments) for p in problems], axis=-1)
            by_side = conditions.dirichlet.by_side
            if (
                self._basis.is_dual
                and by_side is not None
                and not by_side.any()
                and not self._ranks.max(len(conditions.loads))
            ):
                return self._solve_coarse(problems, moments)
            loads = projected_loads(elements, moments, conditions)
        else:
            sources, corrected = zip(
                *((p.source, p.corrected or is_plain) for p in problems), strict=True
            )
            loads = condense_loads(elements, sources, conditions, corrected)
        loads = loads.uncorrected() if is_plain else loads

        particular = self._particular(loads, conditions)
        with self._ranks.together():
            remaining = loads.states - (0 if particular is None else elements.apply(particular))
        coefficients = self.model.system.solve(self._basis.test(remaining)[0])
        answers = CondensedAnswer.batch(self._estimator, problems, coefficients, particular, loads)
        return [answer.checked() for answer in answers]

    def _solve_coarse(self, problems: Sequence[Problem], moments: Floats) -> list[Answer]:
        """The basis is dual to the Λ_j, so the loads are the moments, and no element is visited."""
        basis, integrals = self._basis, projected_integrals(self._elements, moments)
        for total, size in integrals.T:
            problems[0].conditions.excess(total, size)
        loads = np.zeros((len(basis.partition.owned), moments.shape[2]))
        loads[basis.firsts[:, None] + np.arange(moments.shape[1])] = moments
        coefficients = self.model.system.solve(loads)
        weights = basis.weights(coefficients)
        sums = [(loads * coefficients).sum(axis=0), integrals[0]]
        energies, totals, *outflow = self._ranks.sum(
            [*sums, *-self._lift_coupling.T @ coefficients]
        )
        flows = conserved(self.model, np.reshape(outflow, (-1, len(totals))), totals)
        return [
            CondensedAnswer(
                self._estimator,
                problem,
                coefficients[:, k],
                weights[:, [k]],
                energies[k],
                flows[:, k],
            ).checked()
            for k, problem in enumerate(problems)
        ]

    def _particular(self, loads: Loads, conditions: Conditions) -> Floats | None:
        """The local states of the particular parts, or None if they vanish."""
        plan, elements, dirichlet = self.model.plan, self._elements, conditions.dirichlet
        count, total = loads.states.shape[1], None
        columns, starts = np.arange(count), {}
        if dirichlet.by_side is None:
            lifts = {e: (np.array([0]), data[None]) for e, data in dirichlet.values().items()}
            found = make_starts(plan, elements, lifts, with_basis=False)
            with self._ranks.together():
                for number, lift in found.items():
                    starts[number] = replace(lift, columns=columns, mixing=np.ones((count, 1)))
        elif dirichlet.by_side.any():
            weights = self._basis.lift_weights(dirichlet.by_side[:, None])
            total = self._basis.combine(weights).repeat(count, axis=1)
        for number, rough in loads.rough.items():
            lift = starts.get(number) or Start(np.zeros((1, len(elements[number].energy))), columns)
            states = lift.states.repeat(count, axis=0)
            starts[number] = Start(states, columns, loads=rough, balance=lift.balance)
        if self._ranks.max(len(starts)):
            total = np.zeros_like(loads.states) if total is None else total
            for number, jump in dirichlet.values().items() if dirichlet.jump else ():
                if number in elements.owned:
                    starts[number] = replace(starts[number], jump=jump)
                    total[elements.spans[number - elements.owned.start]][: len(jump)] += jump[
                        :, None
                    ]
            blocks = correct(plan, elements, starts, Profile(self._profile.shown))
            for block, span in zip(blocks, elements.spans, strict=True):
                total[span][: block.values.shape[1], block.columns] += block.values.T
        return total

    @cached_property
    def _lift_coupling(self) -> Floats:
        """a(basis function, lift) as coarse vectors, one for each Dirichlet side. Collective."""
        with self._ranks.together():
            lifts = self._basis.combine(self._basis.lift_weights(np.eye(self._basis.lifts)))
            forces = self._elements.apply(lifts)
        return self._basis.test(forces)[0]

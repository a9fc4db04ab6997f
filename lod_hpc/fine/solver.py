"""The fine problem itself, from the same element matrices: the judge of a solution."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from lod_hpc.algebra.petsc import LinearSolver, Options
from lod_hpc.fine.answer import Answer, Estimate, Problem
from lod_hpc.fine.operator import FineOperator
from lod_hpc.fine.system import FineSystem
from lod_hpc.parallel.memory import check_more
from lod_hpc.problem.dirichlet import side_lifts
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile


def fine_bytes(domain: Domain) -> float:
    """This rank's share of the fine matrix and its Cholesky factors."""
    nodes = float(domain.grid.numbering.size)
    per_node = [300, 500 + 36 * np.log2(nodes), 2000 + 100 * nodes ** (1 / 3)]
    return nodes * per_node[domain.mesh.dimension - 1] / domain.ranks.size


class FineSolver:
    """The `Solver` with the nodal basis. It factorises, or does as `reference_` options say."""

    def __init__(self, domain: Domain, options: Options, profile: Profile) -> None:
        check_more(fine_bytes(domain), domain.ranks)
        self.domain, self._options, self._profile = domain, options, profile
        self._system = FineSystem(domain)

    @property
    def sizes(self) -> tuple[int, int]:
        return self._system.sizes

    def matrix(self, operator: FineOperator) -> PETSc.Mat:
        return self._system.assemble(operator)

    def restrict(self, source: Source) -> Floats:
        return self._system.restrict(source.loads)

    def expand(self, coefficients: Floats) -> ValuesOn:
        return self._system.expand(coefficients).__getitem__

    def solve(self, problems: Sequence[Problem]) -> list[Answer]:
        return [self._solve(problem) for problem in problems]

    def _solve(self, problem: Problem) -> Answer:
        domain, conditions = self.domain, problem.conditions
        data, excess = conditions.dirichlet.values(), conditions.excess(*problem.source.integrals())
        loads, lifts, residuals = {}, {}, {}
        with domain.ranks.together():
            for element, load in problem.source.loads.items():
                load = (
                    load + conditions.loads.get(element, 0) - excess * domain.space(element).masses
                )
                loads[element] = residuals[element] = load
                lifts[element] = np.zeros(len(load))
                if element in data and data[element].any():
                    lifts[element][: len(data[element])] = data[element]
                    residuals[element] = load - domain.forces(element, lifts[element])
        unknowns = self._linear_solver.solve(self._system.restrict(residuals)[:, None])[:, 0]
        values, offset = self._system.expand(unknowns), conditions.dirichlet.offset
        if not domain.boundary.sides:
            masses = {element: domain.space(element).masses for element in domain.owned}
            sums = sum((np.array([m @ values[e], m.sum()]) for e, m in masses.items()), np.zeros(2))
            offset = -np.divide(*domain.ranks.sum(sums))
        values = {element: values[element] + lifts[element] + offset for element in domain.owned}
        return FineAnswer(domain, problem, unknowns, values, loads)

    @cached_property
    def _linear_solver(self) -> LinearSolver:
        matrix = self.matrix(FineOperator(self.domain, self.domain.stiffness))
        if not self.domain.boundary.sides:
            # A stiffer first entry holds the solution, and carries no force as the loads balance.
            if 0 in self._system.partition.owned:
                matrix.setValue(0, 0, 2 * matrix.getValue(0, 0))
            matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return LinearSolver(matrix, self._options)


class FineAnswer(Answer):
    """The fine solution."""

    def __init__(
        self,
        domain: Domain,
        problem: Problem,
        unknowns: Floats,
        values: dict[int, Floats],
        loads: dict[int, Floats],
    ) -> None:
        self.problem, self.coefficients = problem, unknowns
        self._domain, self._values = domain, values
        lifts, sums = side_lifts(domain, 0), np.zeros(len(domain.boundary.sides) + 1)
        with domain.ranks.together():
            for element, nodal in values.items():
                forces = domain.forces(element, nodal)
                sums[-1] += (nodal - nodal.mean()) @ forces
                if element in lifts:
                    sides, shares = lifts[element]
                    sums[sides] += shares @ (loads[element] - forces)[: shares.shape[1]]
        sums = domain.ranks.sum(sums)
        self.outflow, self.energy = sums[:-1], float(sums[-1])

    def on(self, element: int) -> Floats:
        return self._values[element]

    def estimate(self) -> Estimate:
        bound, size = self._domain.round_off, self._domain.mesh.size
        return Estimate(bound, "round-off", np.full(size, bound / size**0.5))

    def improved(self, tolerance: float, most_steps: int) -> Answer:
        return self

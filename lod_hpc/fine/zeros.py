"""What every method does about a coefficient's zeros before it solves."""

import warnings
from collections.abc import Sequence

import numpy as np

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fine.answer import Answer, Estimate, Problem, Solver
from lod_hpc.fine.operator import FineOperator
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats, join


def check_source(domain: Domain, source: Source, is_projected: bool) -> None:
    """Refuse a source that has nowhere to flow. Collective."""
    if not domain.has_zeros:
        return
    if is_projected:
        raise InputError(
            "a projected load spreads the source to where the coefficient is zero. Leave it out."
        )
    cure = "Leave it out there, by --confine-rhs or space.confined(source), or give --floor."
    domain.check_loads(source.loads, "the source", cure)


def check_form(domain: Domain, form: FineOperator | Source) -> None:
    """Warn of a form that involves nodes on which the basis says nothing. Collective."""
    if not domain.has_zeros or (isinstance(form, FineOperator) and form.is_stiffness):
        return
    floating, loads = domain.floating, form.loads if isinstance(form, Source) else {}

    def involves(element: int) -> bool:
        nodes = floating[element]
        if isinstance(form, Source):
            return bool(loads[element][nodes].any())
        return bool((abs(form.on(element)) @ nodes)[~nodes].any())

    with domain.ranks.together():
        is_involved = any(map(involves, floating))
    if domain.ranks.max(is_involved):
        warnings.warn(
            f"the form acts {domain.dead_end}, and the basis does not represent functions there. "
            "Give those cells a small positive coefficient, or leave them out of the form.",
            LodWarning,
            stacklevel=3,
        )


def answers(domain: Domain, solver: Solver, problems: Sequence[Problem]) -> list[Answer]:
    """Those of the `solver`, but exact ones where nothing flows. Collective."""
    if not domain.has_zeros:
        return solver.solve(problems)
    for problem in problems:
        check_source(domain, problem.source, problem.projected)
    flat = [_flat_answer(domain, problem, solver.sizes[0]) for problem in problems]
    rest = [problem for problem, answer in zip(problems, flat, strict=True) if not answer]
    solved = iter(solver.solve(rest) if rest else [])
    return [answer or next(solved) for answer in flat]


class FlatAnswer(Answer):
    """`values` that are constant in each connected part, as in a sample that does not percolate.

    They have no energy, so no approximation of them could have a small relative error.
    """

    def __init__(
        self, domain: Domain, problem: Problem, values: dict[int, Floats], unknowns: int
    ) -> None:
        self.problem, self.coefficients, self.energy = problem, np.zeros(unknowns), 0.0
        self.outflow = np.zeros(len(domain.boundary.sides))
        self._values, self._elements = values, domain.mesh.size

    def on(self, element: int) -> Floats:
        return self._values[element]

    def estimate(self) -> Estimate:
        return Estimate(0.0, "round-off", np.zeros(self._elements))

    def improved(self, tolerance: float, most_steps: int) -> Answer:
        return self


def _flat_answer(domain: Domain, problem: Problem, unknowns: int) -> FlatAnswer | None:
    """That answer, if there is no load and all that holds a part has one value. Collective."""
    grid, conditions = domain.grid, problem.conditions
    loads = [*problem.source.loads.values(), *conditions.own_loads().values()]
    if conditions.dirichlet.jump or grid.ranks.max(any(load.any() for load in loads)):
        return None
    given, data = conditions.dirichlet.values(), np.zeros(grid.offsets[-1])
    for element, nodal in grid.split(data).items():
        if element in given:
            nodal[: len(given[element])] = given[element]
        if element in conditions.ambient_loads:  # each node that is not fixed gets the mean of G
            masses = domain.operator(element).lumped_masses()
            is_robin = (masses > 0) & ~domain.fixed(element)
            nodal[is_robin] = conditions.ambient_loads[element][is_robin] / masses[is_robin]
    fixed = join([domain.held(element) for element in grid.owned], bool)
    levels = domain.connectivity.totals(data) / domain.connectivity.totals(1.0 * fixed).clip(1)
    spread, size = grid.ranks.max([abs(a).max(initial=0) for a in ((levels - data)[fixed], data)])
    if spread > 1e-11 * size:
        return None
    values = grid.split(levels)
    answer = FlatAnswer(domain, problem, grid.split(levels + conditions.dirichlet.offset), unknowns)
    # The mass terms must be at rest too, which the data at fixed nodes has not shown.
    energy = defect = 0.0
    for element in domain.terms.weights:
        forces = domain.operator(element).lumped_masses() * values[element]
        energy += forces @ values[element]
        defect += abs((forces - conditions.ambient_loads.get(element, 0.0)) @ values[element])
    answer.energy, defect = grid.ranks.sum([energy, defect])
    return answer if defect <= 1e-11 * answer.energy else None

"""A solve as a block on pyadjoint's tape.

The solution satisfies a(m; u, v) = b(v), which is linear in m = (A, c). Each derivative is one more
solve in the same space, with a load that Firedrake assembles. How the basis itself depends on m is
left out. So the result approximates the derivative of the fine problem, as well as the solutions
in it approximate the fine ones.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
from pyadjoint import Block, Tape, stop_annotating

from lod_hpc.discretisation import Discretisation
from lod_hpc.errors import InputError
from lod_hpc.fine.answer import Problem
from lod_hpc.fine.function import FineFunction
from lod_hpc.gradients.inputs import Fixed, Inputs, TapedOperator, Vary
from lod_hpc.gradients.sensitivity import adjoint_problem
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.matching import home
from lod_hpc.problem.sources import Source

Solve = Callable[[Discretisation, Problem], FineFunction]


@dataclass(frozen=True)
class Recording:
    """All that is needed to repeat a solve. Calling it enters the solve's result on the `tape`."""

    tape: Tape
    inputs: Inputs
    operator: TapedOperator
    vary: Vary
    problem: Problem
    solve: Solve

    def __call__(self, result: FineFunction, function: fd.Function) -> None:
        block = SolveBlock(self, result)
        self.tape.add_block(block)
        block.add_output(function.create_block_variable())


class SolveBlock(Block):
    """Its dependencies are the copies of the inputs, and then those that cannot be controls."""

    def __init__(self, recording: Recording, result: FineFunction) -> None:
        super().__init__()
        self._result = result
        self._accurate: fd.Function | None = None
        self._recording, self._grid = recording, recording.problem.source.grid
        copies, self._others = recording.inputs.copies, list(recording.inputs.others)
        self._names, self._fine = list(copies), home(self._grid)
        self._load = copies["source"].dat.data_ro.copy() if "source" in copies else None
        self._others.append(Fixed("the mesh", self._fine.space.mesh()))
        for one in [*copies.values(), *self._others]:
            self.add_dependency(one)

    def __str__(self) -> str:
        return f"lod_hpc.solve({', '.join(self._names)})"

    @stop_annotating()
    def recompute_component(self, inputs: list[Any], *_: Any) -> fd.Function:
        discretisation, problem = self._discretisation(inputs), self._recording.problem
        if self._load is not None:  # by its change, which leaves the recorded solve as it was
            change = inputs[self._names.index("source")].dat.data_ro - self._load
            source = problem.source + Source(self._grid, self._fine.loads(change))
            problem = replace(problem, source=source)
        problem = _moved(problem, discretisation.plan.domain)
        self._result = self._recording.solve(discretisation, problem)
        self._accurate = None
        return self._result.function

    def prepare_evaluate_adj(self, inputs: list[Any], loads: list[Any], _: Any) -> fd.Function:
        self.adj_state = self._solve(inputs, loads[0])
        return self.adj_state

    def evaluate_adj_component(
        self, inputs: list[Any], _: Any, __: Any, index: int, adjoint: fd.Function
    ) -> Any:
        if index >= len(self._names):
            return None
        if self._names[index] == "source":
            return adjoint.copy(deepcopy=True)
        test = {self._names[index]: fd.TestFunction(inputs[index].function_space())}
        return fd.assemble(-_form(test, self._solution, adjoint))

    def evaluate_tlm_component(self, inputs: list[Any], *_: Any) -> fd.Function:
        changes = self._changes
        return self._solve(inputs, self._less_form(changes.get("source"), self._solution))

    def prepare_evaluate_hessian(
        self, inputs: list[Any], second_loads: list[Any], loads: list[Any], _: Any
    ) -> tuple[fd.Function, fd.Function]:
        adjoint = self._solve(inputs, loads[0]) if self.adj_state is None else self.adj_state
        return adjoint, self._solve(inputs, self._less_form(second_loads[0], adjoint))

    def evaluate_hessian_component(
        self, inputs: list[Any], _: Any, __: Any, ___: Any, index: int, ____: Any, prepared: Any
    ) -> Any:
        adjoint, second = prepared
        result = self.evaluate_adj_component(inputs, None, None, index, second)
        change = self.get_outputs()[0].tlm_value
        if isinstance(result, fd.Cofunction) and change is not None:
            test = {self._names[index]: fd.TestFunction(inputs[index].function_space())}
            result -= fd.assemble(_form(test, change, adjoint))
        return result

    @property
    def _solution(self) -> fd.Function:
        """A Function of its own, since the user may overwrite the block's output."""
        if self._accurate is None:
            values = self._result.for_derivatives().on
            self._accurate = FineFunction(self._result.domain, values).function
        return self._accurate

    @property
    def _changes(self) -> dict[str, Any]:
        """The direction in which the tangent linear model moves each input."""
        pairs = zip(self._names, self.get_dependencies(), strict=False)
        return {name: one.tlm_value for name, one in pairs if one.tlm_value is not None}

    def _less_form(self, load: fd.Cofunction | None, function: fd.Function) -> fd.Cofunction:
        """`load` − a(δm; `function`, ·)."""
        total, test = fd.Cofunction(self._fine.space.dual()), fd.TestFunction(self._fine.space)
        if load is not None:
            total.assign(load)
        if changes := {name: one for name, one in self._changes.items() if name != "source"}:
            total -= fd.assemble(_form(changes, function, test))
        return total

    def _solve(self, inputs: list[Any], load: fd.Cofunction) -> fd.Function:
        """With zero boundary data."""
        discretisation = self._discretisation(inputs)
        if (domain := discretisation.plan.domain).has_zeros:
            raise InputError(
                "a solve cannot be differentiated where the coefficient has zeros. Give those "
                "cells a small positive value, or use solution.sensitivity."
            )
        problem = adjoint_problem(domain, Source(self._grid, self._fine.loads(load.dat.data_ro)))
        return self._recording.solve(discretisation, problem).for_derivatives().function

    def _discretisation(self, inputs: list[Any]) -> Discretisation:
        for other in self._others:
            if self._grid.ranks.max(other.varies()):
                raise InputError(
                    f"lod-hpc cannot differentiate or replay a solve with respect to {other.name}. "
                    "A control may enter through a coefficient, a reaction or a source in UFL."
                )
        copies = dict(zip(self._names, inputs, strict=False))
        return self._recording.operator.replayed(copies, self._recording.vary)


def _form(terms: Mapping[str, Any], u: Any, v: Any) -> Any:
    """a(m; u, v) for those of the coefficient and the reaction that are in `terms`."""
    integrand = terms["reaction"] * u * v if "reaction" in terms else 0
    if (a := terms.get("coefficient")) is not None:
        matrix = fd.sym(a) if len(a.ufl_shape) == 2 else fd.diag(a) if a.ufl_shape else a
        integrand += fd.inner(matrix * fd.grad(u), fd.grad(v))
    return integrand * fd.dx


def _moved(problem: Problem, domain: Domain) -> Problem:
    """A problem that was posed for another operator, which may have had no reaction."""
    source, conditions = problem.source, copy(problem.conditions)
    conditions.must_balance = domain.is_singular
    domain.check_loads(conditions.loads, "a well or a flux", "Keep the coefficient positive.")
    if not (domain.terms.has_reaction and (offset := conditions.dirichlet.offset)):
        return replace(problem, conditions=conditions)
    # The solvers compute u − offset, to which the reaction adds the source −c × offset.
    loads = dict(source.loads)
    for element, values in domain.terms.reaction.items():
        space = domain.space(element)
        loads[element] = loads[element] - offset * space.load(values[space.cells])
    return Problem(Source(domain.grid, loads), conditions, True, tolerance=problem.tolerance)

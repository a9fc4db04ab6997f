"""Solving to a tolerance: choose what the user left open, estimate, and finish or raise it.

A step of the estimator's CG gains a factor of 2 to 6 for a small part of the offline time, and
a further layer a factor of 6 for more than all of it. So parameters rise only where CG is slow.
"""

import warnings
from typing import Any

from lod_hpc.errors import InputError, LodWarning, SolverError
from lod_hpc.parallel.memory import TooLarge
from lod_hpc.problem.conditions import Wells
from lod_hpc.problem.dirichlet import BoundaryData
from lod_hpc.problem.sources import SourceData
from lod_hpc.solution import Solution
from lod_hpc.space import MultiscaleSpace

_STEPS_BEFORE_RAISING, _MOST_STEPS = 20, 500


def solve_to_tolerance(
    space: MultiscaleSpace,
    source: SourceData,
    tolerance: float,
    *,
    dirichlet: BoundaryData = None,
    neumann: BoundaryData = None,
    wells: Wells | None = None,
) -> Solution:
    """A solution whose relative energy error against the fine solution is below `tolerance`.

    Give a space with `build=False`: the degree, oversampling and method that it was not given
    are then chosen for the tolerance. `solution.space` is the space that was used in the end.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"the tolerance must lie between 0 and 1, not {tolerance}.")
    with warnings.catch_warnings(action="ignore", category=LodWarning):  # of solutions on the way
        return _solve(_first_space(space, tolerance), source, tolerance, dirichlet, neumann, wells)


def _solve(
    space: MultiscaleSpace,
    source: SourceData,
    tolerance: float,
    dirichlet: BoundaryData,
    neumann: BoundaryData,
    wells: Wells | None,
) -> Solution:
    source = space.check(source, dirichlet=dirichlet, neumann=neumann, wells=wells)
    limit = "the parameters cannot rise further. Loosen the tolerance, or leave more of them open"
    while True:
        early = tolerance if space.method == "fine" else None
        solution = space.solve(
            source, dirichlet=dirichlet, neumann=neumann, wells=wells, tolerance=early
        )
        solution = solution.improved(tolerance, _STEPS_BEFORE_RAISING)
        changes = _raised(space, solution.estimate().limited_by)
        if _meets(solution, tolerance) or solution.cg_steps < _STEPS_BEFORE_RAISING or not changes:
            break
        try:
            space = _successor(space, changes)
        except TooLarge:
            limit = (
                "a larger space does not fit in memory. Loosen the tolerance, or use more machines"
            )
            break
    if not _meets(solution, tolerance):
        solution = solution.improved(tolerance, _MOST_STEPS)
    if not _meets(solution, tolerance):
        if solution.estimate().limited_by == "round-off" or not solution.estimate().is_reliable:
            limit = "round-off allows no more. Loosen the tolerance, or lower the contrast"
        raise SolverError(
            f"the tolerance {tolerance:g} is not met: the error reached is "
            f"{solution.estimate().error:.2e}, with {space.method}, p = {space.degree}, "
            f"ℓ = {space.oversampling} and {solution.cg_steps} CG steps, and {limit}."
        )
    return solution


def _meets(solution: Solution, tolerance: float) -> bool:
    estimate = solution.estimate()
    return estimate.is_reliable and estimate.error <= 0.9 * tolerance


def _first_space(space: MultiscaleSpace, tolerance: float) -> MultiscaleSpace:
    if space.is_built or space.method == "fine":
        return space
    changes: dict[str, Any] = {}
    if "degree" in space.plan.open and space.degree == 2 and tolerance < 1e-4:
        changes["degree"] = 3
    if "oversampling" not in space.plan.open:
        return _successor(space, changes)
    layers = int(space.oversampling)
    if space.parameters["dimension"] < 3:
        layers = 2 if tolerance >= 1e-2 else 3 if tolerance >= 1e-5 else 4
    for fewer in range(layers, 1, -1):
        try:
            return _successor(space, changes | {"oversampling": fewer})
        except TooLarge:
            continue
    return _successor(space, changes | {"oversampling": 1})


def _raised(space: MultiscaleSpace, limited_by: str) -> dict[str, Any]:
    """The change of an open parameter that helps most, if there is any."""
    mesh = space.plan.domain.mesh
    if space.method == "fine" or limited_by == "round-off":
        return {}
    if "method" in space.plan.open and space.method != "adapted" and space.contrast > 10:
        return {"method": "adapted"}
    room = mesh.fewest_cells
    if (
        "degree" in space.plan.open
        and limited_by == "resolution"
        and space.degree < min(room // 4, 4)
    ):
        return {"degree": space.degree + 1}
    if (
        "oversampling" in space.plan.open
        and mesh.patch_sizes(int(space.oversampling)).min() < mesh.size
    ):
        return {"oversampling": int(space.oversampling) + 1}
    return {}


def _successor(space: MultiscaleSpace, changes: dict[str, Any]) -> MultiscaleSpace:
    """The varied space, which inherits what is open and the time spent so far."""
    other = space.vary(**changes, tentative=True)
    for phase, seconds in space.seconds.items():
        other.seconds[phase] += seconds
    return other

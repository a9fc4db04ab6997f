"""Solving to a tolerance: choose what the user left open, estimate, and finish or raise it.

A step of the estimator's CG gains a factor of 2 to 6 for a small part of the offline time, and
a further layer a factor of 6 for more than all of it. So parameters rise only where CG is slow.
"""

import warnings
from contextlib import suppress
from typing import Any

from lod_hpc.applications import sizing
from lod_hpc.errors import LodWarning, SolverError
from lod_hpc.solution import Solution
from lod_hpc.space import MultiscaleSpace
from lod_hpc.toolkit import BoundaryData, SourceData, TooLarge, Wells

_STEPS_BEFORE_RAISING, _MOST_STEPS, _MOST_SPACES = 20, 500, 100


def solve_to_tolerance(
    space: MultiscaleSpace,
    source: SourceData,
    tolerance: float,
    *,
    dirichlet: BoundaryData = None,
    neumann: BoundaryData = None,
    wells: Wells | None = None,
    ambient: BoundaryData = None,
) -> Solution:
    """A solution whose relative energy error against the fine solution is below `tolerance`.

    Give a space with `build=False`: the degree, oversampling and method that it was not given
    are then chosen for the tolerance. `solution.space` is the space that was used in the end.
    """
    sizing.check_tolerance(tolerance)
    data: dict[str, Any] = {"dirichlet": dirichlet, "neumann": neumann}
    data |= {"wells": wells, "ambient": ambient}
    source = space.check(source, **data)

    def run(space: MultiscaleSpace) -> Solution:
        early = None if space.is_multiscale else tolerance
        return space.solve(source, **data, tolerance=early).improved(
            tolerance, _STEPS_BEFORE_RAISING
        )

    def larger(solution: Solution, _: bool) -> MultiscaleSpace | None:
        if _meets(solution, tolerance) or solution.cg_steps < _STEPS_BEFORE_RAISING:
            return None
        changes = _raised(solution.space, solution.estimate().limited_by)
        return sizing.successor(solution.space, **changes) if changes else None

    with warnings.catch_warnings(action="ignore", category=LodWarning):  # of solutions on the way
        first = _first_space(space, tolerance)
        solution, lacks_memory = sizing.enlarge(first, run, larger, _MOST_SPACES)
        if not _meets(solution, tolerance):
            solution = solution.improved(tolerance, _MOST_STEPS)
        if not _meets(solution, tolerance):
            raise _not_met(solution, tolerance, lacks_memory)
    return solution


def _meets(solution: Solution, tolerance: float) -> bool:
    estimate = solution.estimate()
    return estimate.is_reliable and estimate.error <= 0.9 * tolerance


def _first_space(space: MultiscaleSpace, tolerance: float) -> MultiscaleSpace:
    """The space with as many layers as suit the tolerance and fit in memory."""
    if space.is_built or not space.is_multiscale:
        return space
    is_tight = "degree" in space.plan.open and space.degree == 2 and tolerance < 1e-4
    changes = {"degree": 3} if is_tight and not sizing.has_total_degree(space) else {}
    if "oversampling" not in space.plan.open:
        return sizing.successor(space, **changes)
    layers = 1 if sizing.has_total_degree(space) and space.degree == 2 else int(space.oversampling)
    if space.plan.dimension < 3:
        layers = 2 if tolerance >= 1e-2 else 3 if tolerance >= 1e-5 else 4
    for fewer in range(layers, 1, -1):
        with suppress(TooLarge):
            other = sizing.successor(space, **changes, oversampling=fewer)
            other.build()
            return other
    return sizing.successor(space, **changes, oversampling=1)


def _raised(space: MultiscaleSpace, limited_by: str) -> sizing.Changes:
    """The change of an open parameter that helps most, if there is any."""
    if not space.is_multiscale or limited_by == "round-off":
        return {}
    degree = sizing.higher_degree(space) if limited_by == "resolution" else {}
    return sizing.adapted_method(space) or degree or sizing.more_layers(space)


def _not_met(solution: Solution, tolerance: float, lacks_memory: bool) -> SolverError:
    space, estimate = solution.space, solution.estimate()
    limit = "the parameters cannot rise further. Loosen the tolerance, or leave more of them open"
    if estimate.limited_by == "round-off" or not estimate.is_reliable:
        limit = "round-off allows no more. Loosen the tolerance, or lower the contrast"
    elif lacks_memory:
        limit = "a larger space does not fit in memory. Loosen the tolerance, or use more machines"
    return SolverError(
        f"the tolerance {tolerance:g} is not met: the error reached is {estimate.error:.2e}, with "
        f"{space.method}, p = {space.degree}, ℓ = {space.oversampling} and {solution.cg_steps} CG "
        f"steps, and {limit}."
    )

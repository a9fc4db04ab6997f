"""Enlarging a space until a result is good enough: the loop, and the steps that it can take.

A step changes only the parameters that the user left open, and returns a space that is not built.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.space import MultiscaleSpace
from lod_hpc.toolkit import Medium, TooLarge, matrix_size

Result = TypeVar("Result")
Changes = dict[str, Any]  # arguments of `vary`
# Slow modes that raise the coarse matrix beyond this, and beyond the fine factors, do not pay.
_MOST_ENTRIES = 1e7


def enlarge(
    space: MultiscaleSpace,
    run: Callable[[MultiscaleSpace], Result],
    larger: Callable[[Result, bool], MultiscaleSpace | None],
    most_spaces: int,
) -> tuple[Result, bool]:
    """The result of `run` in the last space tried, and whether memory ended the search.

    `larger` gives the next space for a result, or None if that is good enough or nothing would
    help. Its second argument says whether that next space will be the last.
    """
    result = run(space)
    for tried in range(2, most_spaces + 1):
        try:
            if (following := larger(result, tried == most_spaces)) is None:
                break
            result = run(following)
        except TooLarge:
            return result, True
    return result, False


def check_tolerance(tolerance: float | None) -> None:
    """Refuse one that is no relative error."""
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"the tolerance must lie between 0 and 1, not {tolerance}.")


def is_given(space: MultiscaleSpace) -> bool:
    """Whether the user has settled the space, so that only a tolerance may change it."""
    return space.is_built or not space.is_multiscale or not space.plan.open - {"coarse"}


def is_crowded(space: MultiscaleSpace, missing: float) -> bool:
    """Whether the elements had too few inner nodes to take the slow mode `missing`."""
    return space.plan.slow_modes is not None and missing < space.plan.slow_modes.cut / 2


def has_total_degree(space: MultiscaleSpace) -> bool:
    """Whether it has polynomials of total degree on hexahedra, where a higher degree is cheap."""
    return (space.parameters["cell"], space.parameters["polynomials"]) == ("hexahedron", "total")


def more_layers(space: MultiscaleSpace) -> Changes:
    """One more layer of oversampling, unless every patch is the whole domain.

    In 3D, total degree 2 comes first. It halves the localisation error at a far lower cost.
    """
    if space.plan.is_ideal:
        return {}
    if has_total_degree(space) and space.degree < 2 and (changes := higher_degree(space)):
        return changes
    return {"oversampling": space.plan.layers + 1} if "oversampling" in space.plan.open else {}


def higher_degree(space: MultiscaleSpace) -> Changes:
    """The next degree up to 4, as long as an element has four fine cells per edge for each.

    Total degree 2 needs only five.
    """
    cells = space.plan.fewest_cells
    highest = max(min(cells // 4, 4), 2 if has_total_degree(space) and cells >= 5 else 0)
    can_grow = "degree" in space.plan.open and space.degree < highest
    return {"degree": space.degree + 1} if can_grow else {}


def adapted_method(space: MultiscaleSpace) -> Changes:
    """The adapted method, where the contrast is what slows the correctors' decay."""
    helps = "method" in space.plan.open and not space.plan.scheme.is_adapted and space.contrast > 10
    return {"method": "adapted"} if helps else {}


def larger_space(
    space: MultiscaleSpace, medium: Medium, lack: str, cut: float, missing: float
) -> MultiscaleSpace | None:
    """The next space for a `lack` of "oversampling" or of "resolution", if there is one.

    It has the slow modes up to `cut` at least. `missing` is the slowest that this space lacks.
    """
    if lack == "oversampling" and (changes := more_layers(space) | adapted_method(space)):
        return successor(space, **changes)
    if not space.plan.scheme.is_dual:  # which has no room for further moments
        return None
    if is_crowded(space, missing):
        is_open = "method" in space.plan.open
        return on_fine_mesh(space, "more moments than its elements can take") if is_open else None
    slowest = space.operators.slowest_missing_mode(math.inf, medium.density)
    return resolving(space, medium, max(cut, 3 * slowest), **higher_degree(space))


def resolving(
    space: MultiscaleSpace, medium: Medium, cut: float, **changes: Any
) -> MultiscaleSpace:
    """The space with these `changes` and the slow modes up to `cut`.

    Where they are so many that the fine problem is cheaper, an open method becomes "fine".
    """
    other = successor(space, **changes) if changes else space
    if not (other.is_multiscale and other.plan.scheme.is_dual) or cut <= medium.bound(other):
        return other
    # Rounded, so that a checkpoint fits on any number of ranks.
    other = successor(other, resolve=float(f"{cut:.2g}"), density=medium.density)
    entries = matrix_size(other, medium.unknowns(other)).entries
    if "method" in other.plan.open and entries > max(_MOST_ENTRIES, 2 * matrix_size(other).entries):
        fine = other.vary(method="fine", build=False)
        if entries > matrix_size(fine).factor_bytes / 8:
            return on_fine_mesh(other, f"about {medium.unknowns(other):,.0f} unknowns")
    return other


def on_fine_mesh(space: MultiscaleSpace, need: str) -> MultiscaleSpace:
    """The fine method in place of a multiscale space that would have this `need`."""
    warnings.warn(
        f"a multiscale space would need {need} here, so the fine problem is solved instead. "
        "Name a --method to keep to a space.",
        LodWarning,
        stacklevel=2,
    )
    return successor(space, method="fine")


def successor(space: MultiscaleSpace, **changes: Any) -> MultiscaleSpace:
    """The varied space, which inherits what is open and the time spent so far."""
    other = space.vary(**changes, tentative=True, build=False)
    for phase, seconds in space.seconds.items():
        other.seconds[phase] += seconds
    return other

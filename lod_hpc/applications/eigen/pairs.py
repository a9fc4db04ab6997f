"""The lowest eigenpairs of −div(A∇u) = λρu, in a space that is sized for them.

If the elements have no mode below μ that the space misses, each eigenvalue of the ideal method
has λ_H / (1 + λ_H/μ) ≤ λ ≤ λ_H. So none is missing when μ is well above them, and then the
residual r of a mode tells its relative error, r·A⁻¹r / λ.
"""

import warnings
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from lod_hpc.applications import sizing
from lod_hpc.applications.eigen.solver import lowest, solver_footprint
from lod_hpc.applications.eigen.sweeps import Block, Sweeps, eigenvalue_scales
from lod_hpc.applications.pencil import FineForms, Pencil, build, pencil_footprint, quietly, timed
from lod_hpc.errors import InputError, LodWarning, SolverError
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import Data, FineFunction, Footprint, Medium, function_bytes

_DEFAULT_TOLERANCE, _LARGE_ERROR = 1e-3, 0.01
# The slowest missing mode over the highest eigenvalue: what is sought for a mild coefficient and
# for others, and what is still safe.
_MARGIN, _ROUGH_MARGIN, _LEAST_MARGIN = 10.0, 20.0, 3.0
_SPARE = 4  # further modes, which keep those just beyond the last from slowing its improvement
_MOST_SPACES, _MOST_SEARCHES = 8, 20
_MILD = 10.0  # up to this contrast, localisation affects all modes alike
_MOST_MODES = 0.3  # as a share of the fine unknowns


@dataclass(frozen=True)
class Eigenpairs:
    """Ascending eigenvalues, and their modes with ∫ρu² = 1.

    Attributes:
        space: the space that was used in the end.
        estimated_errors: the relative error of each value against the fine problem's.
        sweeps: how often the modes were corrected on the fine mesh, and so left the space.
    """

    values: Floats
    modes: tuple[FineFunction, ...]
    space: MultiscaleSpace
    estimated_errors: Floats | None = None
    sweeps: int = 0
    density: Data = field(default=1.0, repr=False)

    def __repr__(self) -> str:
        return f"Eigenpairs(values={np.array2string(self.values, precision=6, threshold=8)})"

    def reference(self) -> Floats:
        """The same eigenvalues on the fine mesh."""
        with timed(self.space, "reference"):
            fine = self.space.vary(method="fine")
            return eigenpairs(fine, len(self.values), density=self.density, estimate=False).values

    def errors(self, reference: Floats) -> Floats:
        """The relative errors. That of an eigenvalue zero is relative to the last one."""
        return np.abs(self.values - reference) / eigenvalue_scales(
            reference, self.space.is_singular
        )


class _Found(NamedTuple):
    """The pairs in a `space` with some to spare, and the slowest local mode `missing` there."""

    space: MultiscaleSpace
    block: Block
    missing: float


def eigenpairs(
    space: MultiscaleSpace,
    count: int,
    *,
    density: Data = 1.0,
    tolerance: float | None = None,
    estimate: bool = True,
) -> Eigenpairs:
    """The `count` lowest eigenpairs of −div(A∇u) + cu = λρu, with zero boundary data.

    Give a space with `build=False`: it then gets the slow modes that these eigenvalues need. One
    that is built, or whose degree, oversampling and method are all given, is used as it is, with
    a `LodWarning` if it is too small.

    Args:
        density: ρ, in any form that a coefficient takes.
        tolerance: the relative error of the eigenvalues. It is 1e-3 by default if the degree, the
            oversampling and the method are all open.
        estimate: with False, errors are estimated only to meet a `tolerance` that is given.
    """
    _check(space, count, tolerance)
    medium, goal = Medium(space, density), tolerance
    is_free = tolerance is not None or not sizing.is_given(space)
    if is_free and estimate and space.plan.open >= {"degree", "oversampling", "method"}:
        goal = tolerance or _DEFAULT_TOLERANCE
    if not sizing.is_given(space):
        space = _first_space(space, medium, count)
    estimate = estimate or tolerance is not None

    def run(space: MultiscaleSpace) -> _Found:
        build(space, medium, _footprint(space, medium, count))
        if count > space.coarse_dofs:
            raise _too_few(space, count)
        with timed(space, "online"):
            return _in_space(space, medium, count, estimate)

    def larger(found: _Found, _: bool) -> MultiscaleSpace | None:
        space, top, missing = found.space, found.block.values[count - 1], found.missing
        if missing >= _LEAST_MARGIN * top or not space.plan.scheme.is_dual:
            return None
        if sizing.is_crowded(space, missing):
            return sizing.larger_space(space, medium, "resolution", top, missing)
        return _resolving(space, medium, _ROUGH_MARGIN * min(top, 2 * missing))

    (space, block, missing), _ = sizing.enlarge(space, run, larger, _MOST_SPACES if is_free else 1)
    is_resolved = missing >= _LEAST_MARGIN * block.values[count - 1]
    sweeps = Sweeps(FineForms(space, medium.density), count, _shift(space, medium))
    if estimate and is_resolved and space.is_multiscale:
        with timed(space, "estimate"):
            block = _on_fine_mesh(space, sweeps, block, goal)
    for index, mode in enumerate(block.modes):
        mode.name = f"mode_{index + 1}"
    errors = sweeps.relative_errors(block) if estimate else None
    values, modes = block.values[:count], block.modes[:count]
    pairs = Eigenpairs(values, modes, space, errors, block.sweeps, medium.density)
    return _judged(pairs, tolerance, None if is_resolved else missing)


def estimate_memory(space: MultiscaleSpace, count: int, density: Data = 1.0) -> int:
    """About the largest rank's peak bytes in `eigenpairs`, with the modes written."""
    _check(space, count, None)
    medium = Medium(space, density)
    if not sizing.is_given(space):
        space = sizing.resolving(space, medium, _MARGIN * medium.eigenvalue(count + _SPARE))
    needed = space.footprint() + pencil_footprint(space, medium) + _footprint(space, medium, count)
    return int(space.ranks.max(needed.peak))


def _check(space: MultiscaleSpace, count: int, tolerance: float | None) -> None:
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"count must be a whole number from 1 on, not {count!r}.")
    sizing.check_tolerance(tolerance)
    if count > space.fine_dofs:
        raise InputError(f"the fine mesh has no {count} eigenvalues. Ask for fewer.")
    plan = space.plan
    is_counted = space.is_built or not (plan.scheme.is_adapted or "degree" in plan.open)
    if is_counted and count > space.coarse_dofs:
        raise _too_few(space, count)


def _too_few(space: MultiscaleSpace, count: int) -> InputError:
    return InputError(
        f"the space has {space.coarse_dofs} basis functions, so no {count} eigenvalues. "
        "Ask for fewer, or use more coarse elements or a higher degree."
    )


def _footprint(space: MultiscaleSpace, medium: Medium, count: int) -> Footprint:
    modes = Footprint({"the modes": function_bytes(space, count + _SPARE)})
    return modes + solver_footprint(medium.unknowns(space), count + _SPARE, space.ranks)


def _first_space(space: MultiscaleSpace, medium: Medium, count: int) -> MultiscaleSpace:
    """Weyl's law suits a mild coefficient. For others, ask a space without patch problems."""
    top = medium.eigenvalue(count + _SPARE)
    if (
        _MARGIN * top <= medium.bound(space)
        or space.contrast < _MILD
        or not space.plan.scheme.is_dual
    ):
        return sizing.resolving(space, medium, _MARGIN * top)
    cut = _LEAST_MARGIN * 2 * top
    for _ in range(_MOST_SPACES):
        with quietly():
            pilot = _resolving(space, medium, cut, method="adapted", oversampling=0)
        if not pilot.is_multiscale:
            break
        build(pilot, medium, _footprint(pilot, medium, count))
        with timed(pilot, "offline"), Pencil(pilot, medium.density) as pencil:
            top = lowest(pencil, min(count, pencil.size), _shift(pilot, medium))[0][-1]
        space.seconds["offline"] = pilot.seconds["offline"]
        if top < cut:
            break
        cut = min(_LEAST_MARGIN * top, 5 * cut)
    return _resolving(space, medium, _ROUGH_MARGIN * min(top, cut))


def _resolving(
    space: MultiscaleSpace, medium: Medium, cut: float, **changes: Any
) -> MultiscaleSpace:
    """A large reaction lifts the whole spectrum, so that most fine modes count as slow."""
    is_lifted = space.parameters.get("has_reaction") and "method" in space.plan.open
    if is_lifted and medium.modes_below(cut) > _MOST_MODES * space.fine_dofs:
        return sizing.on_fine_mesh(space, "a large share of the fine unknowns")
    return sizing.resolving(space, medium, cut, **changes)


def _shift(space: MultiscaleSpace, medium: Medium) -> float:
    """Where the first eigenvalue is zero, this is of the second's size."""
    return medium.eigenvalue(0.3) if space.is_singular else 0.0


def _in_space(space: MultiscaleSpace, medium: Medium, count: int, estimate: bool) -> _Found:
    with Pencil(space, medium.density) as pencil:
        if count > pencil.size:
            raise InputError(f"the fine mesh has no {count} eigenvalues. Ask for fewer.")
        values, vectors = lowest(pencil, min(count + _SPARE, pencil.size), _shift(space, medium))
        # A sign that is the same on any number of ranks, and positive for the first mode.
        probe = pencil.restrict(pencil.mass @ space.interpolate(_slanted))
        vectors *= np.where(pencil.dot(probe, vectors) < 0, -1, 1)
        modes = tuple(pencil.expand(vector) for vector in vectors.T)
        errors, missing = np.zeros(len(values)), np.inf
        if not pencil.is_fine:
            limit = max(_LEAST_MARGIN * values[count - 1], 0.0)
            missing = space.operators.slowest_missing_mode(limit, medium.density)
        if estimate and not pencil.is_fine:
            errors = space.operators.residual_energies(pencil.mass, vectors, values)
        if estimate and space.plan.round_off > 1e-8:
            # The matrices may be spoilt. The energy of a mode is computed without them.
            errors += np.abs([mode.norms().energy ** 2 for mode in modes] - values)
    return _Found(space, Block(values, modes, errors), missing)


def _slanted(*coordinates: Floats) -> Floats:
    return 1 + 0.3 * np.cos(sum((7 - 2 * axis) * x for axis, x in enumerate(coordinates)))


def _on_fine_mesh(
    space: MultiscaleSpace, sweeps: Sweeps, block: Block, goal: float | None
) -> Block:
    """Bring the errors below any `goal`, and add the modes that localisation has hidden."""
    may_hide = space.contrast >= _MILD and not space.plan.is_ideal
    for _ in range(_MOST_SEARCHES):
        block = sweeps.improved(block, goal) if goal else block
        more = may_hide and sweeps.with_overlooked(block, 0.3 * (goal or _DEFAULT_TOLERANCE))
        if not more:
            break
        block, goal = more, goal or _DEFAULT_TOLERANCE
    return block


def _judged(pairs: Eigenpairs, tolerance: float | None, missing: float | None) -> Eigenpairs:
    """The pairs, unless they miss the tolerance. `missing` is a mode too slow to be left out."""
    worst = 0.0 if pairs.estimated_errors is None else pairs.estimated_errors.max()
    if missing is not None:
        cure = "Give a --tolerance, or leave the space to lod-hpc"
        if pairs.space.plan.slow_modes:
            cure = "Use --method fine, or more fine cells in each element"
        cause = (
            f"the space cannot resolve eigenvalues up to {pairs.values[-1]:.4g}, as it lacks a "
            f"local mode at {missing:.4g}: some may be missing, which no estimate shows. {cure}."
        )
        if tolerance is not None:
            raise SolverError(f"the tolerance {tolerance:g} is not met: {cause}")
        warnings.warn(cause, LodWarning, stacklevel=3)
    elif tolerance is not None and not worst <= tolerance:
        raise SolverError(
            f"the tolerance {tolerance:g} is not met: the error reached is {worst:.2e}, and "
            "round-off or the space allows no more. Loosen the tolerance, or lower the contrast."
        )
    elif tolerance is None and not worst <= _LARGE_ERROR:
        cure = "Give a --tolerance"
        if pairs.space.plan.round_off > 1:
            cure = "Round-off may be the cause: lower the coefficient's contrast with a floor"
        message = f"the estimated error of the eigenvalues reaches {worst:.0%}. {cure}."
        warnings.warn(message, LodWarning, stacklevel=3)
    return pairs

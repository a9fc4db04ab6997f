"""The effective conductivity of a sample, along each axis or as a tensor, between two bounds.

For each axis i a potential u_i falls by 1 over the length L_i. Then K_ij = a(u_i, u_j) L_i L_j / V.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import overload

import numpy as np
from scipy.linalg import orth

from lod_hpc.applications.tolerance import solve_to_tolerance
from lod_hpc.applications.upscaling.blocks import Blocks, upscale_blocks
from lod_hpc.applications.upscaling.results import Bound, Effective, plain, principal_of
from lod_hpc.errors import InputError
from lod_hpc.solution import Solution
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats, Integers
from lod_hpc.support.choices import AXES
from lod_hpc.toolkit import Data, Footprint, Sample, share_at_contacts
from lod_hpc.toolkit.blocks import Counts
from lod_hpc.toolkit.joining import with_sides_joined

CONDITIONS = ("sealed", "periodic", "linear")
_KEPT_PER_NODE = 40  # bytes that a fine solution keeps, with its residual and its estimate
_TOLERANCE = 1e-5  # in energy, so the values have ten digits
_WIDE = 0.05  # a gap between the bounds, as a share of the upper one
# Contacts explain a gap if they hold this share of it in energy. That is about 0.4 in a
# checkerboard, and below 0.2 in real samples whose gap halves with the cells.
_AT_CONTACTS = 0.25


@overload
def upscale(
    space: MultiscaleSpace,
    tolerance: float | None = None,
    axes: Iterable[str] | None = None,
    conditions: str = "sealed",
    *,
    lower_only: bool = False,
) -> Effective: ...


@overload
def upscale(
    space: MultiscaleSpace,
    tolerance: float | None = None,
    axes: Iterable[str] | None = None,
    conditions: str = "sealed",
    *,
    lower_only: bool = False,
    blocks: Counts,
    porosity: Data | None = None,
) -> Blocks: ...


def upscale(
    space: MultiscaleSpace,
    tolerance: float | None = None,
    axes: Iterable[str] | None = None,
    conditions: str = "sealed",
    *,
    lower_only: bool = False,
    blocks: Counts | None = None,
    porosity: Data | None = None,
) -> Effective | Blocks:
    """The effective conductivity for a drop in potential along each of the `axes`.

    The conditions have Dirichlet sides of their own, so give a space with `build=False`. If that
    was given no method and no parameter, the fine method is taken, which is cheapest for so few
    solves. The sample is the bounding box: holes do not conduct.

    Args:
        tolerance: a bound on the solutions' energy errors.
        conditions: "sealed" for no flow through the other sides, which gives one value an axis.
            "periodic" joins all opposite sides, and "linear" makes the potential linear on the
            whole boundary. These two give full tensors. Periodic sides of a box stay periodic.
        lower_only: skip the upper bound, which is the larger part of the work.
        blocks: cut a box into so many blocks along each axis, x first, and upscale each on its
            fine cells. The result is then `Blocks`, which `write` exports as a coarse model.
        porosity: to average over the blocks. The default is that in the coefficient's file.
    """
    sample, chosen = Sample(space), Sample(space).numbers(axes)
    conditions = checked(sample, conditions, lower_only)
    if blocks is not None:
        whole = partial(upscale, tolerance=tolerance)
        return upscale_blocks(space, blocks, chosen, conditions, lower_only, porosity, whole)
    if porosity is not None:
        raise InputError("the porosity is for a coarse model. Give blocks, or leave it out.")
    last = space.vary(method="fine", build=False) if _is_left_open(space) or lower_only else space
    if conditions == "periodic":
        last = with_sides_joined(last)
    if not last.is_multiscale:
        footprint(last, len(chosen), lower_only).check(space.ranks)
    cell = _Cell(space, last, chosen, conditions)
    # The lower bound comes first, since it leaves nothing in memory.
    lower = cell.lower(tolerance or _TOLERANCE) if sample.has_lower_bound else None
    solutions = () if lower_only else cell.solve(tolerance)
    upper = cell.upper(solutions) if solutions else None
    if upper and lower:  # which in a laminate differ by round-off only
        sizes = np.sqrt(np.outer(upper.diagonal, upper.diagonal))
        is_equal = abs(upper.matrix - lower.matrix) <= 1e-12 * sizes
        lower = lower._replace(matrix=np.where(is_equal, upper.matrix, lower.matrix))

    harmonic, arithmetic = (plain(means[chosen]) for means in sample.means())
    leading = upper or lower
    assert leading
    found = Effective(
        upper and upper.diagonal,
        harmonic,
        arithmetic,
        solutions,
        tuple(sample.axes[axis] for axis in chosen),
        lower and lower.diagonal,
        gap_causes=(None,) * len(chosen),
        percolates=leading.percolates,
        conditions=conditions,
    )
    if conditions != "sealed":
        found = replace(found, tensor=upper and upper.rows, lower_tensor=lower and lower.rows)
        found = replace(found, principal=principal_of(upper, lower))
    if upper and lower:
        causes = map(_gap_cause, solutions, chosen, lower.diagonal, upper.diagonal)
        found = replace(found, gap_causes=tuple(causes))
    if lower and (conductivity := sample.only_phase()):
        with np.errstate(divide="ignore"):
            tortuosity = plain(np.divide(arithmetic, np.multiply(lower.diagonal, lower.percolates)))
        found = replace(found, volume_fraction=arithmetic[0] / conductivity, tortuosity=tortuosity)
    return found


def checked(sample: Sample, conditions: str, lower_only: bool) -> str:
    """The conditions that a sample gets when these are asked for, or a refusal. Collective."""
    if conditions not in CONDITIONS:
        raise InputError(f"unknown conditions {conditions!r}. Use one of {', '.join(CONDITIONS)}.")
    if conditions == "linear" and any(sample.periodic):
        raise InputError(
            "linear conditions hold all sides, but the box has periodic ones. Leave one out."
        )
    if conditions == "linear":
        sample.numbers()
    if lower_only and not sample.has_lower_bound:
        raise InputError(
            "the lower bound needs a box and a diagonal A. Leave out --lower-only or lower_only."
        )
    return "periodic" if all(sample.periodic) else conditions


def footprint(space: MultiscaleSpace, axes: int, lower_only: bool = False) -> Footprint:
    """This rank's memory for so many `axes`: one solve, and the fine solutions before it."""
    if lower_only:
        return Sample(space).two_point_footprint()
    kept = _KEPT_PER_NODE * (axes - 1) * space.fine_dofs / space.ranks.size
    return space.footprint() + Footprint({"the earlier axes": kept * (not space.is_multiscale)})


class _Cell:
    """The problems of a sample under some conditions, one for each of the `axes`.

    They are solved in variants of `space`, with the profile and the folder of the `given` one.
    """

    def __init__(
        self, given: MultiscaleSpace, space: MultiscaleSpace, axes: Sequence[int], conditions: str
    ) -> None:
        self._space, self._sample, self._axes = space, Sample(space), list(axes)
        self._profile, self._folder = given.profile, given.plan.asked.checkpoint
        self._conditions, self._is_linear = conditions, conditions == "linear"

    def lower(self, tolerance: float) -> Bound:
        """From the two-point scheme."""
        sample, axes = self._sample, self._axes
        if self._conditions != "sealed":
            return self._bound(*sample.two_point(axes, self._is_linear, tolerance, self._profile))
        each = [sample.two_point([axis], False, tolerance, self._profile) for axis in axes]
        gram = np.diag([one.gram.item() for one in each])
        return self._bound(gram, [one.percolates.item() for one in each])

    def solve(self, tolerance: float | None) -> tuple[Solution, ...]:
        """The Q1 potentials. Each shares the work of the last."""
        solutions, space, last_sides = [], self._space, None
        for axis in self._axes:
            sides, data = self._sample.drop(axis, self._is_linear)
            if sides != last_sides:
                space.release()  # its matrix would crowd out the next
                name = AXES[axis] if self._conditions == "sealed" else self._conditions
                folder = self._folder and self._folder / name
                space = space.vary(dirichlet_sides=sides, checkpoint=folder, build=False)
            if not sides and not Sample(space).windings()[:, axis].any():
                data = None  # nothing flows, and the potential is constant in each part
            if tolerance is not None:
                solution = solve_to_tolerance(space, 0.0, tolerance, dirichlet=data)
            else:
                solution = space.solve(
                    dirichlet=data, tolerance=None if space.is_multiscale else _TOLERANCE
                )
            solution.name, space, last_sides = f"u_{self._sample.axes[axis]}", solution.space, sides
            if not space.is_multiscale:  # while its solver is there
                solution.estimate()
            solutions.append(solution)
        space.release()
        return tuple(solutions)

    def upper(self, solutions: Sequence[Solution]) -> Bound:
        """From the Q1 potentials."""
        energies = np.array([solution.energy for solution in solutions])
        if self._conditions == "sealed":
            return self._bound(np.diag(energies), energies > 0)
        sample = Sample(solutions[-1].space)
        gram = solutions[-1].space.operators.stiffness().gram(solutions)
        gram = (gram + gram.T) / 2
        np.fill_diagonal(gram, energies)
        if self._is_linear:
            return self._bound(gram, [sample.joins_ends(axis) for axis in self._axes])
        return self._bound(gram, energies > 0, sample.windings())

    def _bound(
        self, gram: Floats, percolates: Iterable[bool], windings: Integers | None = None
    ) -> Bound:
        lengths, rank = self._sample.lengths[self._axes], len(self._axes)
        if self._conditions == "periodic" and windings is not None:
            # A drop across all closed paths drives no flow. This makes that exact.
            paths = orth(windings[:, self._axes].T) if len(windings) else np.zeros((rank, 0))
            if paths.shape[1] < rank:
                projection = (paths @ paths.T).round(15)
                gram, rank = projection @ gram @ projection, paths.shape[1]
        matrix = gram * np.outer(lengths, lengths) / self._sample.lengths.prod()
        return Bound(matrix, rank, tuple(map(bool, percolates)))


def _is_left_open(space: MultiscaleSpace) -> bool:
    """Whether the user has asked for nothing that only a multiscale space has."""
    plan, asked = space.plan, space.plan.asked
    names = {"degree", "oversampling", "method", "coarse"} & space.parameters.keys()
    has_solvers = (asked.patch_solver, asked.coarse_solve) != ("condensed", "auto") or any(
        asked.options(prefix).given for prefix in ("patch_", "coarse_")
    )
    return plan.open >= names and not (
        space.is_built or asked.checkpoint or asked.polynomials or has_solvers
    )


def _gap_cause(solution: Solution, axis: int, lower: float, upper: float) -> str | None:
    if lower >= (1 - _WIDE) * upper:
        return None
    is_contact = not lower or share_at_contacts(solution, axis) > _AT_CONTACTS * (1 - lower / upper)
    return "corners" if is_contact else "grid"

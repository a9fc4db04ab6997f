"""The effective conductivity of a sample along each axis, between two bounds."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from lod_hpc.applications.tolerance import solve_to_tolerance
from lod_hpc.solution import Solution
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.support.choices import AXES
from lod_hpc.toolkit import Footprint, Sample, share_at_contacts

_KEPT_PER_NODE = 100  # bytes that a fine solution keeps, with its loads and its estimate
_TOLERANCE = 1e-5  # in energy, so the values have ten digits
_ROUND_OFF = 1e-14  # of a sum of energies
_WIDE = 0.05  # a gap between the bounds, as a share of the upper one
# Contacts explain a gap if they hold this share of it in energy. That is about 0.4 in a
# checkerboard, and below 0.2 in real samples whose gap halves with the cells.
_AT_CONTACTS = 0.25


@dataclass(frozen=True)
class Effective:
    """Effective conductivities. Each tuple has an entry for each of the `axes`, x first.

    Attributes:
        values: from the `solutions`. They are upper bounds of the true ones.
        harmonic: the mean that is a lower bound, and likewise the upper bound `arithmetic`.
        lower_bound: from the two-point scheme, which needs a box and a diagonal A.
        gap_causes: where those bounds are far apart, "corners" or "grid".
        volume_fraction: that of the conducting phase, if there is just one.
        tortuosity: that fraction, times the phase's conductivity, over the lower bound.
    """

    values: tuple[float, ...]
    harmonic: tuple[float, ...]
    arithmetic: tuple[float, ...]
    solutions: tuple[Solution, ...] = field(repr=False)
    axes: tuple[str, ...] = ()
    lower_bound: tuple[float, ...] | None = None
    gap_causes: tuple[str | None, ...] = ()
    volume_fraction: float | None = None
    tortuosity: tuple[float, ...] | None = None

    @property
    def percolates(self) -> tuple[bool, ...]:
        """Whether conducting cells join the two sides, if only through corners."""
        return tuple(value > 0 for value in self.values)

    def estimate(self) -> tuple[float, ...]:
        """By how much, relatively, each value exceeds the fine mesh's: the energy error squared."""
        squares = (solution.estimate().error ** 2 for solution in self.solutions)
        return tuple(square and max(square, _ROUND_OFF) for square in squares)

    def reference(self) -> tuple[float, ...]:
        """The values from fine solves."""
        found = []
        for value, solution in zip(self.values, self.solutions, strict=True):
            energy = solution.reference().norms().energy ** 2
            found.append(value and value * energy / solution.energy)
            solution.space.release()
        return tuple(found)


def upscale(
    space: MultiscaleSpace, tolerance: float | None = None, axes: Iterable[str] | None = None
) -> Effective:
    """Put a unit drop along each of the `axes`, with no flow through the other sides.

    Each axis has Dirichlet sides of its own, so give a space with `build=False`. If that was given
    no method and no parameter, the fine method is taken, which is cheapest for so few solves. A
    `tolerance` bounds the solutions' energy errors. The sample is the bounding box: holes do not
    conduct.
    """
    last = space.vary(method="fine", build=False) if _is_left_open(space) else space
    chosen = Sample(space).numbers(axes)
    if not last.is_multiscale:
        footprint(last, len(chosen)).check(space.ranks)
    solutions = []
    for axis in chosen:
        solutions.append(_drop(last, axis, tolerance, space))
        last = solutions[-1].space
    sample = Sample(last)
    scales = sample.lengths[chosen] ** 2 / sample.lengths.prod()
    values = scales * [solution.energy for solution in solutions]
    harmonic, arithmetic = (means[chosen] for means in sample.means())
    found = Effective(
        _plain(values),
        _plain(harmonic),
        _plain(arithmetic),
        tuple(solutions),
        tuple(sample.axes[axis] for axis in chosen),
        gap_causes=(None,) * len(chosen),
    )
    if (flows := sample.two_point_flows(chosen, tolerance or _TOLERANCE)) is None:
        return found
    lower = scales * flows
    lower = np.where(np.isclose(lower, values, 1e-12, 0), values, lower)  # as in a laminate
    causes = tuple(map(_gap_cause, solutions, chosen, lower, values))
    found = replace(found, lower_bound=_plain(lower), gap_causes=causes)
    if conductivity := sample.only_phase():
        with np.errstate(divide="ignore"):
            tortuosity = _plain(arithmetic / lower)
        return replace(
            found, volume_fraction=found.arithmetic[0] / conductivity, tortuosity=tortuosity
        )
    return found


def footprint(space: MultiscaleSpace, axes: int) -> Footprint:
    """This rank's memory for so many `axes`: one solve, and the fine solutions before it."""
    kept = _KEPT_PER_NODE * (axes - 1) * space.fine_dofs / space.ranks.size
    return space.footprint() + Footprint({"the earlier axes": kept * (not space.is_multiscale)})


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


def _drop(
    last: MultiscaleSpace, axis: int, tolerance: float | None, first: MultiscaleSpace
) -> Solution:
    """The solution for one axis. It shares the `last` space's work, and the `first`'s folder."""
    folder = first.plan.asked.checkpoint and first.plan.asked.checkpoint / AXES[axis]
    space = last.vary(dirichlet_sides=Sample.ends(axis), checkpoint=folder, build=False)
    drop = dict(zip(Sample.ends(axis), (1.0, 0.0), strict=True))
    if tolerance is not None:
        solution = solve_to_tolerance(space, 0.0, tolerance, dirichlet=drop)
    else:
        solution = space.solve(
            dirichlet=drop, tolerance=None if space.is_multiscale else _TOLERANCE
        )
    solution.name = f"u_{Sample(space).axes[axis]}"
    if not space.is_multiscale:  # its matrix would crowd out the next axis
        solution.estimate()
        space.release()
    return solution


def _gap_cause(solution: Solution, axis: int, lower: float, upper: float) -> str | None:
    if lower >= (1 - _WIDE) * upper:
        return None
    is_contact = not lower or share_at_contacts(solution, axis) > _AT_CONTACTS * (1 - lower / upper)
    return "corners" if is_contact else "grid"


def _plain(values: Floats) -> tuple[float, ...]:
    return tuple(values.tolist())

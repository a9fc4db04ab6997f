"""The effective conductivity of a sample along each axis, between two bounds."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from lod_hpc.applications.tolerance import solve_to_tolerance
from lod_hpc.errors import InputError
from lod_hpc.fields.tensors import diagonal, lifted
from lod_hpc.fine import two_point
from lod_hpc.fine.contacts import share_at_contacts
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.problem.domain import Domain
from lod_hpc.solution import Solution
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.support.choices import AXES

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
    domain, mesh = space.plan.domain, space.plan.domain.mesh
    chosen, lengths = axis_numbers(mesh, axes), np.ptp(mesh.bounds, axis=0)
    scales = lengths[chosen] ** 2 / lengths.prod()
    last = space.vary(method="fine", build=False) if _is_left_open(space) else space
    solutions = []
    for axis in chosen:
        solutions.append(_drop(last, axis, tolerance, space))
        last = solutions[-1].space
    values = scales * [solution.energy for solution in solutions]
    harmonic, arithmetic = (means[chosen] for means in _means(domain, float(lengths.prod())))
    found = Effective(
        _plain(values),
        _plain(harmonic),
        _plain(arithmetic),
        tuple(solutions),
        tuple(mesh.axis_names[axis] for axis in chosen),
        gap_causes=(None,) * len(chosen),
    )
    if not two_point.applies(domain):
        return found
    with last.profile.phase("lower_bound"):
        scheme = two_point.TwoPoint(
            domain, lambda items: last.profile.track(items, "lower bound", len(items))
        )
        lower = scales * [scheme.conductance(axis, tolerance or _TOLERANCE) for axis in chosen]
        del scheme
    lower = np.where(np.isclose(lower, values, 1e-12, 0), values, lower)  # as in a laminate
    causes = tuple(map(_gap_cause, solutions, chosen, lower, values))
    found = replace(found, lower_bound=_plain(lower), gap_causes=causes)
    if conductivity := _only_phase(domain):
        with np.errstate(divide="ignore"):
            tortuosity = _plain(arithmetic / lower)
        return replace(
            found, volume_fraction=found.arithmetic[0] / conductivity, tortuosity=tortuosity
        )
    return found


def axis_numbers(mesh: CoarseMesh, names: Iterable[str] | None) -> list[int]:
    """The axes with these names, by default all. Each must have two flat sides."""
    names = mesh.axis_names if names is None else list(names)
    if not names or not set(names) <= set(mesh.axis_names):
        raise InputError(
            f"the axes must be among the sample's, {', '.join(mesh.axis_names)}, not {names}."
        )
    numbers = [axis for axis, name in enumerate(mesh.axis_names) if name in names]
    if missing := [side for axis in numbers for side in _ends(axis) if side not in mesh.aliases]:
        raise InputError(f"the mesh has no flat side {missing[0]}. Upscaling needs a box.")
    return numbers


def _ends(axis: int) -> tuple[str, str]:
    return f"{AXES[axis]}min", f"{AXES[axis]}max"


def _is_left_open(space: MultiscaleSpace) -> bool:
    """Whether the user has asked for nothing that only a multiscale space has."""
    plan, asked = space.plan, space.plan.asked
    names = {"degree", "oversampling", "method"}
    names |= {"coarse"} if isinstance(plan.domain.mesh, BoxMesh) else set()
    has_solvers = (asked.patch_solver, asked.coarse_solve) != ("condensed", "auto") or any(
        asked.options(prefix).given for prefix in ("patch_", "coarse_")
    )
    return plan.open >= names and not (space.is_built or asked.checkpoint or has_solvers)


def _drop(
    last: MultiscaleSpace, axis: int, tolerance: float | None, first: MultiscaleSpace
) -> Solution:
    """The solution for one axis. It shares the `last` space's work, and the `first`'s folder."""
    folder = first.plan.asked.checkpoint and first.plan.asked.checkpoint / AXES[axis]
    space = last.vary(dirichlet_sides=_ends(axis), checkpoint=folder, build=False)
    drop = dict(zip(_ends(axis), (1.0, 0.0), strict=True))
    if tolerance is not None:
        solution = solve_to_tolerance(space, 0.0, tolerance, dirichlet=drop)
    else:
        solution = space.solve(
            dirichlet=drop, tolerance=_TOLERANCE if space.method == "fine" else None
        )
    solution.name = f"u_{space.plan.domain.mesh.axis_names[axis]}"
    if space.method == "fine":  # whose matrix would crowd out the next axis
        solution.estimate()
        space.release()
    return solution


def _gap_cause(solution: Solution, axis: int, lower: float, upper: float) -> str | None:
    if lower >= (1 - _WIDE) * upper:
        return None
    is_contact = not lower or share_at_contacts(solution, axis) > _AT_CONTACTS * (1 - lower / upper)
    return "corners" if is_contact else "grid"


def _only_phase(domain: Domain) -> float | None:
    """The one value that A has besides zero, if it is isotropic and has no other. Collective."""
    entries = [diagonal(values) for values in domain.coefficients.values()]
    largest = float(domain.ranks.max(max((a.max() for a in entries), default=0)))
    has_others = domain.ranks.max(any(((a != 0) & (a != largest)).any() for a in entries))
    return None if has_others or domain.has_partial_zeros else largest


def _means(domain: Domain, volume: float) -> tuple[Floats, Floats]:
    """The bounds from a uniform flux and from a uniform gradient."""
    sums = np.zeros((3, domain.mesh.dimension))
    for element, values in domain.coefficients.items():
        volumes, entries = domain.space(element).cell_volumes, diagonal(values)
        positive = lifted(values, 1.0)
        inverses = diagonal(np.linalg.inv(positive)) if values.ndim == 3 else 1 / positive
        sums[0] += np.where(entries.all(axis=0), volumes @ inverses, np.inf)
        sums[1] += volumes @ entries
        sums[2] += volumes.sum()
    resistance, conductance, filled = domain.ranks.sum(sums)
    return np.isclose(filled, volume, rtol=1e-9, atol=0) * volume / resistance, conductance / volume


def _plain(values: Floats) -> tuple[float, ...]:
    return tuple(values.tolist())

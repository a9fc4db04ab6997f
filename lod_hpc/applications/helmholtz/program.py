"""`helmholtz`: size the space for the highest frequency, solve, and judge the result."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import spherical_jn

from lod_hpc.applications import sizing
from lod_hpc.applications.helmholtz.response import Response
from lod_hpc.applications.pencil import timed
from lod_hpc.errors import InputError, LodWarning, SolverError
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import (
    BoundaryData,
    Data,
    Footprint,
    Medium,
    SourceData,
    Wells,
    build_within_memory,
    matrix_size,
)
from lod_hpc.toolkit.harmonic import Checks, HarmonicProblem, HarmonicSystem, harmonic_footprint

_DEFAULT_TOLERANCE, _FROM_BELOW = 2e-2, 0.7  # the estimate may be that much of the error
_PLANNED_ERROR = {1: 2e-3, 2: 6e-3, 3: 6e-2}  # by dimension. In 3D, iterating is cheaper.
# The slowest missing mode over ω²: what is sought where slow modes are added, and what is safe.
_MARGIN, _LEAST_MARGIN = 12.0, 1.3
_MOST_DEGREE, _MOST_SPACES, _MILD = 5, 4, 5.0
_FEWEST_CELLS, _COARSE_SHARE = 10.0, 0.01  # per wavelength, in all but this share of the cells
_NEAR, _NEAR_SPACINGS = 0.01, 0.05  # to a resonance: in shares of ω, and of their mean distance


def helmholtz(
    space: MultiscaleSpace,
    source: SourceData | list[SourceData] | None = None,
    *,
    frequency: ArrayLike,
    absorbing: str | int | Iterable[str | int] = (),
    density: Data = 1.0,
    point_sources: ArrayLike = (),
    probes: ArrayLike = (),
    dirichlet: BoundaryData = None,
    neumann: BoundaryData = None,
    ambient: BoundaryData = None,
    wells: Wells | None = None,
    tolerance: float | None = None,
    estimate: bool | None = None,
) -> Response:
    """Solve −div(A∇u) + cu − ω²ρu = f for each frequency and each source. Collective.

    Give a space with `build=False`: it is then sized for the highest frequency.

    Args:
        source: f as in `MultiscaleSpace.solve`, or a list of several. The wells and the boundary
            data, which are as there too, act together with each of them.
        frequency: the angular frequency ω, or a sequence of them.
        absorbing: the sides with A∇u·n = iω√(ρ n·An) u, or "all" for those that have no other
            condition. A space whose sides are all Dirichlet sides, as by default, gives them up.
        density: ρ, in any form that a coefficient takes.
        point_sources: points, each of which is a further source of unit strength.
        probes: points at which all solutions are evaluated.
        tolerance: the relative error in the norm of a + ω² mass. It is 2e-2 by default if the
            degree, the oversampling and the method are all open.
        estimate: with True or a `tolerance`, the error of each solution is checked. By default,
            many point sources are checked together, and singly only where they stand out. With
            False, moreover, only the highest frequency is checked if the space suffices for it.
    """
    conditions = {"dirichlet": dirichlet, "neumann": neumann, "ambient": ambient, "wells": wells}
    is_list, has_points = (
        isinstance(source, list | tuple),
        np.size(np.array(point_sources, object)) > 0,
    )
    sources: Any = source if is_list else [0.0] * (not has_points) if source is None else [source]
    has_axes = np.ndim(np.array(frequency, object)) > 0, is_list or has_points
    data = (frequency, absorbing, density, point_sources, probes, conditions)
    return Task(space, sources, *data, has_axes).run(tolerance, estimate)


class Task:
    """The arguments of `helmholtz`, checked. All methods are collective."""

    def __init__(
        self,
        space: MultiscaleSpace,
        sources: list[SourceData],
        frequency: ArrayLike,
        absorbing: str | int | Iterable[str | int],
        density: Data,
        point_sources: ArrayLike,
        probes: ArrayLike,
        conditions: dict[str, Any],
        has_axes: tuple[bool, bool],
    ) -> None:
        self._frequencies, self._has_axes = _frequencies(frequency), has_axes
        with space.profile.phase("check"):
            self._problem = HarmonicProblem(space, absorbing, sources, point_sources, **conditions)
            if not self._problem.count:
                raise InputError("the list of sources is empty. Give at least one.")
            self._space, self._probes = self._problem.space, self._problem.points(probes)
            self._medium = Medium(self._space, density)
        self._is_given, self._top = sizing.is_given(space), float(self._frequencies.max()) ** 2

    def run(self, tolerance: float | None, estimate: bool | None = None) -> Response:
        """Solve in the space, or in larger ones as far as they are needed and allowed.

        `tolerance` and `estimate` are those of `helmholtz`.
        """
        sizing.check_tolerance(tolerance)
        self._check_fine_grid()
        is_open = self._space.plan.open >= {"degree", "oversampling", "method"}
        goal = _FROM_BELOW * (tolerance or (_DEFAULT_TOLERANCE if is_open else math.inf))
        most = _MOST_SPACES if tolerance or not self._is_given else 1
        doubted = 0.0 if tolerance or estimate else _DEFAULT_TOLERANCE
        lowest = 0.0 if tolerance or estimate is None or estimate else self._frequencies.max()

        def run(space: MultiscaleSpace) -> tuple[HarmonicSystem, float]:
            # For many sources, a second layer costs less than iterating on each.
            can_grow = most > 1 and sizing.more_layers(space) == {"oversampling": 2}
            iterates_many = not can_grow or space.plan.dimension > 2
            system = self._solve(space, Checks(goal, doubted, iterates_many, lowest))
            if not space.is_multiscale:
                return system, math.inf
            limit = _LEAST_MARGIN * self._top
            return system, space.operators.slowest_missing_mode(limit, self._medium.density)

        def larger(found: tuple[HarmonicSystem, float], is_last: bool) -> MultiscaleSpace | None:
            (system, missing), space = found, found[0].space
            is_resolved = missing >= _LEAST_MARGIN * self._top
            if not space.is_multiscale or (is_resolved and system.worst <= goal):
                return None
            if is_resolved and system.worst < 1e-9:  # round-off
                return None
            if is_last and "method" in space.plan.open:
                return sizing.on_fine_mesh(space, "nearly all fine unknowns")
            lack = system.limited_by if is_resolved else "resolution"
            return sizing.larger_space(space, self._medium, lack, _MARGIN * self._top, missing)

        (system, missing), _ = sizing.enlarge(self._first_space(tolerance), run, larger, most)
        self._check_resonances(system)
        self._judge(system, missing, tolerance)
        with timed(system.space, "online"):
            return Response(system, self._has_axes, self._probes, self._solve)

    def estimate_memory(self, tolerance: float | None, reference: bool) -> int:
        """About the largest rank's peak bytes in `run`, and perhaps in a fine solve after it."""
        space = self._first_space(tolerance)
        needed = space.footprint() + self._footprint(space)
        if reference and space.is_multiscale:
            needed += self._footprint(space.vary(method="fine", build=False))
        return int(space.ranks.max(needed.peak))

    def _solve(self, space: MultiscaleSpace, checks: Checks | None = None) -> HarmonicSystem:
        build_within_memory(space, lambda: self._footprint(space))
        with timed(space, "online"):
            system = HarmonicSystem(space, self._problem, self._medium.densities, self._frequencies)
            system.solve(checks or Checks())
        return system

    def _footprint(self, space: MultiscaleSpace) -> Footprint:
        size = matrix_size(space, self._medium.unknowns(space))
        size.check(space.comm.size)
        return harmonic_footprint(space, self._problem, size, len(self._frequencies))

    def _first_space(self, tolerance: float | None) -> MultiscaleSpace:
        """A degree that resolves the waves, or else slow modes, which poor conductors need too."""
        space, medium, dimension = self._space, self._medium, self._space.plan.dimension
        if self._is_given:
            return space
        width = medium.wave_number(self._top) / space.parameters["elements"] ** (1 / dimension)
        most = min(space.plan.fewest_cells // 3, _MOST_DEGREE)
        most *= "degree" in space.plan.open and space.plan.scheme.is_dual

        def suffices(degree: int) -> bool:
            """The error of the polynomials for a plane wave, and the phase error that it causes."""
            tail = spherical_jn(degree + 1, width / 2) * math.sqrt(2 * degree + 3)
            error = tail * width / (math.pi * (degree + 1)) if width < 2 * degree + 4 else 1
            return error + error**2 * medium.wave_number(self._top) / 2 <= _PLANNED_ERROR[dimension]

        degree = next(filter(suffices, range(space.degree, most)), max(most, space.degree))
        changes: sizing.Changes = {}
        is_loose = (tolerance or _DEFAULT_TOLERANCE) >= 1e-2
        if most >= degree > 1 or degree > space.degree:
            changes = {"degree": degree, "polynomials": space.plan.asked.polynomials or "total"}
        if space.plan.open >= {"method", "oversampling"} and dimension == 2 and is_loose:
            # Its balanced patch loads are as accurate as sp-LOD with one or two layers more.
            changes |= {"method": "adapted", "oversampling": 1 if space.contrast < _MILD else 2}
        space = sizing.successor(space, **changes) if changes else space
        if suffices(degree) and medium.bound(space) >= _LEAST_MARGIN * self._top:
            return space
        return sizing.resolving(space, medium, _MARGIN * self._top)

    def _check_fine_grid(self) -> None:
        ranks = self._space.ranks
        cells = self._problem.cells_per_wavelength(self._medium.densities, self._top**0.5)
        coarse, total = ranks.sum([np.count_nonzero(cells < _FEWEST_CELLS), len(cells)])
        fewest = -ranks.max(-cells.min(initial=np.inf))
        if coarse > _COARSE_SHARE * total:
            _warn(
                f"at ω = {self._top**0.5:g} the fine grid has too few cells per wavelength: under "
                f"{_FEWEST_CELLS:g} in {coarse / total:.0%} of its cells, and down to "
                f"{fewest:.2g}. Its own error is in no estimate. Use more fine cells."
            )

    def _check_resonances(self, system: HarmonicSystem) -> None:
        """Near means so near that a single mode dominates the solution."""
        resonances, near = np.sqrt(system.resonances.clip(0)), []
        for frequency, resonance in zip(self._frequencies, resonances, strict=False):
            below = self._space.plan.dimension * self._medium.modes_below(frequency**2)
            if abs(resonance / frequency - 1) < min(_NEAR, _NEAR_SPACINGS / below):
                near.append((frequency, resonance))
        if near:
            others = f", as are {len(near) - 1} other frequencies" * (len(near) > 1)
            _warn(
                f"ω = {near[0][0]:.6g} is near a resonance of the closed domain at about "
                f"{near[0][1]:.4g}{others}. The solution there is large and depends strongly on "
                "the data and the fine grid. Move the frequency, or make a side absorbing."
            )

    def _judge(self, system: HarmonicSystem, missing: float, tolerance: float | None) -> None:
        """Raise if the tolerance is not met, and warn of a large error."""
        cure = "Loosen it, or use --method fine" if tolerance else "Give a --tolerance"
        if not system.space.is_multiscale:
            cure = "Round-off is the cause: move away from a resonance, or lower the contrast"
        if missing < _LEAST_MARGIN * self._top:
            message = (
                f"the space cannot resolve ω = {self._top**0.5:g}, as it lacks a local mode at "
                f"{missing**0.5:.3g}, so the error may be above the estimated {system.worst:.2g}."
            )
        elif not system.worst <= (tolerance or _DEFAULT_TOLERANCE):
            message = f"the estimated error reaches {system.worst:.2g}."
        else:
            return
        if tolerance:
            raise SolverError(f"the tolerance {tolerance:g} is not met: {message} {cure}.")
        _warn(f"{message} {cure}.")


def _frequencies(given: ArrayLike) -> Floats:
    try:
        values = np.array(given, ndmin=1)
        is_valid = values.ndim == 1 and values.dtype.kind in "iuf" and len(values) > 0
    except ValueError:
        is_valid = False
    if not (is_valid and (values > 1e-100).all() and (values < 1e100).all()):
        raise InputError(
            f"the frequency must be a positive number or a sequence of them, not {given!r}. "
            "The static problem is that of solve."
        )
    return values.astype(float)


def _warn(message: str) -> None:
    warnings.warn(message, LodWarning, stacklevel=5)

"""Heat and waves: what is asked, the steps and the space that suit it, and one run."""

import math
import warnings
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.algebra.petsc import SolverParameters
from lod_hpc.applications.pencil import FineForms, Pencil, build, quietly, timed
from lod_hpc.applications.transient.forcing import Forcing
from lod_hpc.applications.transient.motion import Frame, Motion
from lod_hpc.applications.transient.stepping import Stepper, check_scheme
from lod_hpc.applications.transient.unseen import Unseen, lingering, nothing_unseen, vibration
from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fine.function import Errors, FineFunction
from lod_hpc.problem.data import Data, as_field
from lod_hpc.problem.sources import Source
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats, join
from lod_hpc.support.profile import Profile
from lod_hpc.toolkit import Footprint, Medium, function_bytes

MARGIN = {1: 30.0, 2: 20.0}  # of the slowest missing mode over the rate, by the order in time
_MOST_STEPS = 20_000  # by default
_DECAYED = 12.0  # a mode's λt from which nothing is left of it
_WORKING_FUNCTIONS = 12  # fine functions and loads that are alive while a frame is made


@dataclass(frozen=True, eq=False)
class Evolution:
    """The result of `heat` or `wave`.

    Attributes:
        times: the output times.
        frames: the reconstructed solution at each.
        estimated_errors: their relative energy errors against the same steps on the fine mesh.
            The error of the time steps themselves is not included.
        probes: the points [probe, axis] whose values are kept.
        probe_times: 0, and the time after each step.
        probe_values: the multiscale solution there and then, [time, probe].
        energies: for a wave, ½∫ρ(∂ₜu)² + ½a(u, u) of the multiscale solution at each output time.
        steps: how many were taken.
        scheme: PETSc's name for the time scheme.
        space: the space that was used in the end.
    """

    times: Floats
    frames: tuple[FineFunction, ...]
    estimated_errors: Floats
    probes: Floats
    probe_times: Floats
    probe_values: Floats
    energies: Floats | None
    steps: int
    scheme: str
    space: MultiscaleSpace
    _task: "Task"
    _reference: list["Evolution"] = field(default_factory=list)

    def __repr__(self) -> str:
        return (
            f"Evolution(end={self.times[-1]:g}, steps={self.steps}, frames={len(self.frames)}, "
            f"estimated_error={self.estimated_errors[-1]:.2e})"
        )

    def reference(self) -> "Evolution":
        """The same scheme with the same steps on the fine mesh."""
        if not self._reference:
            with timed(self.space, "reference"):
                is_fine = self.space.method == "fine"
                fine = self if is_fine else self._task.run(self.space.vary(method="fine")).result
            self._reference.append(fine)
        return self._reference[0]

    def errors(self) -> list[Errors]:
        """The relative errors of each frame against the reference."""
        return list(map(FineFunction.errors, self.frames, self.reference().frames))


@dataclass(frozen=True)
class Run:
    """A `result`, and what tells how to improve it.

    Attributes:
        vibration: the largest part of an estimated error that is due to abrupt data.
        missing: the slowest mode that the space lacks, if that is below `MARGIN` times the rate.
        inertia: that of the frame with the largest error.
    """

    result: Evolution
    vibration: float
    missing: float
    inertia: Source

    def limited_by(self) -> str:
        """What the space lacks most for the source ρ∂ₜu, as in `Estimate`."""
        space = self.result.space
        with quietly():
            source = self.inertia
            if not space.dirichlet_sides:
                source = FineForms(space, 1.0).balanced(source)
            return space.solve(source).estimate().limited_by


class Schedule(NamedTuple):
    """How to step and what to keep, as in the arguments of `heat`."""

    steps: int | None
    frames: int
    probes: ArrayLike
    solver_parameters: SolverParameters
    progress: bool


class Task:
    """An equation of this `order` in time with all its data, checked. Collective.

    Attributes:
        rate: the λ of the fastest modes that take part. The space must resolve well beyond it.
    """

    def __init__(
        self,
        space: MultiscaleSpace,
        forcing: Forcing,
        starts: list[Data],
        density: Data,
        schedule: Schedule,
    ) -> None:
        domain, end = space.plan.domain, forcing.end
        steps, frames, probes, parameters, progress = schedule
        self.order, self.forcing, self.end, self.frames = len(starts), forcing, end, frames
        self._parameters, self._progress = parameters, progress and domain.ranks.rank == 0
        _check_count("frames", frames)
        check_scheme(self.order, parameters, domain.ranks)
        self.medium, self.probes = Medium(space, density), _points(space, probes)
        self._starts = [space.interpolate(data) for data in starts]
        self._start_loads = [
            _weighted(space, self.medium, *pair) for pair in zip(starts, self._starts, strict=True)
        ]
        pace = self._heat_pace() if self.order == 1 else self._wave_pace(space)
        self.steps = self._steps(steps, pace)
        self.rate = min(pace, 2 * self.steps / end) ** self.order

    def further_bytes(self, space: MultiscaleSpace) -> float:
        """This rank's memory for the frames and the probes."""
        own = function_bytes(space, _WORKING_FUNCTIONS + 2 * len(self.forcing.terms), written=False)
        return own + function_bytes(space, self.frames) + 8.0 * self.steps * len(self.probes)

    def run(self, space: MultiscaleSpace) -> Run:
        """Step to the end in this space."""
        build(space, self.medium, Footprint({"the frames": self.further_bytes(space)}))
        with timed(space, "online"), Pencil(space, self.medium.density) as pencil:
            return self._run(pencil)

    def _run(self, pencil: Pencil) -> Run:
        step, times = self.end / self.steps, self.end * np.arange(1, self.frames + 1) / self.frames
        motion = Motion(pencil, self.forcing, self.order, step, self.probes)
        state = [pencil.solve_mass(pencil.restrict(load)) for load in self._start_loads]
        record = _Record(motion, Profile(self._progress).track(count(), "steps", self.steps))
        record(0.0, state[0])
        stepper = Stepper(pencil, motion.load, state, step, self._parameters, record)
        missing = math.inf
        if not pencil.is_fine:
            operators = pencil.space.operators
            missing = operators.slowest_missing_mode(
                MARGIN[self.order] * self.rate, self.medium.density
            )
        unseen: Unseen = nothing_unseen
        if self.order == 2 and not pencil.is_fine:
            highest = stepper.highest_derivative(0.0, state[0])
            unseen = vibration(motion, self._starts, [*state, highest])
        elif missing * times[0] < _DECAYED:
            unseen = lingering(motion, self._starts[0] - motion.function(0.0, state[0]))
        frames, errors, vibrations, energies, inertia = [], [], [], [], None
        for time in times.tolist():
            y, *rates = stepper.advance(time)
            frame = motion.frame(time, y, stepper.highest_derivative(time, y))
            size = self._size(frame.function)
            vibrations.append(math.sqrt(max(unseen(time), 0)) / size)
            errors.append(math.hypot(self._error(frame, time, size), vibrations[-1]))
            inertia = frame.inertia if errors[-1] >= max(errors) or not inertia else inertia
            frames.append(frame.function)
            if rates:
                kinetic = pencil.mass.gram([motion.function(time, rates[0], 1)])
                energies.append((kinetic + pencil.stiffness.gram([motion.function(time, y)])) / 2)
        stepper.destroy()
        table = record.table(len(self.probes))
        if len(self.probes):  # u_H has the local response to a well from the first instant on
            table[0, 1:] = self._starts[0].at(self.probes)
        result = Evolution(
            times,
            tuple(frames),
            np.array(errors),
            self.probes,
            table[:, 0],
            table[:, 1:],
            np.ravel(energies) if energies else None,
            len(table) - 1,
            stepper.scheme,
            pencil.space,
            self,
        )
        assert inertia is not None
        return Run(result, max(vibrations), missing, inertia)

    def _size(self, function: FineFunction) -> float:
        """The energy norm, or its round-off where the function is constant."""
        energy, l2 = function.norms()
        domain = function.domain
        width = np.ptp(domain.mesh.bounds, axis=0).max()
        return max(energy, 1e-8 * l2 * domain.extremes[1] ** 0.5 / width) or 1.0

    def _error(self, frame: Frame, time: float, size: float) -> float:
        """An error ε in a mode is one of ε² in its λ, which adds up to a drift in time.

        A nearly sealed pocket has almost no energy, so there the values themselves are watched.
        """
        error, pace = frame.correction / size, frame.pace / size
        drift = error**2 * time * (pace**2 if self.order == 1 else pace)
        return max(math.hypot(error, drift), frame.shift)

    def _heat_pace(self) -> float:
        """What is switched on or off leaves modes that have not decayed by the next frame."""
        interval = self.end / self.frames
        jumps = join([term.jumps[:, 0] for term in self.forcing.terms])
        gaps = interval - (jumps - 1e-4 * self.end) % interval
        soonest = min(interval, gaps[gaps > 2e-4 * self.end].min(initial=interval))
        return max(self.forcing.frequency, 1 / soonest, self.medium.eigenvalue(2))

    def _wave_pace(self, space: MultiscaleSpace) -> float:
        """The frequency of the data, or of the modes that a sudden start excites."""
        forms, squares = FineForms(space, self.medium.density), [self.medium.eigenvalue(2)]
        for start in map(forms.without_mean, self._starts):
            if (mass := forms.mass.gram([start]).item()) > 0:
                quotient = forms.stiffness.gram([start]).item() / mass
                squares.append(min(quotient, self.medium.eigenvalue(200)))
        squares.append(self.medium.eigenvalue(10) * self.forcing.is_abrupt)
        return max(self.forcing.frequency, max(squares) ** 0.5)

    def _steps(self, given: int | None, pace: float) -> int:
        """As many as keep the scheme's own error near 1e-3 for heat and 1e-2 for a wave."""
        if given is None:
            wanted = max(
                400, min(20 * self.frames, _MOST_STEPS), 40 * self.forcing.frequency * self.end
            )
            if self.order == 2:
                wanted = max(200, 5 * (pace * self.end) ** 1.5)
            elif any(len(term.jumps) for term in self.forcing.terms):
                wanted = max(wanted, 1000)
            if wanted > _MOST_STEPS:
                _warn(f"{_MOST_STEPS} steps may be too few for this span. Give --steps.")
            given = 100 * math.ceil(min(wanted, _MOST_STEPS) / 100)
            return self.frames * -(-given // self.frames)
        _check_count("steps", given)
        steps = self.frames * -(-given // self.frames)
        if steps != given:
            _warn(f"{steps} steps are taken in place of {given}, so that each frame ends a step.")
        if (turn := self.forcing.frequency * self.end / steps) > 1:
            _warn(f"the data changes within one step. Use --steps {10 * turn * steps:.0f} or more.")
        return steps


class _Record:
    """The time and the probes' values after each step, which also moves the `progress` on."""

    def __init__(self, motion: Motion, progress: Iterator[int]) -> None:
        self._motion, self._progress, self._numbers = motion, progress, array("d")

    def __call__(self, time: float, y: Floats) -> None:
        self._numbers.extend([time, *self._motion.probe(time, y)])
        next(self._progress)

    def table(self, probes: int) -> Floats:
        return np.reshape(self._numbers, (-1, 1 + probes))


def _check_count(name: str, value: object) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number from 1 on, not {value!r}.")


def _points(space: MultiscaleSpace, probes: ArrayLike) -> Floats:
    domain = space.plan.domain
    try:
        points = np.array(probes, float)
    except ValueError:
        raise InputError("the probes must be points with equally many coordinates.") from None
    if not points.size:
        return np.empty((0, domain.mesh.dimension))
    is_line = points.ndim < 2 and domain.mesh.dimension == 1
    points = points.reshape(-1, 1) if is_line else np.atleast_2d(points)
    domain.grid.locate(points)
    return points


def _weighted(space: MultiscaleSpace, medium: Medium, data: Data, nodal: FineFunction) -> Source:
    """(ρ `data`, v). Values in cells are integrated as they are, which keeps their total."""
    domain, mesh = space.plan.domain, space.plan.domain.mesh
    is_nodal = isinstance(data, np.ndarray) and data.size == space.fine_dofs
    if is_nodal or not (cells := as_field(data, "initial value", domain.grid)).is_cellwise:
        return space.operators.mass(medium.density) @ nodal
    owned, loads = domain.owned, {}
    samples = cells.sample(owned, lambda i: mesh.origin(owned[i]) + mesh.shape(owned[i]).centres)
    with domain.ranks.together():
        for element, values in zip(owned, samples, strict=True):
            local = domain.space(element)
            loads[element] = local.load((values * medium.densities[element])[local.cells])
    return Source(domain.grid, loads)


def _warn(message: str) -> None:
    warnings.warn(message, LodWarning, stacklevel=6)

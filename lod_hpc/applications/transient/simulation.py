"""Heat or a wave in one space: the passes, their errors, and the frames."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lod_hpc.applications.pencil import FineForms, Pencil, build, quietly, timed
from lod_hpc.applications.transient.enriched import EnrichedPencil, combination
from lod_hpc.applications.transient.evolution import Evolution, Frame, HeatBalance, WellHistory
from lod_hpc.applications.transient.feedback import add_well_responses
from lod_hpc.applications.transient.flows import Flows, HeatEquation, side_lifts
from lod_hpc.applications.transient.scheme import Scheme
from lod_hpc.applications.transient.semidiscrete import Drive, Semidiscrete, steady_solution
from lod_hpc.applications.transient.space_error import SpaceErrors, SpaceEstimator, enrich_for_heat
from lod_hpc.applications.transient.task import SAMPLES, Task
from lod_hpc.applications.transient.time_error import FIRST_GOAL, Passes, StepControl, most_steps
from lod_hpc.applications.transient.timegrid import TimeGrid
from lod_hpc.applications.transient.trajectory import Deviation, Outputs, Trajectory, integrate
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import FineFunction, Source, extremes, on_medium

# Without a tolerance: by the order in time, the error above which an open space is enlarged, and
# the time error that is always small enough. Probes have one goal for both.
SPACE_GOAL, _TIME_GOAL, PROBE_GOAL = {1: 1.5e-3, 2: 1.5e-2}, {1: 1e-4, 2: 1e-3}, 1e-2
OVERSHOOT = 1e-3  # the share of its range by which heat may leave the bounds of its data
_SPOILT = 0.3


@dataclass(frozen=True)
class Run:
    """A `result`, and what tells how to improve it.

    Attributes:
        probe_errors: the space's share in the estimated errors of the probes, and then the wells.
        is_vibration: whether a wave's error lies in fine modes that sudden data has excited.
        overshoot: how far the frames leave the bounds of the data, as a share of the range.
        probe_overshoot: the same for the probes, before they were limited to those bounds.
        missing: the slowest mode that the space lacks, if that is below the task's cut.
        load: f − ρ∂ₜu in the frame with the largest error.
    """

    result: Evolution
    probe_errors: Floats
    is_vibration: bool
    overshoot: float
    probe_overshoot: float
    missing: float
    load: Source

    def limited_by(self) -> str:
        """What the space lacks most for that load, as in `Estimate`."""
        space = self.result.space
        with quietly():
            load = on_medium(space, FineForms(space, 1.0).balanced(self.load))
            return space.solve(load).estimate().limited_by


def simulate(task: Task, space: MultiscaleSpace, is_lumped: bool) -> Run:
    """Build the space and solve in it. Collective."""
    build(space, task.medium, task.footprint(space))
    with timed(space, "online"), Pencil(space, task.density, is_lumped) as pencil:
        return Simulation(task, pencil).run()


class _Reconstruction(NamedTuple):
    """A `frame`, the energy norm of what its solve has left, its `load`, and u_H − u(0) as one."""

    frame: Frame
    error: float
    load: Source
    gain: Source


class Simulation:
    """The `task` with the matrices of one space. All methods are collective."""

    def __init__(self, task: Task, pencil: Pencil) -> None:
        self._task, self._pencil, self._space = task, pencil, pencil.space
        forcing, operators = task.forcing, self._space.operators
        drive = Drive(
            forcing,
            [steady_solution(pencil, term.loading, term.loads) for term in forcing.terms],
            [start.function(pencil.mass) for start in task.starts],
            [
                float(np.isfinite(value)) * operators.point_load(point)
                for point, value in zip(task.probes, task.first_values, strict=True)
            ]
            + forcing.bores.gauges(),
        )
        basis, lifts = EnrichedPencil(pencil), side_lifts(pencil)
        if not pencil.is_fine:
            add_well_responses(basis, forcing.bores)
        if task.order == 1 and not pencil.is_fine and not task.scheme.is_explicit:
            _add_constant(basis, list(lifts.values()))
            first_step = task.end / (task.steps or 10_000) if drive.probes else math.inf
            enrich_for_heat(basis, drive, min(task.soonest, first_step))
        self._system = Semidiscrete(basis, drive)
        self._flows = Flows(self._system, lifts)
        self._balance = HeatEquation(self._system, self._flows) if task.order == 1 else None
        self._outputs = _outputs(task)

    def run(self) -> Run:
        """Take the given steps, or as many as bring their error below that of the space."""
        task = self._task
        control = StepControl(
            self._integrate, task.forcing, task.scheme, most_steps(self._pencil.size)
        )
        passes = control.given(task.steps) if task.steps else control.first()
        # Frames have about the same error from the space on any grid, but early probes have not.
        cheaper = min(passes[:2], key=lambda one: one.grid.steps)
        measured = cheaper if task.steps and not task.recorded else passes.main
        estimate = _no_error if self._pencil.is_fine else SpaceEstimator(measured)
        found = estimate(measured, task.scheme)
        if not task.steps:
            was_rough = passes.errors.frames.max() > FIRST_GOAL[task.order]
            passes = control.refined(passes, *self._time_goals(found.errors), bool(task.tolerance))
            if passes.main is not measured and (task.recorded or was_rough):
                found = estimate(passes.main, task.scheme)
        return self._finish(passes, found)

    def _time_goals(self, space: Deviation) -> tuple[float, float]:
        """For the frames and for the probes. No steps can mend frames that the space spoils."""
        frames, probes, tolerance = (
            space.frames.max(),
            space.probes.max(initial=0),
            self._task.tolerance,
        )
        frames = math.inf if frames > _SPOILT else frames
        if tolerance:
            return max(frames, tolerance) / 3, max(probes, tolerance) / 3
        return max(frames, _TIME_GOAL[self._task.order]), max(probes, PROBE_GOAL)

    def _integrate(self, grid: TimeGrid, scheme: Scheme) -> Trajectory:
        return integrate(self._system, grid, scheme, self._outputs, self._balance)

    def _on_fine_mesh(self, grid: TimeGrid, errors: Deviation) -> Evolution:
        """One pass there, whose steps have about the same `errors`."""
        task, space = self._task, self._space.vary(method="fine")
        build(space, task.medium, task.footprint(space))
        with Pencil(space, task.density, self._pencil.is_lumped) as pencil:
            fine = Simulation(task, pencil)
            main = fine._integrate(grid, task.scheme.silent())
            return fine._finish(Passes(main, main, errors), _no_error(main, task.scheme)).result

    def _finish(self, passes: Passes, found: SpaceErrors) -> Run:
        task, main, places = self._task, passes.main, self._outputs.frames
        frames, errors, balances, worst = [], found.errors.frames.copy(), [], None
        for number, place in enumerate(places):
            frame, error, load, gain = self._reconstruct(main, place)
            frames.append(frame)
            errors[number] = math.hypot(errors[number], error / main.scales[place, 0])
            worst = load if worst is None or errors[number] >= errors[:number].max() else worst
            if self._balance:
                balances.append(
                    [self._pencil.total(gain), *self._flows.of(None, -1.0 * gain, {}).values()]
                )
        values, gauged = np.split(main.probe_values.copy(), [len(task.probes)], axis=1)
        values[0], values[:, np.isnan(task.first_values)] = task.first_values, np.nan
        bounds, overshoots = self._overshoots(main.grid, frames, values)
        probe_errors = found.errors.probes.max(axis=0)
        grid, time_errors = main.grid, passes.errors
        totals, of_wells = np.split(
            probe_errors + time_errors.probes.max(axis=0), [len(task.probes)]
        )
        result = Evolution(
            times=self._outputs.times[places],
            frames=tuple(frames),
            estimated_errors=errors,
            estimated_time_error=float(time_errors.frames.max()),
            probes=task.probes,
            probe_times=grid.nodes,
            probe_values=values.clip(*bounds),
            estimated_probe_errors=totals,
            wells=self._histories(grid, gauged, of_wells),
            energies=(main.norms[places][:, [0, 2]] ** 2).sum(axis=1) / 2
            if task.order == 2
            else None,
            balance=self._heat_balance(np.array(balances), main.integrals[places])
            if balances
            else None,
            steps=grid.steps,
            scheme=task.scheme.name,
            mass="lumped" if self._pencil.is_lumped else "consistent",
            space=self._space,
            _norm_ratios=((main.norms[:, 0] + 1e-290) / (main.sizes + 1e-290))[places],
            _amplitudes=main.amplitudes[places],
            _on_fine_mesh=lambda: self._on_fine_mesh(grid, time_errors),
        )
        missing = math.inf
        if not self._pencil.is_fine:
            missing = self._space.operators.slowest_missing_mode(task.cut, task.medium.density)
        is_sudden = any(any(start.extremes) for start in task.starts)
        is_sudden |= any(history.is_abrupt for history in task.forcing.histories)
        is_vibration = task.order == 2 and is_sudden and found.rate > 4 * task.rate
        assert worst is not None
        return Run(result, probe_errors, is_vibration, *overshoots, missing, worst)

    def _reconstruct(self, main: Trajectory, place: int) -> _Reconstruction:
        """Solve −div(A∇ũ) = f − ρ∂ₜu_H from u_H on, or the same with ∂ₜₜ for a wave."""
        task, pencil, system, time = (
            self._task,
            self._pencil,
            self._system,
            main.outputs.times[place],
        )
        function, load = system.balance(time, main.grid, main.states[place, 0])
        wells = task.forcing.bores.results(function, float(task.forcing.pulse(time * (1 - 1e-12))))
        gain, error = pencil.mass @ (function - system.drive.starts[0]), 0.0
        if not pencil.is_fine or self._space.plan.round_off > 1e-4:
            residual = on_medium(self._space, pencil.balanced(load - pencil.stiffness @ function))
            with quietly():
                # Only round-off in the matrices leaves a part that the space itself can solve for.
                first = self._space.solve(residual, correct_source=False)
                correction = first.improved(0.05)
                size = max(correction.energy, 0) ** 0.5
                allowed = 0.2 * (task.tolerance or SPACE_GOAL[task.order]) * main.scales[place, 0]
                if 0.05 * size > allowed:
                    correction = correction.improved(allowed / size)
                error = math.hypot(correction.estimate().error * size, max(first.energy, 0) ** 0.5)
            function = combination([1.0, 1.0], [function, pencil.without_mean(correction)])
        flows = self._flows.of(function, load, system.derivative(time, main.grid))
        frame = Frame(function, {side: flows[side] for side in self._flows.sides}, wells)
        return _Reconstruction(frame, error, load, gain)

    def _histories(self, grid: TimeGrid, gauged: Floats, errors: Floats) -> tuple[WellHistory, ...]:
        """From the wells' gauges after each step."""
        task, drive, wells = self._task, self._system.drive, self._task.forcing.bores
        if not wells.wells:
            return ()
        rates, pressures = wells.states(gauged, task.forcing.pulse(grid.nodes * (1 - 1e-12)))
        rates[0], pressures[0] = (
            0,
            [self._pencil.products(g, drive.starts)[0] for g in drive.gauges],
        )
        places = [(well.x, well.y) for well in wells.wells]
        columns = places, rates.T, pressures.T, errors.tolist(), task.settling_times.tolist()
        return tuple(map(WellHistory, *columns))

    def _heat_balance(self, gains: Floats, integrals: Floats) -> HeatBalance:
        """The `gains` of the whole and of each side's lift, and the `HeatEquation`'s integrals."""
        lost = integrals[:, 1:] + gains[:, 1:]
        by_name = dict(zip(self._flows.names, lost.T, strict=True))
        return HeatBalance(gains[:, 0], integrals[:, 0], lost.sum(axis=1), by_name)

    def _overshoots(
        self, grid: TimeGrid, frames: list[Frame], values: Floats
    ) -> tuple[tuple[float, float], tuple[float, float]]:
        """The maximum principle's bounds, and how far the frames and the probes leave them."""
        if self._task.order == 2:
            return (-np.inf, np.inf), (0.0, 0.0)
        times = np.union1d(grid.nodes, self._outputs.times) * (1 - 1e-12)
        data = [*self._task.forcing.bounds(times), *self._task.starts[0].extremes]
        low, high = min(data[::2]), max(data[1::2])
        wells = self._task.forcing.bores
        # A bore holds its cells' mean to its pressure, and single nodes may lie beyond that.
        if len(held := wells.controls[wells.is_held]):
            low, high = (
                -np.inf if held.min() <= low else low,
                np.inf if held.max() >= high else high,
            )
        found = np.ravel([extremes(frame) for frame in frames]), values[np.isfinite(values)]
        known = np.concatenate([[x for x in (low, high) if np.isfinite(x)], *found])
        span = np.ptp(known) + 1e-7 * np.abs(known).max() or 1.0
        beyond = [float(np.max([low - one, one - high], initial=0) / span) for one in found]
        return (low, high), (beyond[0], beyond[1])


def _no_error(trajectory: Trajectory, scheme: Scheme) -> SpaceErrors:
    """That of the fine mesh against itself."""
    frames = np.zeros(len(trajectory.outputs.frames))
    return SpaceErrors(Deviation(frames, np.zeros_like(trajectory.probed)), 0.0)


def _add_constant(basis: EnrichedPencil, lifts: list[FineFunction]) -> None:
    """The heat balances if the space and the lifts together hold the constant."""
    one = basis.pencil.space.interpolate(1.0)
    rest = combination([1.0, *[-1.0] * len(lifts)], [one, *lifts])
    if max(map(abs, extremes(rest))) > 1e-7:
        basis.add(rest)


def _outputs(task: Task) -> Outputs:
    """The frames, and times in between that share out the steps which the data needs."""
    frames = task.end * (np.arange(1, task.frames + 1) / task.frames)
    nodes = TimeGrid.following(task.forcing).refined(task.end / SAMPLES, 4).nodes
    # Off the steps, so that a mode which only flips its sign in each cannot hide.
    places = (np.arange(SAMPLES) + 0.5**0.5) / SAMPLES * (len(nodes) - 1)
    times = np.union1d(frames, np.interp(places, np.arange(len(nodes)), nodes))
    return Outputs(times, np.searchsorted(times, frames), task.medium.eigenvalue(1), task.progress)

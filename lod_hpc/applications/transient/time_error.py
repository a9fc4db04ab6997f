"""The error of the time steps, from a second pass with other steps, and the steps that bound it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lod_hpc.applications.transient.scheme import Scheme
from lod_hpc.applications.transient.stepping import Unstable
from lod_hpc.applications.transient.timegrid import TimeGrid
from lod_hpc.applications.transient.trajectory import Deviation, Trajectory
from lod_hpc.toolkit import Forcing

# The error over the difference from a pass with longer or with shorter steps. With steps twice as
# long, that ratio is 1/3 at second order, and 1 at first order or where nothing is resolved.
# A wave's difference includes its velocity, which makes it larger by about √2.
_FROM_LONGER, _SHORTER_OVER_LONGER = {1: 0.6, 2: 0.45}, 2.5
_FEWEST_STEPS, _FEWEST_IN_PIECE = 32, 8  # in the pass with the longer steps
FIRST_GOAL = {1: 0.05, 2: 0.3}  # the error from which on that of the space can be measured
_MOST_STEPS_AT_FIRST = 1000
_ROUGH_ERROR = 0.02  # below this, slow convergence ends the search for a goal that nobody gave


def most_steps(unknowns: int) -> int:
    """The limit on steps that were not given."""
    return int(np.clip(1e9 / unknowns, 4_000, 20_000))


class Passes(NamedTuple):
    """The `main` pass, the `other` that it is compared with, and the main one's `errors`."""

    main: Trajectory
    other: Trajectory
    errors: Deviation


class StepControl:
    """Chooses steps for the passes that `run` makes. All methods are collective."""

    def __init__(
        self,
        run: Callable[[TimeGrid, Scheme], Trajectory],
        forcing: Forcing,
        scheme: Scheme,
        most: int,
    ) -> None:
        self._run, self._forcing, self._scheme, self._most = run, forcing, scheme, most
        self._needed = TimeGrid.following(forcing)
        self._factor = _FROM_LONGER[scheme.order]

    def given(self, steps: int) -> Passes:
        """With so many equal steps. The other pass meets the jumps and pulses that these miss."""
        end, needed, scheme = self._forcing.end, self._needed, self._scheme
        main = self._run(TimeGrid.uniform(self._forcing, steps), scheme)
        has_room = min(piece.step for piece in needed.pieces) >= 2 * end / steps
        if has_room and steps >= 2 * _FEWEST_STEPS and not scheme.is_explicit:
            return self._compared(main, needed.refined(2 * end / steps), self._factor)
        shorter = needed.scaled(4).refined(end / max(2 * steps, _FEWEST_IN_PIECE), _FEWEST_IN_PIECE)
        return self._compared(
            main, _limited(shorter, max(self._most, 4 * steps)), _SHORTER_OVER_LONGER * self._factor
        )

    def first(self) -> Passes:
        """With few steps, which follow the data and are stable, or enough for a rough result."""
        grid = self._needed.refined(self._forcing.end / _FEWEST_STEPS, _FEWEST_IN_PIECE)
        grid, goal = _limited(grid, self._most // 2), FIRST_GOAL[self._scheme.order]
        while True:
            try:
                passes = self._pair(grid.scaled(2))
            except Unstable:
                if (grid := grid.scaled(2)).steps > self._most:
                    raise
            else:
                return self.refined(passes, goal, goal, True, _MOST_STEPS_AT_FIRST)

    def refined(
        self, passes: Passes, goal: float, probe_goal: float, is_firm: bool, most: int | None = None
    ) -> Passes:
        """With errors below the goals for frames and probes, as far as the `most` steps allow."""
        while True:
            main, (frames, probes) = passes.main, passes.errors
            grid, order = main.grid, main.system.order
            excess = np.append(frames / goal, probes.max(axis=1, initial=0) / probe_goal)
            time = np.append(main.outputs.times[main.outputs.frames], grid.nodes)[excess.argmax()]
            # Second order predicts the steps only once the error is small.
            trusted = min(excess.max(), 400 if frames.max() < _ROUGH_ERROR else 16)
            factor = min(math.ceil(1.1 * trusted**0.5), (most or self._most) // grid.steps)
            if not excess.max() > 1 or factor < 2:
                return passes
            piece = grid.piece_at(time)
            is_early = 1e-9 * time < time - piece.start < 0.3 * piece.length
            if (
                order == 1
                and piece.restarts
                and is_early
                and piece.step > 1e-12 * self._forcing.end
            ):
                passes = self._pair(grid.graded(time - piece.start))
                continue
            passes = self._pair(grid.scaled(factor), main if factor == 2 else None)
            is_slow = frames.max() < factor * passes.errors.frames.max() < factor * _ROUGH_ERROR
            if is_slow and not is_firm and passes.errors.probes.max(initial=0) <= probe_goal:
                return passes

    def _pair(self, grid: TimeGrid, other: Trajectory | None = None) -> Passes:
        return self._compared(
            self._run(grid, self._scheme), other or grid.scaled(0.5), self._factor
        )

    def _compared(self, main: Trajectory, other: Trajectory | TimeGrid, factor: float) -> Passes:
        if isinstance(other, TimeGrid):
            other = self._run(other, self._scheme.silent())
        norms = []
        for y, *rates in main.states - other.states:
            energy, mass = main.system.norms(y)
            norms.append([math.hypot(energy, *(main.system.norms(v)[1] for v in rates)), mass])
        coarse, fine = sorted((main, other), key=lambda one: one.grid.steps)
        probes = np.empty_like(main.probed)
        for column, ours, theirs in zip(probes.T, coarse.probed.T, fine.probed.T, strict=True):
            apart = np.abs(ours - np.interp(coarse.grid.nodes, fine.grid.nodes, theirs))
            column[:] = np.interp(main.grid.nodes, coarse.grid.nodes[1:], apart[1:])
        probes[0] = 0
        # The first step after a sudden change has an error that hardly falls with its length.
        return Passes(
            main, other, main.deviation(factor * np.array(norms), max(factor, 1) * probes)
        )


def _limited(grid: TimeGrid, most: int) -> TimeGrid:
    return grid.scaled(most / grid.steps) if grid.steps > most else grid

"""One pass over a time grid, and how far two of them are apart."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from lod_hpc.applications.transient.flows import HeatEquation
from lod_hpc.applications.transient.scheme import Scheme
from lod_hpc.applications.transient.semidiscrete import Semidiscrete
from lod_hpc.applications.transient.stepping import Stepper, Unstable
from lod_hpc.applications.transient.timegrid import TimeGrid
from lod_hpc.support.arrays import Floats, Integers
from lod_hpc.support.profile import Profile

# A frame is measured against its own norm, but no less than this share of the largest so far...
_SHARE_OF_EARLIER = {1: 1e-6, 2: 0.05}  # as heat decays to nothing, and a wave passes through zero
_SHARE_OF_LATER = {1: 1e-6, 2: 1e-3}  # ... and this share of the largest of all
# The share of the noise floor from which a change is real, and the floor for such a change.
_ROUND_OFF, _SHARE_OF_SIGNAL = 1e-4, 0.01
_AT_REST = 0.05  # the share of its amplitude below which a wave is passing through zero


class Outputs(NamedTuple):
    """What a pass keeps, and how that is measured.

    Attributes:
        times: at which the state is kept.
        frames: the places in `times` of the frames. The others serve the estimates.
        eigenvalue: about the lowest λ, which relates the norm of the mass to the energy norm.
        progress: whether it is shown.
    """

    times: Floats
    frames: Integers
    eigenvalue: float
    progress: bool


class Deviation(NamedTuple):
    """Relative errors in the `frames`, and in the `probes` at each step as [step, probe]."""

    frames: Floats
    probes: Floats


@dataclass(eq=False)
class Trajectory:
    """The `system` stepped over the `grid`.

    Attributes:
        states: y, and for a wave y′, at the times of the `outputs`: [time, derivative, row].
        integrals: there, the further unknowns of a `HeatEquation`.
        probed: S y at the probes, [node of the grid, probe].
        probe_values: the same for u_H.
    """

    system: Semidiscrete
    grid: TimeGrid
    outputs: Outputs
    states: Floats
    integrals: Floats
    probed: Floats
    probe_values: Floats

    @cached_property
    def norms(self) -> Floats:
        """At each time ‖u_H‖ in energy and in the mass, and for a wave ‖∂ₜu_H‖ in the mass."""
        system, norms = self.system, []
        for time, (y, *rates) in zip(self.outputs.times, self.states, strict=True):
            speeds = [
                system.norms(rate, system.derivative(time, self.grid, 1))[1] for rate in rates
            ]
            norms.append([*system.norms(y, system.derivative(time, self.grid)), sum(speeds)])
        found, (first, changes) = np.array(norms), self._changes
        # Beside a large constant, round-off may break the triangle inequality.
        found[:, 0] = found[:, 0].clip(abs(first - changes[:, 0]), first + changes[:, 0])
        return found

    @cached_property
    def sizes(self) -> Floats:
        """The energy norm at each time, with u − G for u on Robin sides where that is smaller."""
        system, squares = self.system, self.norms[:, 0] ** 2
        if not system.pencil.space.robin_sides:
            return self.norms[:, 0]
        pairs = zip(self.outputs.times, self.states[:, 0], strict=True)
        excess = [system.ambient_energy(y, system.derivative(time, self.grid)) for time, y in pairs]
        return np.sqrt(np.clip(squares - excess, 1e-14 * squares, squares))

    @cached_property
    def amplitudes(self) -> Floats:
        """Where a standing wave passes through zero, the norm that it swings to, and else 0.

        Such a frame has no size of its own, so the slightest shift of phase would spoil it.
        """
        whole = np.minimum(np.hypot(self.sizes, self.norms[:, 2]), self.sizes.max())
        return whole * (self.sizes < _AT_REST * whole)

    @cached_property
    def scales(self) -> Floats:
        """What errors in energy and in the mass are relative to, [time, norm].

        In the mass, a constant that does not change is left out, such as the 300 of 300 K.
        """
        system, root = self.system, self.outputs.eigenvalue**0.5
        (_, whole, speed), (first, changes) = self.norms.T, self._changes
        energy = self.sizes
        moved = [system.norms(y - system.start[0])[1] for y in self.states[:, 0]]
        spread = np.maximum(moved, changes[:, 1]) + np.minimum(energy, first) / root
        sizes = np.column_stack([energy, np.minimum(whole, spread)])
        sizes = np.maximum(sizes, np.outer(self.amplitudes, [1, 1 / root]))
        peaks = np.maximum(
            sizes, np.outer(np.hypot(energy, speed), [1, 1 / root]) * (system.order - 1)
        )
        if system.order == 1:  # the start may have decayed before the first of these times
            peaks = np.maximum(peaks, np.multiply(moved[0], [root, 1]))
        peaks = np.maximum.accumulate(peaks)
        floors = _SHARE_OF_EARLIER[system.order] * peaks + _SHARE_OF_LATER[system.order] * peaks[-1]
        # A constant has no energy but that of its round-off.
        noise = 1e-7 + 1e5 * (np.finfo(float).eps * system.pencil.space.plan.round_off) ** 0.5
        lowest, signal = min(noise, 1e-3) * whole, changes[:, 1].max()
        if signal > _ROUND_OFF * lowest.max():  # a faint signal on a large background
            lowest = np.minimum(lowest, _SHARE_OF_SIGNAL * signal)
        return np.maximum(sizes, floors + np.outer(lowest, [root, 1])).clip(1e-290)

    @cached_property
    def _changes(self) -> tuple[float, Floats]:
        """The first state's energy norm, and both norms of each state's difference from it.

        These lose no digits to a constant background.
        """
        system, changes = self.system, []
        start, before = (
            system.start[0],
            system.derivative(1e-20 * self.outputs.times[-1], self.grid),
        )
        for time, y in zip(self.outputs.times, self.states[:, 0], strict=True):
            now = system.derivative(time, self.grid)
            gains = {one: now.get(one, 0) - before.get(one, 0) for one in now | before}
            changes.append(system.norms(y - start, gains))
        return system.function(start, before).norms().energy, np.array(changes)

    @cached_property
    def probe_scales(self) -> Floats:
        """Each probe's range, but at least a tenth of the largest, and the solution's mean size."""
        ranges = np.ptp(self.probe_values, axis=0)
        typical = self.scales[:, 1].max() / self.system.pencil.capacity**0.5
        return np.maximum(ranges, max(0.1 * ranges.max(initial=0), typical))

    def deviation(self, norms: Floats, probes: Floats) -> Deviation:
        """From an error's `norms` [time, energy or mass], and its values at the `probes`.

        A nearly sealed pocket has almost no energy, so for heat the mass counts as well. A wave's
        error oscillates, so its largest so far counts.
        """
        if self.system.order == 1:
            errors = (norms / self.scales).max(axis=1)
        else:
            errors = np.maximum.accumulate(norms[:, 0]) / self.scales[:, 0]
        return Deviation(errors[self.outputs.frames], np.abs(probes) / self.probe_scales)


def integrate(
    system: Semidiscrete,
    grid: TimeGrid,
    scheme: Scheme,
    outputs: Outputs,
    balance: HeatEquation | None = None,
) -> Trajectory:
    """Step from t = 0 to the end, with the heat's `balance` if that is given. Collective."""
    equation = balance or system
    system.tabulate(grid)
    record = _Record(system, grid, outputs, equation.start)
    Stepper(equation, equation.start, scheme).run(grid, record)
    states, integrals = np.split(np.array(record.states), [system.size], axis=2)
    if scheme.is_explicit:  # which fills y with the modes that are too fast for its step
        (energy, mass), step = system.norms(states[-1, 0]), grid.pieces[-1].step
        if energy > mass * (1.9 / step) ** (system.order / 2):
            raise Unstable(scheme.name, outputs.times[-1])
    probed, beside = record.table
    return Trajectory(system, grid, outputs, states, integrals[:, 0], probed, probed + beside)


class _Record:
    """Keeps the probes after each step, and interpolates the states at the output times."""

    def __init__(
        self, system: Semidiscrete, grid: TimeGrid, outputs: Outputs, start: Floats
    ) -> None:
        self._system, self._nodes, self._times = system, grid.nodes, outputs.times
        self._steps: Iterator[int] = Profile(outputs.progress).track(count(1), "steps", grid.steps)
        firsts = np.cumsum([0, *(piece.steps for piece in grid.pieces)])
        self._restarts = {
            int(k) for k, piece in zip(firsts, grid.pieces, strict=False) if piece.restarts
        }
        self._recent = deque([(0.0, start)], maxlen=3)
        self.states: list[Floats] = []
        self.table = np.zeros((2, len(grid.nodes), len(system.probe_rows)))
        self._probe(0, start)

    def __call__(self, state: Floats) -> None:
        step = next(self._steps)
        self._probe(step, state)
        # No parabola passes through a restart, after which the solution is not smooth.
        if self._restarts & {step - 1, step - 2} and len(self._recent) > 1:
            self._recent = deque([self._recent[-1]], maxlen=3)
        self._recent.append((self._nodes[step], state))
        for time in self._times[len(self.states) :]:
            if time > self._nodes[step] * (1 + 1e-12):
                break
            self.states.append(_interpolated(self._recent, time))

    def _probe(self, step: int, state: Floats) -> None:
        if len((system := self._system).probe_rows):
            weights = system.after_step(self._nodes[step])
            self.table[0, step] = system.basis.dot(system.probe_rows, state[0, : system.size])
            self.table[1, step] = sum(factor * one.probed for one, factor in weights.items())


def _interpolated(points: Sequence[tuple[float, Floats]], time: float) -> Floats:
    """Lagrange's polynomial through pairs of a time and a state."""
    times = [node for node, _ in points]
    return np.sum(
        [
            np.prod([(time - other) / (node - other) for other in times if other != node]) * state
            for node, state in points
        ],
        axis=0,
    )

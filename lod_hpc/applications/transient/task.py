"""What is asked of `heat` or `wave`, checked before anything is built."""

from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.applications import sizing
from lod_hpc.applications.pencil import FineForms
from lod_hpc.applications.transient.scheme import Scheme
from lod_hpc.applications.transient.space_error import MOST_ADDED
from lod_hpc.applications.transient.stepping import check_scheme
from lod_hpc.applications.transient.time_error import most_steps
from lod_hpc.errors import InputError
from lod_hpc.space import MultiscaleSpace
from lod_hpc.toolkit import (
    Data,
    Footprint,
    Forcing,
    InitialValue,
    Medium,
    SolverParameters,
    checked_points,
    floored_density,
    function_bytes,
)

SAMPLES = 16  # times beside the frames at which a pass keeps its state
# Of the slowest missing mode over the rate, by the order in time.
_MARGIN = {1: 30.0, 2: 20.0}
_WORKING_FUNCTIONS = 12  # fine functions and loads that are alive while a frame is made
_MASSES = ("auto", "consistent", "lumped")


class Settings(NamedTuple):
    """How to step and what to keep, as in the arguments of `heat`."""

    steps: int | None
    frames: int
    probes: ArrayLike
    tolerance: float | None
    mass: str
    solver_parameters: SolverParameters
    progress: bool


class Task:
    """An equation of this `order` in time with all its data. To make one is collective.

    Attributes:
        first_values: u at the probes at t = 0, which is NaN where nothing conducts.
        recorded: the number of probes and wells with a bore, which are followed at every step.
        settling_times: those of the wells, as in `WellHistory`.
        rate: the λ of the fastest modes that take part.
        cut: the λ up to which an open space gets its elements' slow modes.
        soonest: the shortest time from the start or a jump to the next frame.
    """

    def __init__(
        self,
        space: MultiscaleSpace,
        forcing: Forcing,
        starts: list[Data],
        density: Data,
        settings: Settings,
    ) -> None:
        self.order, self.forcing, self.end = len(starts), forcing, forcing.end
        self.steps, self.frames, probes, self.tolerance, self.mass, parameters, shown = settings
        _check_count("frames", self.frames)
        _check_count("steps", 1 if self.steps is None else self.steps)
        sizing.check_tolerance(self.tolerance)
        if self.mass not in _MASSES:
            raise InputError(f"the mass must be one of {', '.join(_MASSES)}, not {self.mass!r}.")
        if self.order == 2 and forcing.bores.wells:
            raise InputError(
                "wave cannot take a Well, as the model of its bore holds only for slow flow. "
                "Give a point and a rate instead."
            )
        self.scheme, self.progress = (
            Scheme.chosen(self.order, parameters),
            shown and not space.comm.rank,
        )
        check_scheme(self.scheme, space.ranks)
        self.medium, self.probes = Medium(space, density), checked_points(space, probes)
        self.recorded = len(self.probes) + len(forcing.bores.wells)
        self.settling_times = forcing.bores.crossing_times(self.medium)
        self.density = floored_density(space, self.medium)
        self.starts = [InitialValue(space, self.medium, data) for data in starts]
        self.first_values = (
            self.starts[0].nodal.at(self.probes) if len(self.probes) else np.empty(0)
        )

        interval = self.end / self.frames
        gaps = interval - (forcing.jumps * (1 - 1e-11)) % interval
        self.soonest = float(gaps[gaps > 2e-11 * self.end].min(initial=interval))
        frequency = self._heat_rate() if self.order == 1 else self._wave_frequency(space)
        self.rate = (
            min(frequency, 2 * (self.steps or 1000 * self.order**4) / self.end) ** self.order
        )
        self.cut = _MARGIN[self.order] * self.rate

    def footprint(self, space: MultiscaleSpace) -> Footprint:
        """This rank's memory beside the space and its matrices."""
        unknowns, sides = self.medium.unknowns(space), 2 * len(space.dirichlet_sides)
        working = _WORKING_FUNCTIONS + 5 * len(self.forcing.terms) + sides + self.recorded
        free = len(self.forcing.bores.targets)  # rates of wells
        working += (MOST_ADDED[self.order] + free) * space.is_multiscale
        states = 4 * self.order * (self.frames + SAMPLES) + self.recorded + 4 * free
        steps = self.steps or most_steps(int(unknowns))
        return Footprint(
            {
                "the frames": function_bytes(space, self.frames),
                "the steps' fine functions": function_bytes(space, working, written=False),
                "the steps' states": 8.0 * states * unknowns / space.comm.size,
                "the probes' values": 8.0 * steps * (4 + 12 * self.recorded),
            }
        )

    def _heat_rate(self) -> float:
        """What is switched on or off leaves modes that have not decayed by the next frame."""
        return max(self.forcing.frequency, 1 / self.soonest, self.medium.eigenvalue(2))

    def _wave_frequency(self, space: MultiscaleSpace) -> float:
        """That of the data, or of the modes that a sudden start excites."""
        forms, squares = FineForms(space, self.medium.density), [self.medium.eigenvalue(2)]
        for start in (forms.without_mean(value.nodal) for value in self.starts):
            if (mass := forms.mass.gram([start]).item()) > 0:
                quotient = forms.stiffness.gram([start]).item() / mass
                squares.append(min(quotient, self.medium.eigenvalue(200)))
        is_abrupt = any(history.is_abrupt for history in self.forcing.histories)
        squares.append(self.medium.eigenvalue(10) * is_abrupt)
        return max(self.forcing.frequency, max(squares) ** 0.5)


def _check_count(name: str, value: object) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number from 1 on, not {value!r}.")
    if int(value) > 10**15:
        raise InputError(f"no memory holds so many {name}. Give fewer.")

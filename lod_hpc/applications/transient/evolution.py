"""The result of `heat` and `wave`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from lod_hpc.applications.pencil import timed
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import Errors, FineFunction, WellResult


class Frame(FineFunction):
    """The solution at one output time.

    Attributes:
        boundary_flux: the net outflow through each side.
        wells: for each `Well`, its `rate`, its `pressure` and its `inflow` by layer.
    """

    def __init__(
        self, function: FineFunction, boundary_flux: dict[str, float], wells: tuple[WellResult, ...]
    ) -> None:
        super().__init__(function.domain, function.on)
        self.boundary_flux, self.wells = boundary_flux, wells


class WellHistory(NamedTuple):
    """A `Well` at each of the `probe_times`. At t = 0 it is still closed.

    Attributes:
        place: its x and y.
        rates: what it injects.
        pressures: u in its bore.
        estimated_error: the largest error of u in its cells, as a share of the range of that.
        settling_time: for so long after a sudden change, the change has not left the well's
            cells. The history then depends on the fine grid.
    """

    place: tuple[float, float]
    rates: Floats
    pressures: Floats
    estimated_error: float
    settling_time: float


class HeatBalance(NamedTuple):
    """The heat from t = 0 up to each output time. What is `stored` is `supplied` less `lost`.

    Attributes:
        stored: the change of ∫ρu.
        supplied: by the source and the wells.
        lost: through all sides and into a reaction. It is negative where heat comes in.
        lost_by: the same for each side, and for "reaction".
    """

    stored: Floats
    supplied: Floats
    lost: Floats
    lost_by: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Evolution:
    """The result of `heat` or `wave`.

    Attributes:
        times: the output times.
        frames: the solution at each, with its `boundary_flux`.
        estimated_errors: their relative energy errors against the same steps on the fine mesh.
        estimated_time_error: the largest relative error that the steps themselves add to a frame.
        probes: the points [probe, axis] whose values are kept.
        probe_times: 0, and the time after each step.
        probe_values: the solution there and then, [time, probe].
        estimated_probe_errors: each probe's largest error from the space and the steps together,
            as a share of its range.
        wells: the history of each `Well`.
        energies: for a wave, ½∫ρ(∂ₜu)² + ½a(u, u) of the multiscale solution at each output time.
        balance: for heat, what has been stored, supplied and lost.
        steps: how many were taken.
        scheme: PETSc's name for the time scheme.
        mass: "consistent" or "lumped".
        space: the space that was used in the end.
    """

    times: Floats
    frames: tuple[Frame, ...]
    estimated_errors: Floats
    estimated_time_error: float
    probes: Floats
    probe_times: Floats
    probe_values: Floats
    estimated_probe_errors: Floats
    wells: tuple[WellHistory, ...]
    energies: Floats | None
    balance: HeatBalance | None
    steps: int
    scheme: str
    mass: str
    space: MultiscaleSpace
    _norm_ratios: Floats
    _amplitudes: Floats
    _on_fine_mesh: Callable[[], "Evolution"]

    def __repr__(self) -> str:
        return (
            f"Evolution(end={self.times[-1]:g}, steps={self.steps}, frames={len(self.frames)}, "
            f"estimated_error={self.estimated_errors[-1]:.2e}, "
            f"estimated_time_error={self.estimated_time_error:.2e})"
        )

    def reference(self) -> "Evolution":
        """The same scheme with the same steps and the same mass on the fine mesh."""
        return self._reference

    def errors(self) -> list[Errors]:
        """The relative errors of each frame against the reference.

        On a Robin side with an ambient value G, the size of the reference is that of u − G. Where
        a standing wave passes through zero, it is that of the wave's amplitude.
        """
        found = []
        for index, exact in enumerate(self.reference().frames):
            energy, l2 = self.frames[index].errors(exact)
            if amplitude := float(self._amplitudes[index]):
                share = exact.norms().energy / amplitude
                found.append(Errors(share * energy, share * l2))
            else:
                found.append(Errors(float(self._norm_ratios[index]) * energy, l2))
        return found

    @cached_property
    def _reference(self) -> "Evolution":
        with timed(self.space, "reference"):
            return self._on_fine_mesh() if self.space.is_multiscale else self

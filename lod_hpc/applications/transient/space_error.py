"""The functions that are added to a multiscale space, and its error from a pass with still more.

A frame is the reconstruction ũ = A⁻¹(f − ρ∂ₜu_H), so its error is A⁻¹ρ∂ₜ(u_H − u) exactly, with
∂ₜₜ for a wave. The estimate evaluates that in a larger space, whose solution stands in for u. This
takes in all that builds up over time: the drift of phases, and what sudden data excites.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lod_hpc.applications.transient.enriched import INEXACT, EnrichedPencil, combination
from lod_hpc.applications.transient.scheme import Scheme
from lod_hpc.applications.transient.semidiscrete import Drive, Semidiscrete
from lod_hpc.applications.transient.trajectory import Deviation, Trajectory, integrate
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import FineFunction, Source, extremes, nodal_density, without_dirichlet_values

MOST_ADDED = {1: 24, 2: 20}  # about, by the order in time
_MOST_RITZ_VECTORS, _MOST_PROBES = 8, 8
_MOST_SNAPSHOTS = {1: 4, 2: 12}
_NEGLIGIBLE = 1e-3  # the share of a function's range that the space may lack
_DECAYED = 10.0  # a mode's λt from which nothing is left of it
_SAFETY = 1.5  # as the larger space has an error too


def enrich_for_heat(basis: EnrichedPencil, drive: Drive, soonest: float) -> None:
    """Add what decays too slowly to be gone at the `soonest` output after a change. Collective.

    The Green's functions of the probes make their values as accurate as the frames.
    """
    mass, noise = basis.pencil.mass, 1e-6 * max(map(abs, extremes(drive.starts[0])))

    def is_lacking(function: FineFunction) -> bool:
        remainder = max(map(abs, extremes(basis.remainder(function))))
        return bool(remainder > _NEGLIGIBLE * max(np.ptp(extremes(function)), noise))

    start = _initial_imbalance(drive)
    loads = [(mass @ start, 1 / soonest)] if is_lacking(start) else []
    for term, steady in zip(drive.forcing.terms, drive.steady, strict=True):
        rate = 1 / soonest if len(term.history.jumps) else term.history.frequency
        if steady and rate and is_lacking(steady):
            loads.append((mass @ steady, rate))
        elif not steady and rate and drive.probes:
            loads.append((term.loads.source, rate))
    loads += [(mass @ response, 1 / soonest) for response in _held_responses(basis, drive)]
    for load, rate in loads:
        count = min(_MOST_RITZ_VECTORS, -(-2 * _MOST_RITZ_VECTORS // len(loads)))
        basis.add_krylov(load, count, _DECAYED * rate)
    _add_green_functions(basis, drive.probes)
    for gauge in drive.gauges[:_MOST_PROBES]:  # as Ritz vectors are slow to reach a single cell
        basis.add(nodal_density(mass, gauge))


class SpaceErrors(NamedTuple):
    """The `errors`, and the Rayleigh quotient `rate` of the last frame's."""

    errors: Deviation
    rate: float


class SpaceEstimator:
    """The larger space for a system, which a `trajectory` helps to choose. All is collective."""

    def __init__(self, trajectory: Trajectory) -> None:
        system = trajectory.system
        basis, drive, mass = system.basis.copy(), system.drive, system.pencil.mass
        count = max(2, len(basis.functions) // 2) if drive.probes else system.order
        pairs = list(zip(drive.forcing.terms, drive.steady, strict=True))
        changing = [steady for term, steady in pairs if steady and not term.factor.is_one]
        changing += _held_responses(basis, drive)
        for function in [_initial_imbalance(drive), *drive.starts[1:], *changing]:
            if system.order == 2:  # then the finest parts never decay
                basis.add(without_dirichlet_values(function))
            basis.add_krylov(mass @ function, count)
        for term, steady in pairs:
            if steady is None and (system.order == 2 or term.history.is_abrupt):
                basis.add_krylov(term.loads.source, system.order)
        for gauge in drive.gauges[:_MOST_PROBES]:
            basis.add(nodal_density(mass, system.pencil.stiffness @ nodal_density(mass, gauge)))
        if system.order == 2:
            _add_green_functions(basis, drive.probes)
        self._factor = _SAFETY / _add_snapshots(basis, trajectory)
        self._larger = Semidiscrete(basis, drive)

    def __call__(self, trajectory: Trajectory, scheme: Scheme) -> SpaceErrors:
        """The errors of a pass with this `scheme`, against the same steps on the fine mesh."""
        larger, grid, outputs = self._larger, trajectory.grid, trajectory.outputs
        default = Scheme(larger.order)  # as an explicit scheme could not step the added functions
        own = (
            trajectory
            if scheme.is_default
            else integrate(trajectory.system, grid, default, outputs)
        )
        other, norms = integrate(larger, grid, default, outputs), []
        for index in range(len(outputs.times)):
            change = larger.basis.embed(_free_rate(own, index)) - _free_rate(other, index)
            wells = (_well_rates(own, index) - _well_rates(other, index)) @ larger.feedback.rows
            norms.append(larger.norms(larger.basis.solve(0.0, larger.mass_times(change) - wells)))
        probes = own.probe_values - other.probe_values
        probes[0] = 0  # where the initial value itself is reported
        found = trajectory.deviation(np.array(norms), probes)
        # A large error is mostly one that the larger space holds well, so it needs less margin.
        errors = Deviation(*(np.minimum(self._factor * one, 1.2 * one + 0.05) for one in found))
        return SpaceErrors(errors, (norms[-1][0] / (norms[-1][1] or 1)) ** 2)


def _initial_imbalance(drive: Drive) -> FineFunction:
    """u − Σ g steady at t = 0, which sets off the free motion."""
    start = 1e-20 * drive.forcing.end
    pairs = zip(drive.forcing.terms, drive.steady, strict=True)
    steady = {function: -float(term.factor(start)) for term, function in pairs if function}
    return combination([1.0, *steady.values()], [drive.starts[0], *steady])


def _held_responses(basis: EnrichedPencil, drive: Drive) -> list[FineFunction]:
    """Those to a unit rate of each well under pressure control, whose rate starts with a jump."""
    pairs = zip(drive.gauges, drive.forcing.bores.is_held, strict=True)
    return [basis.pencil.correction(gauge) for gauge, is_held in pairs if is_held]


def _add_green_functions(basis: EnrichedPencil, probes: Iterable[Source]) -> None:
    for probe in list(probes)[:_MOST_PROBES]:
        basis.add_krylov(probe, 1)


def _add_snapshots(basis: EnrichedPencil, trajectory: Trajectory) -> float:
    """Add the corrections A⁻¹r of the residuals r at scattered times, until they bring little.

    Returns the share of the latest ones' squared norm that those before them already held.
    """
    system, times, grid = trajectory.system, trajectory.outputs.times, trajectory.grid
    pencil = system.pencil
    scattered = len(times) - 1 - np.argsort(np.arange(len(times)) * 0.618034 % 1)
    forcing = system.drive.forcing
    peaks = [np.abs(times - one.peak).argmin() for one in forcing.histories[len(forcing.terms) :]]
    shares = []
    for index in list(dict.fromkeys([*peaks, *scattered]))[: _MOST_SNAPSHOTS[system.order]]:
        function, load = system.balance(times[index], grid, trajectory.states[index, 0])
        correction = pencil.correction(load - pencil.stiffness @ function)
        is_noise = not correction.energy > (1e-9 * trajectory.scales[index, 0]) ** 2
        shares.append(0.0 if is_noise else basis.add(correction, INEXACT) ** 2)
        if len(shares) == 1 and shares[0]:
            # The frame's error is about A⁻¹ρ times a time derivative of this correction.
            basis.add(pencil.correction(pencil.mass @ basis.functions[-1]), INEXACT)
        if len(shares) > system.order and max(shares[-system.order :]) < 0.25:
            break
    return max(1 - float(np.mean(shares[-2:])), 0.2) if system.order == 2 else 1.0


def _well_rates(trajectory: Trajectory, index: int) -> Floats:
    system, time = trajectory.system, trajectory.outputs.times[index]
    return system.free_rates(trajectory.states[index, 0], system.derivative(time, trajectory.grid))


def _free_rate(trajectory: Trajectory, index: int) -> Floats:
    """The vector of the highest time derivative of u_H − Σ g steady, which lies in the space."""
    system, time = trajectory.system, trajectory.outputs.times[index]
    rate = system.highest_derivative(time, trajectory.states[index, 0])
    rates = system.derivative(time, trajectory.grid, system.order)
    return rate - sum(factor * one.projection for one, factor in rates.items())

"""Heat or a wave in one space: the ordinary differential equation M y⁽ᵏ⁾ + K y = F(t).

The solution is u_H = S y + Σ g(t) z, with the basis S. Each z carries what the space cannot of one
term of the data: Dirichlet values, and the local response to wells and rough sources. It is the
term's steady solution less its projection. As it is orthogonal to the space in the mass, no
derivative of g enters the equation for y.

The free rates of wells with a bore depend on u_H. They add a matrix of low rank to K.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lod_hpc.applications.pencil import Pencil, quietly
from lod_hpc.applications.transient.enriched import EnrichedPencil, combination
from lod_hpc.applications.transient.feedback import WellFeedback
from lod_hpc.applications.transient.timegrid import TimeGrid
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import FineFunction, Forcing, Loading, Loads, Source, on_medium

# Weights of the values at t, t − dt, ... in a first and in a second derivative.
_BACKWARD = {0: [1.0], 1: [1.5, -2.0, 0.5], 2: [2.0, -5.0, 4.0, -1.0]}
_WELL_RESOLVED = 2e-3  # a smooth source with a larger error gets correctors


class Drive(NamedTuple):
    """All data in one space.

    Attributes:
        steady: the steady solution of each of the `forcing`'s terms, if the space needs it.
        starts: u at t = 0, and for a wave also ∂ₜu.
        probes: the functionals of u that are recorded after each step. The wells' come last.
    """

    forcing: Forcing
    steady: Sequence[FineFunction | None]
    starts: Sequence[FineFunction]
    probes: Sequence[Source]

    @property
    def gauges(self) -> Sequence[Source]:
        """Those of the `probes` that belong to the wells."""
        return self.probes[len(self.probes) - len(self.forcing.bores.wells) :]


@dataclass(eq=False)
class Response:
    """One term in one basis S.

    Attributes:
        loads: its data, which sums to the fine load `source` b.
        part: z, or None if the space needs no help.
        projection: the vector of the steady solution, which is S `projection` + z.
        forces: SᵀAz.
        load: Sᵀ(b − Az).
        probed: z at the probes.
        ambient: Sᵀ of the ambient values' load, if there are any.
        seen: z as the wells' free rates see it.
    """

    loads: Loads
    source: Source
    part: FineFunction | None
    projection: Floats
    forces: Floats
    load: Floats
    probed: Floats
    ambient: Floats | None
    seen: Floats


Weights = dict[Response, float]


class Semidiscrete:
    """The equation for the `drive` in the `basis`, as the steps need it. All is collective."""

    def __init__(self, basis: EnrichedPencil, drive: Drive) -> None:
        self.basis, self.drive, self.pencil, self.ranks = basis, drive, basis.pencil, basis.ranks
        self.mass_times, self.solve_mass = basis.mass_times, basis.solve_mass
        self.feedback = WellFeedback(basis, drive.forcing.bores)
        self.stiffness_times, self.solve = self.feedback.stiffness_times, self.feedback.solve
        self.start = np.array([basis.project(function) for function in drive.starts])
        self.order, self.size = self.start.shape
        self.probe_rows = np.reshape(
            [basis.restrict(one) for one in drive.probes], (len(drive.probes), self.size)
        )
        pairs = zip(drive.forcing.terms, drive.steady, strict=True)
        self._responses = [self._respond(term.loads, steady) for term, steady in pairs]
        self._table = np.zeros(1), np.zeros(1), np.zeros((1, 0))
        self._latest: tuple[float, Weights] = -1.0, {}
        self._grams = lru_cache(1)(self._grams_of)

    def tabulate(self, grid: TimeGrid) -> None:
        """Evaluate the factors at the ends of all steps at once, which is far cheaper."""
        nodes, terms = grid.nodes, self.drive.forcing.terms
        reach = 1e-7 * np.diff(nodes, prepend=0)
        reach[np.isin(nodes, [piece.start for piece in grid.pieces])] = 0  # where they may jump
        factors = [term.factor(nodes * (1 - 1e-12)) for term in terms]
        self._table = nodes, reach, np.reshape(factors, (len(terms), len(nodes))).T

    def at(self, time: float) -> Weights:
        """The factor g(t) of each response."""
        if time != self._latest[0]:
            weights = dict(zip(self._responses, self._factors(time), strict=True))
            if (forcing := self.drive.forcing).has_rest:
                loading = forcing.rest(time)
                loads = loading.read(self.pencil.space)
                loads = loads._replace(source=float(forcing.pulse(time)) * loads.source)
                has_values = "dirichlet" in loading.conditions
                steady = steady_solution(self.pencil, loading, loads, False) if has_values else None
                weights[self._respond(loads, steady)] = 1.0
            self._latest = time, weights
        return self._latest[1]

    def after_step(self, time: float) -> Weights:
        """The same at the end of the step just taken, whose scheme has mostly asked for it."""
        is_known = abs(time - self._latest[0]) < 1e-10 * time
        return self._latest[1] if is_known else self.at(time * (1 - 1e-12))

    def derivative(self, time: float, grid: TimeGrid, order: int = 0) -> Weights:
        """A derivative of those factors, from backward differences that cross no jump."""
        jumps, weights = self.drive.forcing.jumps, defaultdict[Response, float](float)
        time *= 1 - 1e-12
        step = min(grid.piece_at(time).step, (time - jumps[jumps < time].max(initial=0)) / 3.01)
        for back, weight in enumerate(_BACKWARD[order]):
            for one, factor in self.at(time - back * step).items():
                weights[one] += factor * weight
        return {one: weight / step**order for one, weight in weights.items()}

    def load(self, time: float) -> Floats:
        """F(t)."""
        weights = self.at(time)
        wells = self.free_rates(None, weights) @ self.feedback.rows
        return sum((g * one.load for one, g in weights.items()), wells)

    def free_rates(self, y: Floats | None, weights: Weights) -> Floats:
        """Those of the wells for u_H = S y + Σ g z, where None stands for y = 0."""
        return self.feedback.rates(y, sum(g * one.seen for one, g in weights.items()))

    def highest_derivative(self, time: float, y: Floats) -> Floats:
        """y′ for heat and y″ for a wave, from the equation itself."""
        return self.solve_mass(self.load(time * (1 - 1e-12)) - self.stiffness_times(y))

    def function(self, vector: Floats, weights: Weights) -> FineFunction:
        """S `vector` + Σ g z."""
        parts = {one.part: g for one, g in weights.items() if one.part is not None}
        return combination([1.0, *parts.values()], [self.basis.expand(vector), *parts])

    def norms(self, vector: Floats, weights: Weights | None = None) -> Floats:
        """That function's norms in the energy and in the mass, by coarse work alone."""
        given = {one: g for one, g in (weights or {}).items() if one.part is not None}
        forces = self.basis.stiffness_times(vector)
        forces = forces + sum(2 * g * one.forces for one, g in given.items())
        squares = self.basis.dot(np.array([forces, self.mass_times(vector)]), vector)
        if given:
            factors = np.array(list(given.values()))
            squares += self._grams(*(one.part for one in given)) @ factors @ factors
        return np.sqrt(squares.clip(0))

    def ambient_energy(self, vector: Floats, weights: Weights) -> float:
        """∫H u² − ∫H (u − G)² on the Robin sides, for that function u."""
        rows = {one: one.ambient for one in weights if one.ambient is not None}
        parts = {one.part: g for one, g in weights.items() if one.part is not None}
        product, roots = 0.0, np.zeros(1)
        for one, row in rows.items():
            beside = self.pencil.products(one.loads.ambient, list(parts)) @ list(parts.values())
            product += weights[one] * (self.basis.dot(row, vector) + beside)
            roots = roots + weights[one] * one.loads.ambient_roots
        return float(2 * product - self.ranks.sum(roots @ roots))

    def balance(self, time: float, grid: TimeGrid, y: Floats) -> tuple[FineFunction, Source]:
        """u_H, and f − ρ∂ₜu_H as a load. For a wave the derivative is ∂ₜₜ."""
        weights, rates = (self.derivative(time, grid, order) for order in (0, self.order))
        load = -1.0 * (self.pencil.mass @ self.function(self.highest_derivative(time, y), rates))
        for one, factor in weights.items():
            load += factor * one.source
        if len(rates_of_wells := self.free_rates(y, weights)):
            load += self.drive.forcing.bores.free_load(rates_of_wells)
        return self.function(y, weights), load

    def _factors(self, time: float) -> list[float]:
        nodes, reach, factors = self._table
        index = min(int(nodes.searchsorted(time * (1 - 1e-11))), len(nodes) - 1)
        if abs(nodes[index] - time) < reach[index]:
            return list(factors[index].tolist())
        return [float(term.factor(time)) for term in self.drive.forcing.terms]

    def _respond(self, loads: Loads, steady: FineFunction | None) -> Response:
        basis, pencil, source = self.basis, self.pencil, loads.source + loads.inflow + loads.ambient
        load = basis.restrict(source)
        ambient = (
            basis.restrict(loads.ambient) if self.ranks.max(loads.ambient_roots.any()) else None
        )
        seen = self.drive.forcing.bores.seen
        if steady is None:
            zero, probed = 0 * load, np.zeros(len(self.drive.probes))
            return Response(loads, source, None, zero, zero, load, probed, ambient, seen(None))
        projection = basis.project(steady)
        part = combination([1.0, -1.0], [steady, basis.expand(projection)])
        forces = basis.restrict(pencil.stiffness @ part)
        probed = np.array([pencil.products(probe, [part])[0] for probe in self.drive.probes])
        return Response(
            loads, source, part, projection, forces, load - forces, probed, ambient, seen(part)
        )

    def _grams_of(self, *parts: FineFunction) -> Floats:
        return np.array([form.gram(parts) for form in (self.pencil.stiffness, self.pencil.mass)])


def steady_solution(
    pencil: Pencil, loading: Loading, loads: Loads, is_kept: bool = True
) -> FineFunction | None:
    """That of a term's data, if the space alone would miss much of it. Collective.

    A smooth source is only examined if the term `is_kept` for all steps.
    """
    space, is_rough = pencil.space, loads.source.is_rough
    if pencil.is_fine:
        return loads.lift if "dirichlet" in loading.conditions else None
    if is_kept and not is_rough:
        with quietly():
            estimate = space.solve(on_medium(space, pencil.balanced(loads.source))).estimate()
        is_rough = estimate.limited_by == "resolution" and estimate.error > _WELL_RESOLVED
    if not (is_rough or loading.conditions):
        return None
    source = on_medium(space, pencil.balanced(loads.source, pencil.total(loads.inflow)))
    return space.solve(source, **loading.conditions, correct_source=is_rough)

"""What flows out through each side, and the same summed over the time steps."""

from functools import lru_cache, reduce
from operator import sub
from typing import Any

import numpy as np

from lod_hpc.applications.pencil import Pencil
from lod_hpc.applications.transient.semidiscrete import Response, Semidiscrete, Weights
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import FineFunction, Loading, Source

REACTION = "reaction"


def side_lifts(pencil: Pencil) -> dict[str, FineFunction]:
    """For each Dirichlet side a function that is 1 on it and 0 on the others. Collective.

    In a multiscale space it is the steady solution, and each Robin side gets that for G = 1.
    """
    space, lifts = pencil.space, {}
    for side in space.dirichlet_sides:
        data: dict[str, Any] = {"dirichlet": {side: 1.0}}
        lifts[side] = Loading(0.0, data).read(space).lift if pencil.is_fine else space.solve(**data)
    for side in () if pencil.is_fine else space.robin_sides:
        lifts[side] = space.solve(ambient={side: 1.0})
    return lifts


class Flows:
    """The outflow through the `sides` in a `system`, and into a reaction. All is collective.

    A Dirichlet side takes the residual (f − ρ∂ₜu, ℓ) − a(u, ℓ) on its lift ℓ. That is made
    orthogonal to the space in the mass, so that no derivative of y enters. A Robin side takes
    ∫H (u − G), which that residual corrects to second order. A Neumann side takes its data, and
    the reaction ∫cu.
    """

    def __init__(self, system: Semidiscrete, lifts: dict[str, FineFunction]) -> None:
        self._system, self._pencil = system, system.pencil
        space, stiffness = system.pencil.space, system.pencil.stiffness
        self._lifts = {side: system.basis.remainder(lift) for side, lift in lifts.items()}
        # The functionals of u: all that does not stem from the data alone.
        sinks = {
            side: Loading(0.0, {"ambient": {side: 1.0}}).read(space).ambient
            for side in space.robin_sides
        }
        if space.parameters.get("has_reaction"):
            sinks[REACTION] = reduce(sub, sinks.values(), stiffness @ space.interpolate(1.0))
        for side, lift in self._lifts.items():
            forces = -1.0 * (stiffness @ lift)
            sinks[side] = sinks[side] + forces if side in sinks else forces
        self._sinks, self.sides = sinks, [*space.dirichlet_sides, *system.drive.forcing.other_sides]
        self.names = [*self.sides, *sinks.keys() & {REACTION}]

    def of(self, function: FineFunction | None, load: Source, weights: Weights) -> dict[str, float]:
        """The outflows of u = `function`, with f − ρ∂ₜu = `load` and the data's `weights`."""
        flows = dict.fromkeys(self.names, 0.0)
        for side, flow in zip(
            self._lifts, self._pencil.products(load, list(self._lifts.values())), strict=True
        ):
            flows[side] += float(flow)
        if function is not None:
            for name, sink in self._sinks.items():
                flows[name] += float(self._pencil.products(sink, [function])[0])
        for one, factor in weights.items():
            for side, flow in one.loads.outflow.items():
                if flow:  # the sides without data may be grouped otherwise
                    flows[side] += factor * float(flow)
        return flows

    def of_wells(self) -> Floats:
        """The outflows of each of the wells' free rates, beside those of u: [name, rate]."""
        seen = self._system.drive.forcing.bores.seen
        rows = [seen(self._lifts.get(name)) for name in self.names]
        return np.reshape(rows, (len(rows), len(seen(None))))

    def rows(self) -> Floats:
        """The outflows of the basis functions, [name, function]."""
        restrict, nothing = self._system.basis.restrict, np.zeros(self._system.size)
        rows = [
            restrict(self._sinks[name]) if name in self._sinks else nothing for name in self.names
        ]
        return np.reshape(rows, (len(rows), len(nothing)))


class HeatEquation:
    """The `system` with further unknowns Q: the heat supplied so far, and that of each outflow.

    The time scheme integrates Q′ = R y + q(t) along with y, so the balance holds for any steps.
    Each rank has all of Q, after its part of y.
    """

    def __init__(self, system: Semidiscrete, flows: Flows) -> None:
        self._system, self._flows, self.ranks, self._size = system, flows, system.ranks, system.size
        self._by_wells = np.vstack([system.drive.forcing.bores.totals, flows.of_wells()])
        self._rows = np.vstack([np.zeros(system.size), flows.rows()])
        self._rows -= self._by_wells @ system.feedback.conductance @ system.feedback.rows
        self._rates = lru_cache(len(system.drive.forcing.terms) + 1)(self._rates_of)
        self.start = np.pad(system.start, [(0, 0), (0, len(self._rows))])

    def load(self, time: float) -> Floats:
        weights = self._system.at(time)
        rates = (g * self._rates(one) for one, g in weights.items())
        wells = self._by_wells @ self._system.free_rates(None, weights)
        return np.concatenate([self._system.load(time), sum(rates, wells)])

    def stiffness_times(self, vector: Floats) -> Floats:
        y = vector[: self._size]
        return np.concatenate(
            [self._system.stiffness_times(y), -self._system.basis.dot(self._rows, y)]
        )

    def mass_times(self, vector: Floats) -> Floats:
        return np.concatenate([self._system.mass_times(vector[: self._size]), vector[self._size :]])

    def solve_mass(self, load: Floats) -> Floats:
        return np.concatenate([self._system.solve_mass(load[: self._size]), load[self._size :]])

    def solve(self, shift: float, load: Floats) -> Floats:
        y = self._system.solve(shift, load[: self._size])
        return np.concatenate(
            [y, (load[self._size :] + self._system.basis.dot(self._rows, y)) / shift]
        )

    def _rates_of(self, one: Response) -> Floats:
        supplied = self._system.pencil.total(one.source) + sum(one.loads.outflow.values())
        return np.array([supplied, *self._flows.of(one.part, one.source, {one: 1.0}).values()])

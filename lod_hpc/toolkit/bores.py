"""Wells with a bore in a run in time: their rates as a function of the solution.

Each perforation needs p = ū + R q. A well's total rate Q is split among its layers by fixed weights
w, so that p = w·ū + Q wᵀRw. What is not given is the crossflow between layers, and Q for a well
under pressure control. These free rates c, along the columns of F, solve FᵀRF c = target − Fᵀū.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.tensors import as_matrices
from lod_hpc.fine.function import FineFunction
from lod_hpc.geometry.well import Well
from lod_hpc.problem.bores import Bores, WellResult
from lod_hpc.problem.sources import Source
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit.medium import Medium


class OpenWells:
    """The `wells` of a run, of which there may be none. All methods are collective.

    Attributes:
        is_held: whether each well is under pressure control.
        controls: each well's pressure if so, and otherwise its rate.
        resistances: each well's wᵀRw.
        resistance: FᵀRF.
        targets: for each free rate the well's pressure, or 0 for a crossflow.
        totals: what each free rate supplies in all.
    """

    def __init__(self, space: MultiscaleSpace, wells: Sequence[Well]) -> None:
        self.wells, self._domain = tuple(wells), space.plan.domain
        self.is_held = np.array([well.rate is None for well in wells], bool)
        self.controls = np.array([w.pressure if w.rate is None else w.rate for w in wells], float)
        self._weights = self._free = self.resistance = np.empty((0, 0))
        self.resistances = self.targets = self.totals = np.empty(0)
        if not wells:
            return
        self._bores = bores = Bores(self._domain, wells)
        units, matrix = np.eye(len(bores.owners)), bores.resistance
        widest = (bores.members * bores.conductances).argmax(axis=1)
        cross = np.delete(units - units[widest[bores.owners]], widest, axis=0)
        self._weights = units[widest] - matrix[widest] @ cross.T @ np.linalg.solve(
            cross @ matrix @ cross.T, cross
        )
        self.resistances = (self._weights @ matrix * self._weights).sum(axis=1)
        for index in np.flatnonzero(self.is_held & (self.resistances <= 0)).tolist():
            raise InputError(
                f"with its skin, {wells[index].name} is wider than its cells, so it cannot hold a "
                "pressure in time. Use wider cells there, or give its rate."
            )
        self._free = np.vstack([cross, self._weights[self.is_held]])
        self.resistance, self.totals = self._free @ matrix @ self._free.T, self._free.sum(axis=1)
        self.targets = np.append(np.zeros(len(cross)), self.controls[self.is_held])

    def given_load(self) -> Source | None:
        """That of the given rates, unless they are all zero."""
        rates = self.controls * ~self.is_held
        return self._load(rates @ self._weights) if rates.any() else None

    def free_load(self, rates: Floats) -> Source:
        """That of these free rates."""
        return self._load(rates @ self._free)

    def free_loads(self) -> Iterator[Source]:
        """That of each free rate in turn."""
        return map(self._load, self._free)

    def gauges(self) -> list[Source]:
        """For each well the functional w·ū, which is also the load of a unit rate."""
        return [self._load(row) for row in self._weights]

    def seen(self, function: FineFunction | None) -> Floats:
        """Fᵀū for a function."""
        if function is None or not len(self.targets):
            return np.zeros(len(self.targets))
        return self._free @ self._bores.means(function.on)

    def states(self, gauged: Floats, pulse: Floats) -> tuple[Floats, Floats]:
        """The wells' rates and pressures as [time, well], from their gauges and the pulse."""
        rates, held = np.outer(pulse, self.controls), self.is_held
        rates[:, held] = (self.controls - gauged)[:, held] / self.resistances[held]
        return rates, np.where(held, self.controls, gauged + rates * self.resistances)

    def results(self, function: FineFunction, pulse: float) -> tuple[WellResult, ...]:
        """The wells at one time, with their inflows by layer."""
        if not self.wells:
            return ()
        means = self._bores.means(function.on)
        _, (pressures,) = self.states((self._weights @ means)[None], np.array([pulse]))
        free = np.linalg.solve(self.resistance, self.targets - self._free @ means)
        given = pulse * self.controls * ~self.is_held
        return self._bores.results(given @ self._weights + free @ self._free, pressures)

    def crossing_times(self, medium: Medium) -> Floats:
        """For each well the time ρh²/k in which a change spreads across its cells."""
        domain, times = self._domain, np.zeros(len(self.wells))
        for index, weights in enumerate(self._weights):
            count = 0
            for element, shares in self._bores.cell_rates(weights).items():
                (cells,), nodes = np.nonzero(shares), domain.space(element).shape.nodes
                widths = np.ptp(nodes[domain.mesh.lattice(element).cells[cells]], axis=1)[:, :2]
                tensors = as_matrices(domain.coefficients[element][cells], domain.mesh.dimension)
                slowness = (widths**2 / tensors[:, [0, 1], [0, 1]]).max(axis=1)
                times[index] += shares[cells] @ (slowness * medium.densities[element][cells])
                count += len(cells)
            # A well on a face or a node lies in several cells of each layer.
            times[index] *= domain.ranks.sum(count) / self._bores.members[index].sum()
        return domain.ranks.sum(times) if self.wells else times

    def _load(self, rates: Floats) -> Source:
        return Source(self._domain.grid, self._bores.loads(rates), is_rough=True)

"""The wells' free rates in one basis: a spring of low rank between the solution and the bores."""

import numpy as np

from lod_hpc.applications.transient.enriched import EnrichedPencil
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import OpenWells, on_medium


def add_well_responses(basis: EnrichedPencil, wells: OpenWells) -> None:
    """Add the steady response to each free rate, whose peak no coarse space holds. Collective."""
    pencil = basis.pencil
    for load, total in zip(wells.free_loads(), wells.totals, strict=True):
        # A crossflow is balanced already, and so needs only the patches around its well.
        source = pencil.balanced(load) if total else load
        basis.add(pencil.space.solve(on_medium(pencil.space, source), correct_source=True))


class WellFeedback:
    """K + WᵀΓW, for the free rates' loads W as `rows` and their `conductance` Γ. Collective."""

    def __init__(self, basis: EnrichedPencil, wells: OpenWells) -> None:
        self._basis, self._wells = basis, wells
        rows = [basis.restrict(load) for load in wells.free_loads()]
        self.rows = np.reshape(rows, (len(rows), basis.size))
        self.conductance = np.linalg.inv(wells.resistance)
        self._solved: tuple[float, Floats, Floats] | None = None
        self._cancels = False

    def rates(self, vector: Floats | None, beside: Floats | float) -> Floats:
        """The free rates for the function of a vector, and what they see `beside` it."""
        if vector is not None and len(self.rows):
            beside = beside + self._basis.dot(self.rows, vector)
        return self.conductance @ (self._wells.targets - beside)

    def stiffness_times(self, vector: Floats) -> Floats:
        forces = self._basis.stiffness_times(vector)
        if not len(self.rows):
            return forces
        return forces + self.conductance @ self._basis.dot(self.rows, vector) @ self.rows

    def solve(self, shift: float, load: Floats) -> Floats:
        """With `shift` M added, by Woodbury's formula, so that the factors of K + σM serve."""
        basis = self._basis
        if not len(self.rows):
            return basis.solve(shift, load)
        if self._solved is None or abs(self._solved[0] - shift) > 1e-7 * shift:
            solved = np.array([basis.solve(shift, row) for row in self.rows])
            products = np.array([basis.dot(self.rows, one) for one in solved])
            self._solved = shift, solved, np.linalg.inv(self._wells.resistance + products.T)
            self._cancels = any(products.diagonal() > 1e4 * self._wells.resistance.diagonal())
        solution = self._solve(load)
        if self._cancels:  # as in a long step in a closed reservoir, which only a well anchors
            image = self.stiffness_times(solution) + shift * basis.mass_times(solution)
            solution += self._solve(load - image)
        return solution

    def _solve(self, load: Floats) -> Floats:
        assert self._solved is not None
        shift, solved, inverse = self._solved
        plain = self._basis.solve(shift, load)
        return plain - inverse @ self._basis.dot(self.rows, plain) @ solved

"""One coarse element K, condensed to its rim values g and its moments m.

The extension E_K(g, m) is the fine function with these data that has the least energy. With
A_II = L Lᵀ and L⁻¹B_Iᵀ = Q U, the constraints become an orthogonal projection by Q, which keeps
the digits that the normal equations B_I A_II⁻¹ B_Iᵀ would lose.

A vector (g, m) is called a state. Vectors are [entry, column].
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.sparse import csr_array

from lod_hpc.algebra.dissection import Dissection, Factors
from lod_hpc.forms.cellwise import pattern_of
from lod_hpc.forms.operator import ElementOperator
from lod_hpc.geometry.lattice import Lattice
from lod_hpc.support.arrays import Floats


class Interior:
    """The inside of K under the constraints `moments` (B_K)."""

    def __init__(self, factors: Factors, moments: Floats) -> None:
        self.factors = factors
        swept, harmonic = factors.forward(moments.T)
        self._rim = len(harmonic)
        self._span, upper = qr(swept, mode="economic", check_finite=False)
        missing = np.hstack([-harmonic.T, np.eye(len(moments))])
        self._missing = solve_triangular(upper, missing, trans="T", check_finite=False)

    def energy(self, schur: Floats) -> Floats:
        """S_K, the energy of E_K, from that of the harmonic extension."""
        energy = self._missing.T.copy() @ self._missing  # for so few rows, gemm beats syrk
        energy[: self._rim, : self._rim] += schur
        return energy

    def condense(self, load: Floats) -> tuple[Floats, Floats]:
        """E_Kᵀ `load`, and the `inner` part: the solution for it in W with zero rim values.

        That part is in coordinates in which its energy is its square sum.
        """
        swept, rim = self.factors.forward(load)
        along = self._span.T @ swept
        condensed = self._missing.T @ along
        condensed[: self._rim] += rim
        return condensed, swept - self._span @ along

    def extend(self, state: Floats, inner: Floats | None = None) -> Floats:
        """The nodal values of E_K `state`, plus an inner part."""
        swept = self._span @ (self._missing @ state)
        return self.factors.backward(swept if inner is None else swept + inner, state[: self._rim])


@dataclass
class MemoryBudget:
    """The bytes left for kept factors. The factors that do not fit are computed when needed."""

    bytes: float

    def take(self, size: int) -> bool:
        """Spend `size` bytes if they are there."""
        granted = size <= self.bytes
        self.bytes -= size * granted
        return granted


class Element:
    """An element's matrices. `extra` holds rows of B_K beyond the moments against V_H."""

    def __init__(
        self,
        operator: ElementOperator,
        budget: MemoryBudget,
        extra: Floats | None = None,
        energy: Floats | None = None,
    ) -> None:
        self.operator, self.space, self._budget = operator, operator.space, budget
        self.coefficient, self.lattice = operator.coefficient, self.space.shape.lattice
        self.rim = self.lattice.rim
        self.extra = np.empty((0, self.lattice.size)) if extra is None else extra
        self._energy = energy
        self._interior: Interior | None = None

    @property
    def count(self) -> int:
        """N, the number of moments."""
        return len(self.space.moments) + len(self.extra)

    @property
    def moments(self) -> Floats:
        """B_K, [moment, node]."""
        return np.vstack([self.space.moments, self.extra])

    @property
    def energy(self) -> Floats:
        """S_K."""
        if self._energy is None:
            self.constrain(*self.factorise())
        assert self._energy is not None
        return self._energy

    @property
    def interior(self) -> Interior:
        """E_K and its transpose."""
        return self._interior or self.constrain(*self.factorise())

    def factorise(self) -> tuple[Factors, Floats]:
        """The factors of A_II, and the energy of the harmonic extension of the rim values."""
        entries = self.operator.entries()
        return dissection_of(self.lattice).factorise_sparse(_triangle(self.lattice), entries)

    def add_moments(self, rows: Floats, factors: Factors, schur: Floats) -> None:
        """Extend B_K, given the result of `factorise`. Only for an element that is not in use."""
        if self._interior is not None:
            self._budget.bytes += interior_bytes(self.lattice, self.count)
        self.extra, self._energy, self._interior = np.vstack([self.extra, rows]), None, None
        self.constrain(factors, schur)

    def constrain(self, factors: Factors, schur: Floats) -> Interior:
        """Add the moments to the result of `factorise`, and keep what the budget permits."""
        interior = self._interior or Interior(factors, self.moments)
        if self._energy is None:
            self._energy = interior.energy(schur)
        if self._interior is None and self._budget.take(interior_bytes(self.lattice, self.count)):
            self._interior = interior
        return interior


@cache
def dissection_of(lattice: Lattice) -> Dissection:
    """The order in which an element's inner nodes are eliminated."""
    cells = lattice.cells
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    # Leaves of 4×4 squares or 2×2×2 cubes: below that, calls cost more than arithmetic.
    leaf_size = 8 if lattice.cell.dimension == 3 else 16
    leaf_size *= [1, 2, 6][lattice.cell.dimension - 1] if lattice.cell.is_simplex else 1
    centres = lattice.nodes[cells].mean(axis=1)
    return Dissection(lattice.size, starts, cells.ravel(), centres, lattice.rim, leaf_size)


def interior_bytes(lattice: Lattice, count: int) -> int:
    """The memory of one `Interior` with `count` moments."""
    return 8 * (dissection_of(lattice).factor_size + count * lattice.size)


@cache
def _triangle(lattice: Lattice) -> csr_array:
    pattern = pattern_of(lattice)
    return dissection_of(lattice).lower_triangle(pattern.rows, pattern.columns)

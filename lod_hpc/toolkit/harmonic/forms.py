"""The three fine forms: a(u, v), the mass (ρu, v), and (βu, v) on the absorbing sides.

β = √(ρ n·An) is the impedance, with which a wave that meets a side head-on leaves it unreflected.
"""

from collections.abc import Iterable, Mapping
from functools import cache
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array, csr_array

from lod_hpc.errors import InputError
from lod_hpc.fine.operator import mass_operator
from lod_hpc.geometry.boundary import Side, divide, named_facets
from lod_hpc.geometry.lattice import Lattice, facet_cells
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Complexes, Floats, Integers, join
from lod_hpc.toolkit.harmonic.columns import by_parts

_EVERY = ("all", "on_boundary")


class HarmonicForms:
    """Their matrices on this rank's elements. `sides` has the facets of each absorbing side."""

    def __init__(
        self, domain: Domain, densities: Mapping[int, Floats], sides: Mapping[str, Integers]
    ) -> None:
        self.domain, self.sides, self.densities = domain, sides, densities
        self.mass, self._stiffness = mass_operator(domain, densities), cache(domain.stiffness)
        self._facets: dict[int, csr_array] = {}
        self.dampings: dict[int, csr_array] = {}  # of the elements with an absorbing facet
        with domain.ranks.together():
            for facet in domain.grid.own_facets(join(list(sides.values()), np.int64)).tolist():
                element = int(domain.mesh.facet_element[facet])
                self._facets[facet] = self._damping_of(facet)
                self.dampings[element] = self._facets[facet] + self.dampings.get(element, 0)

    def forces(self, element: int, values: Floats) -> Floats:
        """A_K times `values` [node, column]. Their means bypass the matrix and its round-off."""
        means = values.mean(axis=0)
        forces = self._stiffness(element) @ (values - means)
        if element in self.domain.terms.weights:
            forces += np.outer(self.domain.operator(element).lumped_masses(), means)
        return forces

    def inertia(self, element: int, values: Floats) -> Floats:
        """M_K times them."""
        return self.mass.on(element) @ values

    def damping(self, element: int, values: Floats) -> Floats:
        """B_K times them, or no columns if that is zero."""
        return (
            self.dampings[element] @ values
            if element in self.dampings
            else np.empty((len(values), 0))
        )

    def apply(self, functions: Complexes, frequencies: Floats) -> tuple[Complexes, Floats]:
        """Z u for a local array with a frequency for each column. Collective.

        The second result has a_K(u, ū) and ω²(ρu, ū)_K, as [owned element, form, column].
        """
        grid, images = self.domain.grid, np.empty(functions.shape, complex)
        squares, views = np.empty((len(grid.owned), 2, len(frequencies))), grid.split(images)
        squared = frequencies.repeat(2) ** 2
        with grid.ranks.together():
            for index, (element, values) in enumerate(grid.split(functions).items()):
                parts = np.ascontiguousarray(values, complex).view(float)
                forces, inertia = self.forces(element, parts), self.inertia(element, parts)
                inertia *= squared
                sums = [np.einsum("ij,ij->j", parts, load) for load in (forces, inertia)]
                squares[index] = np.reshape(sums, (2, -1, 2)).sum(axis=2).clip(0)
                np.subtract(forces, inertia, out=views[element].view(float))
                if element in self.dampings:
                    damping = by_parts(self.dampings[element].__matmul__, values)
                    views[element] -= 1j * frequencies * damping
        return images, squares

    def outflow(self, function: Complexes, frequency: float) -> dict[str, complex]:
        """−iω∫βu on each absorbing side, for one local vector. Collective."""
        grid, sums = self.domain.grid, np.zeros(len(self.sides), complex)
        values = grid.split(function)
        for index, facets in enumerate(self.sides.values()):
            for facet in grid.own_facets(facets).tolist():
                sums[index] += (self._facets[facet] @ values[grid.mesh.facet_element[facet]]).sum()
        flows = -1j * frequency * grid.ranks.sum(sums.view(float)).view(complex)
        return dict(zip(self.sides, flows.tolist(), strict=True))

    def _damping_of(self, facet: int) -> csr_array:
        domain, mesh = self.domain, self.domain.mesh
        element, entity = int(mesh.facet_element[facet]), int(mesh.facet_entity[facet])
        shape, (nodes, rule) = mesh.shape(element), domain.facet_rule(facet)
        cells = _cells_behind(shape.lattice, entity)
        normals = _normals(shape.nodes[facet_cells(shape.lattice, entity)])
        along = _quadratic(domain.coefficients[element][cells], normals)
        pairs = coo_array(rule.weighted_mass(np.sqrt(self.densities[element][cells] * along)))
        places = nodes[pairs.row], nodes[pairs.col]
        return csr_array((pairs.data, places), (shape.lattice.size,) * 2)


def absorbing_sides(
    domain: Domain, names: Iterable[Side], neumann: Iterable[Side]
) -> dict[str, Integers]:
    """The facets of each side. "all" stands for those that have no other condition."""
    mesh, named = domain.mesh, named_facets(domain.mesh, names)
    kinds = np.where(domain.boundary.is_dirichlet, "Dirichlet", "")
    kinds[domain.terms.facets] = "Robin"
    for facets in named_facets(mesh, neumann).values():
        kinds[facets[kinds[facets] == ""]] = "Neumann"
    is_absorbing = np.zeros(len(kinds), bool)
    for name, facets in named.items():
        if not len(facets):
            raise InputError("every side is periodic, so none can absorb. Leave an axis open.")
        is_free = kinds[facets] == ""
        if not (is_free.any() if name in _EVERY else is_free.all()):
            raise InputError(
                f"side '{name}' is named twice: as an absorbing side and as a "
                f"{kinds[facets[~is_free][0]]} side. Give it one condition."
            )
        is_absorbing[facets[is_free]] = True
    return divide(mesh, named, is_absorbing)


def crossing_times(domain: Domain, densities: Mapping[int, Floats]) -> Floats:
    """How long a wave takes along the slowest edge of each of this rank's conducting cells."""
    times = []
    for element, values in domain.floored.items():
        shape, cell = domain.mesh.shape(element), domain.mesh.cell
        pairs = np.array(list(combinations(range(len(cell.corners)), 2)))
        if not cell.is_simplex:  # the edges at the first corner
            pairs = pairs[: len(cell.corners) - 1][cell.corners[1:].sum(axis=1) == 1]
        first, second = shape.nodes[shape.lattice.cells.T[pairs.T]]
        inverse = np.linalg.inv(values) if values.ndim == 3 else 1 / values
        squares = np.max([_quadratic(inverse, edges) for edges in second - first], axis=0)
        conducts = domain.coefficients[element].reshape(len(values), -1).any(axis=1)
        times.append(np.sqrt(densities[element] * squares)[conducts])
    return join(times)


def _quadratic(tensors: Floats, vectors: Floats) -> Floats:
    """t·At in each cell, for A as [cell], [cell, axis] or [cell, axis, axis]."""
    if tensors.ndim == 3:
        return np.einsum("ci,cij,cj->c", vectors, tensors, vectors)
    return np.einsum("ci,ci->c", tensors.reshape(len(vectors), -1) * vectors, vectors)


def _normals(corners: Floats) -> Floats:
    """A unit normal of each fine facet [facet, corner, axis]: the direction of least extent."""
    return np.linalg.svd(corners - corners.mean(axis=1, keepdims=True))[2][:, -1]


@cache
def _cells_behind(lattice: Lattice, entity: int) -> Integers:
    """The fine cell of each fine facet on one of the element's facets."""

    def incidence(corners: Integers) -> csr_array:
        starts = np.arange(0, corners.size + 1, corners.shape[1])
        shape = (len(corners), lattice.size)
        return csr_array((np.ones(corners.size), corners.ravel(), starts), shape)

    shared = incidence(facet_cells(lattice, entity)) @ incidence(lattice.cells).T
    return np.ravel(shared.argmax(axis=1))

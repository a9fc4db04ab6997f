"""Integrals over one element or facet: loads, and the moments against V_H."""

from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from lod_hpc.forms.stiffness import forms_of
from lod_hpc.geometry.lattice import Lattice
from lod_hpc.geometry.shape import Shape
from lod_hpc.support.arrays import Floats, Integers

INSIDE = -1  # the last of an element's entities


class Quadrature:
    """Firedrake's quadrature of the given order on a lattice with its nodes at `nodes`."""

    def __init__(self, lattice: Lattice, nodes: Floats, order: int) -> None:
        self._nodes = nodes
        forms = forms_of(lattice, nodes.shape[1])
        forms.move(nodes)
        self.weights = forms.weights(order)
        self.values, self.cells = _nodal_values(lattice, nodes.shape[1], order)
        self._table, self._corners = _cell_table(lattice, nodes.shape[1], order)

    @cached_property
    def points(self) -> Floats:
        """The quadrature points, [point, axis]."""
        return np.asfortranarray(self.values @ self._nodes)

    def load(self, density: Floats) -> Floats:
        """(f, v) for each nodal function v, from f at the points."""
        weighted = (density.T * self.weights).T
        if weighted.ndim > 1:
            return self.values.T @ weighted
        by_cell = weighted.reshape(-1, len(self._table)) @ self._table
        return np.bincount(self._corners, by_cell.ravel())

    @cached_property
    def cell_volumes(self) -> Floats:
        """The volume of each fine cell."""
        return np.bincount(self.cells, self.weights)

    def by_cell(self, density: Floats) -> Floats:
        """For each fine cell the integral of f, and the L² norm of f less its mean, [2, cell]."""
        values, weights = (a.reshape(-1, len(self._table)) for a in (density, self.weights))
        order, result = self.cells[:: len(self._table)], np.empty((2, len(values)))
        result[0, order] = np.einsum("cp,cp->c", values, weights)
        values = values - values[:, :1]  # so that a constant has no round-off
        values -= (np.einsum("cp,cp->c", values, weights) / self.cell_volumes[order])[:, None]
        result[1, order] = np.sqrt(np.einsum("cp,cp,cp->c", values, values, weights))
        return result

    def weighted_mass(self, density: Floats) -> csr_array:
        """The matrix of (ρu, v), from ρ in each fine cell."""
        table, corners = self._table, self._corners.reshape(-1, self._table.shape[1])
        weighted = (self.weights * density[self.cells]).reshape(-1, len(table))
        by_cell = weighted @ (table[:, :, None] * table[:, None]).reshape(len(table), -1)
        rows, columns = np.broadcast_arrays(corners[:, :, None], corners[:, None])
        places = (rows.ravel().astype(np.int32), columns.ravel().astype(np.int32))
        return csr_array((by_cell.ravel(), places))


class _EndPoint(Quadrature):
    """The facet of an interval, on which an integral is a value."""

    def __init__(self, node: Floats) -> None:
        self._nodes, self.weights, self._table = node, np.ones(1), np.ones((1, 1))
        self.values, self.cells = csr_array(self._table), np.zeros(1, np.int64)
        self._corners = self.cells


class LocalSpace(Quadrature):
    """V_H on one shape of element. `moments` is B_K, [function Λ_j, node]."""

    def __init__(self, shape: Shape, degree: int, is_total: bool = False) -> None:
        # Exact for Λ², and to nine digits for the smooth sources of the paper.
        self.order = max(4, 2 * degree)
        super().__init__(shape.lattice, shape.nodes, self.order)
        self.shape, self.degree, self.is_total = shape, degree, is_total
        plain = self._plain()
        self._gram_root = np.linalg.cholesky(plain.T @ (plain * self.weights[:, None]))
        self.moments = self._orthonormal(self.load(plain))
        self.volume = float(self.weights.sum())
        self._facets: dict[int, tuple[Integers, Quadrature]] = {}

    def polynomials(self, reference: Floats) -> Floats:
        """The L²-orthonormal Λ_j at reference points, [function, point]."""
        return self._orthonormal(self.shape.cell.polynomials(reference, self.degree, self.is_total))

    def project(self, density: Floats) -> Floats:
        """The moments (f, Λ_j), from f at the points."""
        return self._orthonormal((density * self.weights) @ self._plain())

    def density(self, moments: Floats) -> Floats:
        """Σ m_j Λ_j at the points."""
        return self._plain() @ solve_triangular(self._gram_root, moments, trans="T", lower=True)

    @cached_property
    def mass(self) -> csr_array:
        """The fine mass matrix."""
        return self.weighted_mass(np.ones(len(self.shape.lattice.cells)))

    def rule(self, entity: int) -> tuple[Integers, Quadrature]:
        """The element's nodes on one of its facets or `INSIDE` it, and the quadrature there."""
        if entity == INSIDE:
            return np.arange(self.shape.lattice.size), self
        if entity not in self._facets:
            if self.shape.cell.dimension == 1:
                self._facets[entity] = np.array([entity]), _EndPoint(self.shape.nodes[[entity]])
            else:
                lattice, nodes = self.shape.lattice.facet(entity)
                rule = Quadrature(lattice, self.shape.nodes[nodes], self.order)
                self._facets[entity] = nodes, rule
        return self._facets[entity]

    @cached_property
    def masses(self) -> Floats:
        """The integral of each nodal function."""
        return self.moments[0] * self.volume**0.5

    def _plain(self) -> Floats:
        """The reference cell's polynomials at the points."""
        if self.shape.is_even:
            return _even_polynomials(self.shape.lattice, self.degree, self.is_total, self.order)
        points = self.values @ self.shape.reference
        return self.shape.cell.polynomials(points, self.degree, self.is_total)

    def _orthonormal(self, plain: Floats) -> Floats:
        return solve_triangular(self._gram_root, plain.T, lower=True, check_finite=False)


@cache
def _nodal_values(lattice: Lattice, dimension: int, order: int) -> tuple[csr_array, Integers]:
    # On fixed coordinates, so that not even the round-off depends on which element came first.
    forms, padding = forms_of(lattice, dimension), dimension - lattice.cell.dimension
    forms.move(np.pad(lattice.nodes.astype(float), [(0, 0), (0, padding)]))
    return forms.quadrature(order)


@cache
def _cell_table(lattice: Lattice, dimension: int, order: int) -> tuple[Floats, Integers]:
    """The values [point, corner] that all cells share, and each cell's corners in that order.

    Products with this dense table are several times as fast as those with the sparse values.
    """
    values, (count, width) = _nodal_values(lattice, dimension, order)[0], lattice.cells.shape
    tables, nodes = (array.reshape(count, -1, width) for array in (values.data, values.indices))
    # A generic sum over the points tells the corners apart, however Firedrake has turned the cell.
    ranking = np.argsort(np.cos(np.arange(tables.shape[1])) @ tables)
    tables = np.take_along_axis(tables, ranking[:, None], axis=2)
    assert np.allclose(tables, tables[0]) and (nodes == nodes[:, :1]).all()
    return tables[0].copy(), np.take_along_axis(nodes[:, 0], ranking, axis=1).ravel().astype(int)


@lru_cache(maxsize=8)
def _even_polynomials(lattice: Lattice, degree: int, is_total: bool, order: int) -> Floats:
    values = _nodal_values(lattice, lattice.cell.dimension, order)[0]
    return lattice.cell.polynomials(values @ (lattice.nodes / lattice.counts), degree, is_total)

"""Gradients of Q1 functions, and lowest-order Raviart–Thomas fields, in the cells of an element.

Such a field is σ = J σ̂ / |det J|, where J is the derivative of the map from the reference cell.
Its degrees of freedom are the flows out of the cell's faces.
"""

from functools import cache, cached_property, lru_cache
from math import factorial, sqrt

import numpy as np

from lod_hpc.geometry.cells import Cell
from lod_hpc.geometry.shape import Shape
from lod_hpc.support.arrays import Floats, grid_indices


class Piola:
    """The maps of all fine cells at the same reference `points`. Arrays are [cell, point, ...]."""

    def __init__(self, shape: Shape, points: Floats) -> None:
        self._cell, self._points = shape.cell, points
        self.hats, self._slopes = shape.cell.hats(points), shape.cell.hat_gradients(points)
        corners = shape.nodes[shape.lattice.cells]
        jacobians = (corners - corners[:, :1]).swapaxes(1, 2)[:, None] @ self._slopes
        # Round-off must not open a way along an axis in which A is zero.
        jacobians[abs(jacobians) < 1e-12 * abs(jacobians).max(axis=2, keepdims=True)] = 0
        self._jacobians, self.inverses = jacobians, np.linalg.inv(jacobians)
        self.determinants = abs(np.linalg.det(jacobians))

    def gradients(self, values: Floats) -> Floats:
        """∇u, from the `values` [cell, corner]."""
        reference = np.tensordot(values - values[:, :1], self._slopes, (1, 1))
        return np.einsum("cpji,cpj->cpi", self.inverses, reference)

    def field(self, flows: Floats) -> Floats:
        """σ, from the `flows` [cell, face]."""
        reference = np.tensordot(flows, self.hats @ _corner_fields(self._cell), 1)
        return np.einsum("cpij,cpj->cpi", self._jacobians, reference) / self.determinants[..., None]

    @cached_property
    def normals(self) -> Floats:
        """The outward normal of each face times its area, [cell, point, face, axis]."""
        return _normals(self._cell) @ self.inverses * self.determinants[..., None, None]


@lru_cache(maxsize=32)
def at_centres(shape: Shape) -> tuple[Piola, Floats]:
    """The maps at the cells' centres, and the area vectors of the faces [cell, face, axis]."""
    cell, faces = shape.cell, range(len(shape.cell.facets))
    middles = np.array([cell.corners[list(cell.entities[f])].mean(axis=0) for f in cell.facets])
    centre = Piola(shape, cell.corners.mean(axis=0, keepdims=True))
    if shape.is_affine:
        return centre, centre.normals[:, 0]
    return centre, Piola(shape, middles).normals[:, faces, faces]


@lru_cache(maxsize=32)
def at_corners(shape: Shape) -> Piola:
    """The maps at the cells' corners."""
    return Piola(shape, shape.cell.corners.astype(float))


@lru_cache(maxsize=32)
def at_gauss_points(shape: Shape) -> tuple[Piola, Floats]:
    """The maps and the weights [cell, point] of a rule that is exact for σ² in affine cells."""
    cell, dimension = shape.cell, shape.cell.dimension
    if cell.is_simplex:
        shrinking = 1 / sqrt(dimension + 2)
        points = shrinking * cell.corners + (1 - shrinking) * cell.corners.mean(axis=0)
        weights = np.full(dimension + 1, reference_volume(cell) / (dimension + 1))
    else:
        nodes, along = np.polynomial.legendre.leggauss(2 if shape.is_affine else 4)
        index = grid_indices([len(nodes)] * dimension)
        points, weights = (nodes[index] + 1) / 2, (along[index] / 2).prod(axis=1)
    maps = Piola(shape, points)
    return maps, maps.determinants * weights


def reference_volume(cell: Cell) -> float:
    """That of the unit cube or the unit simplex."""
    return 1 / factorial(cell.dimension) if cell.is_simplex else 1.0


def _on_faces(cell: Cell) -> Floats:
    """1 where a face has a corner, [face, corner]."""
    corners = np.arange(len(cell.corners))
    return np.array([np.isin(corners, cell.entities[facet]) for facet in cell.facets], float)


@cache
def _normals(cell: Cell) -> Floats:
    """The area vectors of the reference cell, along which the hats of a face's corners rise."""
    slopes = _on_faces(cell) @ cell.hat_gradients(cell.corners[:1].astype(float))[0]
    return slopes / factorial(cell.dimension - 1) if cell.is_simplex else slopes


@cache
def _corner_fields(cell: Cell) -> Floats:
    """The reference field with unit flow out of one face only, [face, corner, axis]."""
    if not cell.is_simplex:
        return _on_faces(cell)[:, :, None] * _normals(cell)[:, None]
    opposite = cell.corners[_on_faces(cell).argmin(axis=1)]
    return (cell.corners - opposite[:, None]) * float(factorial(cell.dimension - 1))

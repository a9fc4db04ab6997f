"""The reference cells. Corners of quadrilaterals and hexahedra are ordered with x fastest."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import eval_jacobi

from lod_hpc.support.arrays import Floats, Integers, grid_indices


@dataclass(frozen=True)
class Cell:
    """The unit cube or the unit simplex. Points are [point, axis]."""

    name: str
    dimension: int
    is_simplex: bool
    gmsh_order: tuple[int, ...]  # our corner at each place of Gmsh's list
    plex_order: tuple[int, ...]  # and of DMPlex's

    @cached_property
    def corners(self) -> Integers:
        """The coordinates of the corners."""
        if self.is_simplex:
            return np.eye(self.dimension + 1, self.dimension, -1, dtype=np.int64)
        return grid_indices([2] * self.dimension)

    @cached_property
    def entities(self) -> list[tuple[int, ...]]:
        """The corners of each vertex, edge and face, and last of the cell itself."""
        count = len(self.corners)
        if self.is_simplex:
            return [e for size in range(count) for e in combinations(range(count), size + 1)]
        found = [
            tuple(np.flatnonzero(((self.corners == side) | np.equal(side, 2)).all(1)).tolist())
            for side in product(range(3), repeat=self.dimension)
        ]
        return sorted(found, key=lambda entity: (len(entity), entity))

    @cached_property
    def facets(self) -> list[int]:
        """The entities of one dimension less than the cell."""
        size = len(self.entities[-2])
        return [index for index, entity in enumerate(self.entities) if len(entity) == size]

    @property
    def facet_cell(self) -> "Cell":
        """The cell that the facets are, in two and three dimensions."""
        return TRIANGLE if self is TETRAHEDRON else CUBES[self.dimension - 1]

    def hats(self, points: Floats) -> Floats:
        """The nodal linear or multilinear functions, [point, corner]."""
        if self.is_simplex:
            return np.column_stack([1 - points.sum(axis=1), points])
        values = np.ones((len(points), 1))
        for along in points.T:
            values = np.hstack([values * (1 - along[:, None]), values * along[:, None]])
        return values

    def hat_gradients(self, points: Floats) -> Floats:
        """[point, corner, axis]. Hats are linear along each axis, so differences are exact."""
        here = self.hats(points)
        return np.stack([self.hats(points + step) - here for step in np.eye(self.dimension)], -1)

    def exponents(self, degree: int, is_total: bool = False) -> Integers:
        """The degree along each axis of each function of V_H, the constant first.

        `degree` bounds each exponent, or their sum if it `is_total`, as it always is on a simplex.
        """
        exponents = grid_indices([degree + 1] * self.dimension)
        return (
            exponents[exponents.sum(axis=1) <= degree] if self.is_simplex or is_total else exponents
        )

    def polynomials(self, points: Floats, degree: int, is_total: bool = False) -> Floats:
        """An orthogonal basis of V_H, [point, function]: Legendre's, or Dubiner's on a simplex."""
        exponents = self.exponents(degree, is_total)
        values = np.ones((len(points), len(exponents)))
        for axis, own in enumerate(exponents.T):
            if self.is_simplex:
                room = np.maximum(1 - points[:, axis + 1 :].sum(axis=1, keepdims=True), 1e-300)
                weight = 2 * exponents[:, :axis].sum(axis=1) + axis
                along = np.clip(2 * points[:, [axis]] / room - 1, -1, 1)
                values *= room**own * eval_jacobi(own, weight, 0, along)
            else:
                values *= legvander(2 * points[:, axis] - 1, degree)[:, own]
        return values

    def least_refinement(self, degree: int) -> int:
        """The fewest fine cells per edge whose inner nodes can carry all moments."""
        return degree + (self.dimension + 1 if self.is_simplex else 2)


INTERVAL = Cell("interval", 1, False, (0, 1), (0, 1))
QUADRILATERAL = Cell("quadrilateral", 2, False, (0, 1, 3, 2), (0, 1, 3, 2))
HEXAHEDRON = Cell("hexahedron", 3, False, (0, 1, 3, 2, 4, 5, 7, 6), (0, 2, 3, 1, 4, 5, 7, 6))
TRIANGLE = Cell("triangle", 2, True, (0, 1, 2), (0, 1, 2))
TETRAHEDRON = Cell("tetrahedron", 3, True, (0, 1, 2, 3), (0, 1, 2, 3))

CUBES = {1: INTERVAL, 2: QUADRILATERAL, 3: HEXAHEDRON}
CELLS = {cell.name: cell for cell in (*CUBES.values(), TRIANGLE, TETRAHEDRON)}

"""The fine nodes and cells inside one coarse element, as integer coordinates."""

from functools import cache, cached_property

import numpy as np

from lod_hpc.geometry.cells import Cell
from lod_hpc.support.arrays import Floats, Integers, grid_indices, label_rows, positions_in

# The children of a simplex with edges of length 2, cut as DMPlex cuts it. So the fine mesh is the
# one that Firedrake's MeshHierarchy makes.
_CHILDREN = {
    2: "00 10 01, 10 20 11, 01 11 02, 10 11 01",
    3: "000 100 010 001, 100 200 110 101, 010 110 020 011, 001 101 011 002,"
    "010 001 100 011, 101 110 100 011, 011 100 010 110, 011 100 101 001",
}


class Lattice:
    """`nodes` is [node, axis] with the `rim` nodes Γ first, and `cells` is [cell, corner]."""

    def __init__(self, cell: Cell, counts: tuple[int, ...]) -> None:
        self.cell, self.counts = cell, counts
        nodes = grid_indices([count + 1 for count in counts])
        if cell.is_simplex:
            nodes = nodes[nodes.sum(axis=1) <= counts[0]]
        # A node lies in the entity of those corners whose hats do not vanish there.
        support = (self._weights(nodes) > 0) @ (1 << np.arange(len(cell.corners)))
        entity_of_support = np.zeros(1 << len(cell.corners), np.int64)
        for index, corners in enumerate(cell.entities):
            entity_of_support[sum(1 << corner for corner in corners)] = index
        entity = entity_of_support[support]
        order = np.argsort(entity, kind="stable")
        self.nodes, self.size = nodes[order], len(nodes)
        self.entity_sizes = np.bincount(entity, minlength=len(cell.entities))
        self.rim = int(self.size - self.entity_sizes[-1])
        self.entity_of_rim = entity[order][: self.rim]

    @cached_property
    def cells(self) -> Integers:
        """The nodes of each fine cell. On cubes, cells run with x fastest."""
        if self.cell.is_simplex:
            corners: Floats = self.cell.corners[None] * float(self.counts[0])
            for _ in range(self._levels):
                corners = np.einsum("kab,cbx->ckax", self._children, corners)
                corners = corners.reshape(-1, *self.cell.corners.shape)
        else:
            corners = grid_indices(self.counts)[:, None] + self.cell.corners
        number = np.empty([count + 1 for count in self.counts], np.int64)
        number[tuple(self.nodes.T)] = np.arange(self.size)
        return number[tuple(np.rint(corners).astype(int).T)].T.copy()

    def rim_offsets(self, vertex_ranks: Integers) -> Integers:
        """The place of each rim node in its entity, on which all elements around it agree.

        `vertex_ranks` orders the corners as their global numbers do.
        """
        weights = self._weights(self.nodes[: self.rim])[:, np.argsort(vertex_ranks)]
        places = label_rows(np.column_stack([weights, self.entity_of_rim]))
        return places - np.searchsorted(self.entity_of_rim, self.entity_of_rim)

    def facet(self, entity: int) -> tuple["Lattice", Integers]:
        """The lattice of a facet, and our node at each of its nodes."""
        corners = self.cell.corners[list(self.cell.entities[entity])]
        steps = corners[1 : self.cell.dimension] - corners[0]
        counts = np.abs(steps * self.counts).max(axis=1)
        facet = lattice_of(self.cell.facet_cell, tuple(counts.tolist()))
        return facet, positions_in(self.nodes, corners[0] * self.counts + facet.nodes @ steps)

    def descend(self, points: Floats) -> tuple[Integers, Floats]:
        """In a simplex, the fine cell of each reference point and its hats there."""
        cells, hats = np.zeros(len(points), np.int64), self.cell.hats(points)
        inverses = np.linalg.inv(self._children)
        for _ in range(self._levels):
            candidates = np.einsum("pb,kba->pka", hats, inverses)
            # Rounded, so that a point on a face goes to the same child on every machine.
            child = candidates.min(axis=2).round(9).argmax(axis=1)
            cells, hats = cells * len(inverses) + child, candidates[np.arange(len(hats)), child]
        return cells, hats

    @property
    def _levels(self) -> int:
        return self.counts[0].bit_length() - 1

    @cached_property
    def _children(self) -> Floats:
        """[child, its corner, parent's corner]."""
        children = [
            [[int(digit) / 2 for digit in corner] for corner in child.split()]
            for child in _CHILDREN[self.cell.dimension].split(",")
        ]
        return np.array([self.cell.hats(np.array(corners)) for corners in children])

    def _weights(self, nodes: Integers) -> Integers:
        """Whole multiples of the coarse hats, [node, corner]."""
        if self.cell.is_simplex:
            return np.column_stack([self.counts[0] - nodes.sum(axis=1), nodes])
        ahead = nodes[:, None, :]
        return np.where(self.cell.corners, ahead, np.array(self.counts) - ahead).prod(axis=2)


@cache
def lattice_of(cell: Cell, counts: tuple[int, ...]) -> Lattice:
    """The one lattice with these numbers of fine cells per edge."""
    return Lattice(cell, counts)


@cache
def facet_cells(lattice: Lattice, entity: int) -> Integers:
    """The lattice's nodes at the corners of each fine facet on one of its facets."""
    if lattice.cell.dimension == 1:
        return np.array([[entity]])
    facet, nodes = lattice.facet(entity)
    return nodes[facet.cells]

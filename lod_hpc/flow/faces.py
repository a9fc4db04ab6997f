"""The faces of the fine cells, and which cells share them.

Arrays are [cell, face], with the cells of this rank's elements end to end. So a face between two
cells has two entries, which are called its halves.
"""

from functools import cache

import numpy as np

from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.lattice import Lattice, facet_cells
from lod_hpc.parallel.network import partition_of
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Floats, Integers, join, label_rows, offsets_of, positions_in


class Faces:
    """To make them is collective.

    Attributes:
        cells: the rank of each fine cell.
        spans: the rows of each owned element.
        across: the global number of the opposite half, which is cell × faces + face, or -1.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, mesh, self.count = grid, grid.mesh, len(grid.mesh.cell.facets)
        starts = offsets_of([len(mesh.lattice(element).cells) for element in grid.owned])
        self.spans = {e: slice(starts[i], starts[i + 1]) for i, e in enumerate(grid.owned)}
        self.cells = partition_of(grid.ranks, int(starts[-1]))
        self._halves = Partition(grid.ranks, self.cells.cuts * self.count)
        self.across = np.empty((starts[-1], self.count), np.int64)
        for element, span in self.spans.items():
            first = self._halves.owned.start + span.start * self.count
            self.across[span] = _opposite_halves(mesh.lattice(element)) + first
        self._join_elements()
        self.is_inner = self.across >= 0
        # Most halves meet on this rank, and need no message.
        own = self._halves.owned
        self._is_remote = self.is_inner & ((self.across < own.start) | (self.across >= own.stop))
        self._local = np.where(self.is_inner & ~self._is_remote, self.across - own.start, 0)
        self._remote = Scatter(self._halves, self.across[self._is_remote])

    def opposite(self, values: Floats) -> Floats:
        """The values at the opposite halves, and zero on the boundary. Collective."""
        flat = values.ravel()
        found = flat[self._local] * self.is_inner
        found[self._is_remote] = self._remote.gather(flat)
        return found

    def on_facet(self, facet: int) -> tuple[Integers, Integers]:
        """The cell and the face of each fine facet on one of this rank's boundary facets."""
        mesh = self._grid.mesh
        element, entity = int(mesh.facet_element[facet]), int(mesh.facet_entity[facet])
        cells, faces = np.divmod(_halves_on(mesh.lattice(element), entity), self.count)
        return cells + self.spans[element].start, faces

    def _join_elements(self) -> None:
        """The two halves on a coarse facet add their numbers into one slot, and read the sum."""
        grid, mesh, slots, halves = self._grid, self._grid.mesh, [], []
        width = max(len(facet_cells(one, f)) for one in mesh.lattices for f in mesh.cell.facets)
        for element, span in self.spans.items():
            lattice, entities = mesh.lattice(element), mesh.entities[element]
            numbers = None if isinstance(mesh, BoxMesh) else grid.numbering.of(element)
            for facet in mesh.cell.facets:
                halves.append(_halves_on(lattice, facet) + span.start * self.count)
                places = np.arange(len(halves[-1]))
                if numbers is not None:  # the neighbour may be turned
                    places = label_rows(np.sort(numbers[facet_cells(lattice, facet)], axis=1))
                slots.append(entities[facet] * width + places)
        owners = Partition(grid.ranks, mesh.first_entities[grid.partition.cuts] * width)
        scatter, rim = Scatter(owners, join(slots, np.int64)), join(halves, np.int64)
        own = rim + self._halves.owned.start + 1.0
        self.across.flat[rim] = scatter.gather(scatter.add(own)) - own - 1


@cache
def face_nodes(lattice: Lattice) -> Integers:
    """The nodes of each half in an element, [cell, face, corner]."""
    return lattice.cells[:, [lattice.cell.entities[facet] for facet in lattice.cell.facets]]


def _sorted_nodes(lattice: Lattice) -> Integers:
    return np.sort(face_nodes(lattice), axis=2).reshape(-1, face_nodes(lattice).shape[2])


@cache
def _opposite_halves(lattice: Lattice) -> Integers:
    """For each half in an element the other one, which is -1 on the rim."""
    labels = label_rows(_sorted_nodes(lattice))
    numbers = np.arange(1, len(labels) + 1)
    others = np.bincount(labels, numbers)[labels].astype(np.int64) - numbers - 1
    return others.reshape(len(lattice.cells), -1)


@cache
def _halves_on(lattice: Lattice, facet: int) -> Integers:
    return positions_in(_sorted_nodes(lattice), np.sort(facet_cells(lattice, facet), axis=1))

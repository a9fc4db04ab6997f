"""Global numbers for the unknowns of all elements, the same on any number of ranks."""

import numpy as np

from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.table import Table
from lod_hpc.support.arrays import Integers, offsets_of


class Numbering:
    """Numbers the skeleton's nodes and, inside each element, its fine nodes or `inner` unknowns."""

    def __init__(self, mesh: CoarseMesh, inner: Integers | None = None) -> None:
        skeleton, nodes = mesh.node_counts()
        self._mesh, self._firsts = mesh, offsets_of(skeleton + (nodes if inner is None else inner))
        self._starts = Table(mesh.first_entities[-1], self._starts_of)
        self.size = int(self._firsts[-1])

    def of(self, element: int) -> Integers:
        """The numbers of the element's rim nodes, then of its inner unknowns."""
        mesh = self._mesh
        starts = self._starts[mesh.entities[element]]
        rim = starts[mesh.lattice(element).entity_of_rim] + mesh.rim_offsets(element)
        return np.concatenate([rim, np.arange(starts[-1], self._firsts[element + 1])])

    def cuts(self, element_cuts: Integers) -> Integers:
        """Cut the numbers as the elements are cut. A node goes with its first element."""
        return self._firsts[element_cuts]

    def _starts_of(self, entities: Integers) -> Integers:
        """An entity's numbers follow those of the earlier ones of its first element."""
        elements = self._mesh.first_elements(entities)
        first = self._mesh.first_entities[elements]
        before = offsets_of(self._mesh.entity_sizes[first[0] : entities[-1]])
        return self._firsts[elements] + before[entities - first[0]] - before[first - first[0]]

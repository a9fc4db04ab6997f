"""Global numbers for the unknowns of all elements, the same on any number of ranks."""

import numpy as np

from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.support.arrays import Integers, offsets_of


class Numbering:
    """Numbers the skeleton's nodes and, inside each element, its fine nodes or `inner` unknowns."""

    def __init__(self, mesh: CoarseMesh, inner: Integers | None = None) -> None:
        self._mesh = mesh
        sizes = mesh.entity_sizes.copy()
        if inner is not None:
            sizes[mesh.entities[:, -1]] = inner
        self._starts = offsets_of(sizes)
        self.size = int(self._starts[-1])

    def of(self, element: int) -> Integers:
        """The numbers of the element's rim nodes, then of its inner unknowns."""
        mesh, inside = self._mesh, self._mesh.entities[element, -1]
        rim = self._starts[mesh.rim_entities(element)] + mesh.rim_offsets(element)
        return np.concatenate([rim, np.arange(self._starts[inside], self._starts[inside + 1])])

    def cuts(self, element_cuts: Integers) -> Integers:
        """Cut the numbers as the elements are cut. A node goes with its first element."""
        return self._starts[np.append(0, self._mesh.entities[:, -1] + 1)[element_cuts]]

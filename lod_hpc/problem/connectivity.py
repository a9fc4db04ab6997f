"""Where a coefficient has zeros: which fine nodes hang together, and which of them float."""

from collections.abc import Iterator, Mapping

import numpy as np

from lod_hpc.forms.cellwise import conductances
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.parallel.network import Links, Network, Parts
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Flags, Floats


class Connectivity:
    """The parts in which a fine function without energy is constant. Its methods are collective.

    Cells that share only a corner are in one part, since Q1 joins them there.
    """

    def __init__(self, grid: Grid, coefficients: Mapping[int, Floats]) -> None:
        self._grid = grid
        self._parts = Parts(Network.of(grid.node_partition, _links(grid, coefficients)))

    def totals(self, local: Floats) -> Floats:
        """At each node of a local vector, the sum of that vector over the node's part."""
        return self._grid.nodes.gather(self._parts.totals(self._grid.nodes.add(local)))

    def representatives(self) -> Flags:
        """One node of each part, in a local vector."""
        return self._grid.nodes.gather(1.0 * self._parts.representatives()) > 0

    def largest(self) -> Flags:
        """The nodes of a local vector that lie in the part with the most nodes."""
        grid = self._grid
        sizes = self._parts.totals(np.ones(len(grid.node_partition.owned)))
        numbers = np.arange(len(sizes)) + grid.node_partition.owned.start
        tied = numbers[sizes == grid.ranks.max(sizes.max(initial=0))]
        last = grid.ranks.max(tied.max(initial=-1))
        return grid.nodes.gather(self._parts.totals(numbers == last)) > 0


def _links(grid: Grid, coefficients: Mapping[int, Floats]) -> Iterator[Links]:
    mesh = grid.mesh
    for element, values in coefficients.items():
        numbers, cells = grid.numbering.of(element), mesh.lattice(element).cells
        if isinstance(mesh, BoxMesh):  # where a zero in one component cuts the edges along it
            first, second, weights = conductances(mesh.shape(element), values)
        else:
            cells = cells[values.reshape(len(cells), -1).any(axis=1)]
            first, second = np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel()
            weights = np.ones(len(first))
        yield Links(numbers[first], numbers[second], weights)

"""Where a coefficient has zeros: which fine nodes hang together, and which of them float."""

from collections.abc import Iterator, Mapping
from math import prod

import numpy as np

from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.parallel.bricks import Bricks
from lod_hpc.parallel.network import Links, Network
from lod_hpc.parallel.parts import Parts
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.parallel.stencil import Stencil, places_of
from lod_hpc.problem.grid import Grid
from lod_hpc.problem.voxels import Voxels, bricks_of
from lod_hpc.support.arrays import Flags, Floats, Integers, join


class Connectivity:
    """The parts in which a fine function without energy is constant. Its methods are collective.

    Cells that share only a corner are in one part, since Q1 joins them there. On a box, a zero in
    one component of A cuts the cell's edges along that axis.

    Attributes:
        windings: how closed paths wind around a periodic box, as [path, axis].
    """

    def __init__(self, grid: Grid, coefficients: Mapping[int, Floats]) -> None:
        self._grid = grid
        self._nodes: Scatter | _BoxNodes
        if isinstance(grid.mesh, BoxMesh):
            bricks = bricks_of(grid)
            self._nodes, places = _BoxNodes(grid, bricks), places_of(bricks, bricks.own_points())
            self._parts = Stencil(bricks, Voxels(bricks, coefficients).edges(), places).parts()
        else:
            self._nodes = grid.nodes
            self._parts = Parts(Network.of(grid.node_partition, _links(grid, coefficients)))
        self.windings = self._parts.windings

    def totals(self, local: Floats) -> Floats:
        """At each node of a local vector, the sum of that vector over the node's part."""
        return self._nodes.gather(self._parts.totals(self._nodes.add(local)))

    def representatives(self) -> Flags:
        """One node of each part, in a local vector."""
        return self._nodes.gather(1.0 * self._parts.representatives()) > 0

    def largest(self) -> Flags:
        """The nodes of a local vector that lie in the part with the most nodes."""
        ranks, nodes = self._grid.ranks, self._nodes
        # Ties go by numbers that do not depend on the ranks.
        owned = self._grid.node_partition.owned
        numbers = nodes.numbers() if isinstance(nodes, _BoxNodes) else np.array(owned, np.int64)
        sizes = self._parts.totals(np.ones(len(numbers)))
        last = ranks.max(numbers[sizes == ranks.max(sizes.max(initial=0))].max(initial=-1))
        return nodes.gather(self._parts.totals(numbers == last)) > 0


class _BoxNodes:
    """Between local vectors and the bricks' own points, as `Grid.nodes` but without indices."""

    def __init__(self, grid: Grid, bricks: Bricks) -> None:
        self._grid, self._bricks = grid, bricks

    def add(self, local: Floats) -> Floats:
        bricks = self._bricks
        return bricks.add(self._grid.split(local)).reshape(bricks.shape)[bricks.inner].ravel()

    def gather(self, owned: Floats) -> Floats:
        values = np.zeros(self._bricks.shape)
        inner = values[self._bricks.inner]
        inner[...] = owned.reshape(inner.shape)
        return join(list(self._bricks.to_elements(values.ravel()).values()))

    def numbers(self) -> Integers:
        bricks = self._bricks
        lines = (bricks.along(axis, line[1:-1]) for axis, line in enumerate(bricks.lines))
        return np.ravel(sum(line * prod(bricks.periods[:a]) for a, line in enumerate(lines)))


def _links(grid: Grid, coefficients: Mapping[int, Floats]) -> Iterator[Links]:
    for element, values in coefficients.items():
        numbers, cells = grid.numbering.of(element), grid.mesh.lattice(element).cells
        cells = cells[values.reshape(len(cells), -1).any(axis=1)]
        first, second = np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel()
        yield Links(numbers[first], numbers[second], np.ones(len(first)))

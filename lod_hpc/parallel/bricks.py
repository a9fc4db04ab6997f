"""A box's fine grid as one dense array on each rank, for solvers that store no indices."""

from collections.abc import Iterator, Mapping, Sequence
from math import prod

import numpy as np

from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.support.arrays import Flags, Floats, Integers, grid_indices, offsets_of


class Bricks:
    """Each rank has a brick of whole elements, with a layer of ghost points around it.

    A point stands for a node, and for the cell whose lowest corner that is. The grid always wraps
    around: an axis that is not periodic ends in a layer of empty cells. Arrays on the brick are
    flat, with x fastest and the ghosts included. Methods that move values are collective.

    Attributes:
        lines: for each axis, the global indices of the brick's planes, from the low ghosts on.
        periods: the number of points along each axis.
        shape: that of the brick as [z, y, x]. Its own points are the `inner` ones.
        strides: the distance between neighbours along each axis, x first.
        ghosts: the places of the ghosts.
        wraps: for each ghost and axis, how often it lies around the grid: -1, 0 or 1.
    """

    def __init__(self, mesh: BoxMesh, elements: Partition) -> None:
        self.mesh, self.ranks = mesh, elements.ranks
        self.periods = np.add(mesh.fine, np.logical_not(mesh.periodic))
        counts = _brick_counts(mesh.coarse, mesh.fine, self.ranks.size)
        self._steps = np.cumprod([1, *counts[:-1]])
        self._cuts = [
            np.append(cuts[np.arange(count) * (len(cuts) - 1) // count], period)
            for cuts, count, period in zip(mesh.cuts, counts, self.periods, strict=True)
        ]
        ends = np.zeros((2, self.ranks.size, mesh.dimension), np.int64)  # spare ranks get no point
        for axis, index in enumerate(grid_indices(counts).T):
            ends[:, : len(index), axis] = self._cuts[axis][[index, index + 1]]
        origins, shapes = ends[0] - 1, ends[1] - ends[0] + 2
        strides = shapes.cumprod(axis=1) // shapes
        origin, shape, self.strides = (a[self.ranks.rank] for a in (origins, shapes, strides))
        self.lines = [first + np.arange(n) for first, n in zip(origin, shape, strict=True)]
        self.shape, self.size = tuple(shape[::-1].tolist()), int(shape.prod())
        self.inner = (slice(1, -1),) * mesh.dimension

        self.ghosts = np.flatnonzero(~self.own_points())
        points = origin + np.column_stack(np.unravel_index(self.ghosts, self.shape)[::-1])
        self.wraps, points = np.divmod(points, self.periods)
        holders, places = self._holders(points), Partition(self.ranks, offsets_of(shapes.prod(1)))
        sources = ((points - origins[holders]) * strides[holders]).sum(axis=1)
        self._halo = Scatter(places, places.cuts[holders] + sources)

        owned = np.array(elements.owned, np.int64)
        holders = self._holders(self._corners(owned))
        self._lent = {rank: owned[holders == rank] for rank in np.unique(holders).tolist()}
        self._held = {
            rank: ((self._corners(held) - origin) @ self.strides, mesh.lattice_index[held])
            for rank, held in self.ranks.exchange(self._lent).items()
        }
        self._nodes = [lattice.nodes @ self.strides for lattice in mesh.lattices]
        self._cells = [grid_indices(lattice.counts) @ self.strides for lattice in mesh.lattices]

    def own_points(self) -> Flags:
        """Which places are not ghosts."""
        flags = np.zeros(self.shape, bool)
        flags[self.inner] = True
        return flags.ravel()

    def along(self, axis: int, values: Floats) -> Floats:
        """Values on the planes across an axis, to be broadcast against an array of the `shape`."""
        return values.reshape(-1, *[1] * axis)

    def refresh(self, values: Floats) -> None:
        """Give the ghosts the values of the points that they copy."""
        values[self.ghosts] = self._halo.gather(values)

    def from_cells(self, by_element: Mapping[int, Floats], components: int = 1) -> Floats:
        """Values in the owned elements' cells, as [place, component]. Empty cells get zero."""
        values = np.zeros((self.size, components))
        for first, offsets, part in self._received(by_element, self._cells):
            values[first:][offsets] = part.reshape(len(part), -1)
        self.refresh(values)
        return values

    def from_nodes(self, by_element: Mapping[int, Floats]) -> Floats:
        """A function at the nodes of the brick's own cells. It may jump across periodic sides."""
        values = np.zeros(self.size)
        for first, offsets, part in self._received(by_element, self._nodes):
            values[first:][offsets] = part
        return values

    def add(self, by_element: Mapping[int, Floats]) -> Floats:
        """The sums of what the owned elements give to their nodes, at the brick's own points."""
        sums = np.zeros(self.size)
        for first, offsets, part in self._received(by_element, self._nodes):
            if part.any():
                sums[first:][offsets] += part
        self._halo.add(sums[self.ghosts], to=sums)
        sums[self.ghosts] = 0
        return sums

    def to_elements(self, values: Floats) -> dict[int, Floats]:
        """The nodal values on each owned element. This refreshes the ghosts."""
        self.refresh(values)
        sizes, outgoing = np.array([len(offsets) for offsets in self._nodes]), {}
        for rank, (firsts, kinds) in self._held.items():
            outgoing[rank] = joined = np.empty(sizes[kinds].sum())
            for first, kind, start in zip(firsts, kinds, offsets_of(sizes[kinds]), strict=False):
                joined[start : start + sizes[kind]] = values[first:][self._nodes[kind]]
        found: dict[int, Floats] = {}
        for rank, joined in self.ranks.exchange(outgoing).items():
            elements = self._lent[rank]
            cuts = offsets_of(sizes[self.mesh.lattice_index[elements]])
            found.update(zip(elements.tolist(), np.split(joined, cuts[1:-1]), strict=True))
        return dict(sorted(found.items()))

    def _received(
        self, by_element: Mapping[int, Floats], offsets: Sequence[Integers]
    ) -> Iterator[tuple[int, Integers, Floats]]:
        """For each element of the brick: its first place, the offsets from there, its values."""
        parts = {r: [by_element[e] for e in lent.tolist()] for r, lent in self._lent.items()}
        own = parts.pop(self.ranks.rank, [])
        incoming = self.ranks.exchange({rank: np.concatenate(a) for rank, a in parts.items()})
        for rank, (firsts, kinds) in self._held.items():
            cuts = offsets_of([len(offsets[kind]) for kind in kinds])
            arrays = np.split(incoming[rank], cuts[1:-1]) if rank in incoming else own
            yield from zip(firsts, (offsets[kind] for kind in kinds), arrays, strict=True)

    def _corners(self, elements: Integers) -> Integers:
        pairs = zip(self.mesh.cuts, self.mesh.index[elements].T, strict=True)
        return np.column_stack([cuts[index] for cuts, index in pairs])

    def _holders(self, points: Integers) -> Integers:
        pairs = zip(self._cuts, points.T, strict=True)
        return self._steps @ [np.searchsorted(cuts, index, "right") - 1 for cuts, index in pairs]


def _brick_counts(coarse: Sequence[int], fine: Sequence[int], ranks: int) -> list[int]:
    """The bricks along each axis that make the largest one smallest, ghosts included.

    Ties go to cuts across x, then y, as the elements' do. So most elements stay on their ranks.
    """
    counts = grid_indices([min(count, ranks) for count in coarse[:-1]] + [1]) + 1
    counts = counts[counts.prod(axis=1) <= ranks]
    counts[:, -1] = np.minimum(ranks // counts.prod(axis=1), coarse[-1])
    widths = np.ceil(np.divide(coarse, counts)) * np.divide(fine, coarse) + 2
    pairs = zip(widths.round().tolist(), counts.tolist(), strict=True)
    return max((-prod(row), along) for row, along in pairs)[1]

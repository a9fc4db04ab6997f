"""A box's fine cells, regrouped from the coarse elements into blocks that the ranks share."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce
from math import prod
from numbers import Integral

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.geometry.box import Counts, per_axis
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.parallel.partition import Partition
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Floats, Integers, describe_shape

# For an element and a block that meet along one axis: the element, and their common cells as the
# element and as the block counts them.
_Overlap = tuple[int, slice, slice]


class BlockGrid:
    """Blocks of whole fine cells, whose widths along an axis differ by at most one cell.

    They are numbered with x running fastest, and each rank owns a run of them.

    Attributes:
        counts: the blocks along each axis, x first.
        cuts: the numbers of the fine planes between them, and `edges` their coordinates.
    """

    def __init__(self, grid: Grid, blocks: Counts) -> None:
        if not isinstance(grid.mesh, BoxMesh):
            raise InputError(
                "blocks need a box, and this is a mesh. Leave out the blocks, or give the "
                "coefficient on a grid of cells."
            )
        self._grid, self._mesh, self.ranks = grid, grid.mesh, grid.ranks
        self.counts = _checked(blocks, grid.mesh)
        pairs = zip(self.counts, grid.mesh.fine, strict=True)
        self.cuts = [np.arange(count + 1) * cells // count for count, cells in pairs]
        self.edges = [along[cuts] for along, cuts in zip(grid.mesh.edges, self.cuts, strict=True)]
        shares = np.arange(self.ranks.size + 1) * prod(self.counts) // self.ranks.size
        self._partition = Partition(self.ranks, shares)
        self.owned = self._partition.owned

    @property
    def largest(self) -> list[int]:
        """The most cells that a block has along each axis."""
        return [int(np.diff(cuts).max()) for cuts in self.cuts]

    def cells(self, values: Mapping[int, Floats]) -> Iterator[tuple[list[Floats], Floats]]:
        """For each owned block, its cells' widths along each axis and their values [cell, ...].

        `values` are those of the owned elements. The call is collective, and the iteration is not.
        """
        outgoing: dict[int, dict[tuple[int, ...], Floats]] = defaultdict(dict)
        for element in self._grid.owned:
            index, own = tuple(self._mesh.index[element].tolist()), values[element]
            shaped = own.reshape(self._mesh.lattice(element).counts[::-1] + own.shape[1:])
            for rank in self._takers(index):
                outgoing[rank][index] = shaped
        incoming = self.ranks.exchange(outgoing).values()
        return self._assembled({index: a for part in incoming for index, a in part.items()})

    def means(self, values: Mapping[int, Floats]) -> Floats:
        """The mean by volume in all blocks, as [z, y, x, ...]. Collective."""
        return self.collect([volume_mean(*block) for block in self.cells(values)])

    def collect(self, own: list[Floats]) -> Floats:
        """One result for each owned block, as an array [z, y, x, ...] on all ranks. Collective."""
        whole = np.concatenate([part for part in self.ranks.allgather(np.array(own)) if len(part)])
        return whole.reshape(self.counts[::-1] + whole.shape[1:])

    def _takers(self, index: tuple[int, ...]) -> list[int]:
        """The ranks that own a block which meets the element at `index`."""
        if self.ranks.size == 1:
            return [0]
        numbers = np.zeros((), np.int64)
        for axis in reversed(range(len(index))):
            met = _meeting(self.cuts[axis], *self._mesh.cuts[axis][index[axis] : index[axis] + 2])
            numbers = np.add.outer(numbers * self.counts[axis], met)
        return list(set(self._partition.owner(numbers.ravel()).tolist()))

    def _assembled(
        self, elements: Mapping[tuple[int, ...], Floats]
    ) -> Iterator[tuple[list[Floats], Floats]]:
        slabs = [
            [
                (np.diff(edges[a : b + 1]), _overlaps(theirs, a, b))
                for a, b in itertools.pairwise(ours.tolist())
            ]
            for edges, ours, theirs in zip(
                self._mesh.edges, self.cuts, self._mesh.cuts, strict=True
            )
        ]
        every = (block[::-1] for block in itertools.product(*slabs[::-1]))
        for block in itertools.islice(every, self.owned.start, self.owned.stop):
            widths, overlaps = zip(*block, strict=True)
            value_shape = next(iter(elements.values())).shape[len(widths) :]
            values = np.empty((*map(len, widths[::-1]), *value_shape))
            for overlap in itertools.product(*overlaps):
                index, source, target = zip(*overlap, strict=True)
                values[target[::-1]] = elements[index][source[::-1]]
            yield list(widths), values.reshape(-1, *value_shape)


def volume_mean(widths: list[Floats], values: Floats) -> Floats:
    """The mean of `values` [cell, ...] over a block whose cells have these `widths`."""
    shares = reduce(np.multiply.outer, [along / along.sum() for along in widths[::-1]])
    return (shares.ravel() @ values.reshape(len(values), -1)).reshape(values.shape[1:])


def _meeting(cuts: Integers, start: int, stop: int) -> range:
    """The intervals between the `cuts` that have any of the cells from `start` up to `stop`."""
    return range(np.searchsorted(cuts, start, "right") - 1, np.searchsorted(cuts, stop))


def _overlaps(cuts: Integers, start: int, stop: int) -> list[_Overlap]:
    found = []
    for index in _meeting(cuts, start, stop):
        first = cuts[index]
        low, high = max(start, first), min(stop, cuts[index + 1])
        found.append((index, slice(low - first, high - first), slice(low - start, high - start)))
    return found


def _checked(blocks: Counts, mesh: BoxMesh) -> tuple[int, ...]:
    given = np.ravel(np.asarray(blocks, object)).tolist()
    if not all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in given):
        raise InputError(
            f"blocks must be whole numbers from 1 on, such as (6, 22, 17), not {blocks!r}."
        )
    counts = tuple(map(int, per_axis("blocks", blocks, mesh.axes, len(given))))
    for name, count, cells in zip(mesh.axis_names, counts, mesh.fine, strict=True):
        if count > cells:
            raise InputError(
                f"{count} blocks do not fit the {cells} cells along {name}. Give the number of "
                f"blocks along each axis, x first, and at most {describe_shape(mesh.fine)}."
            )
    return counts

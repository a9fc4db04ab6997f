"""The network between the points of a grid, which needs no indices for its links."""

from collections.abc import Iterable

import numpy as np

from lod_hpc.parallel.bricks import Bricks
from lod_hpc.parallel.network import GROUND, Network, check_indices, partition_of
from lod_hpc.parallel.parts import Parts
from lod_hpc.support.arrays import Flags, Floats, Integers

_SMALLEST = np.finfo(np.float32).tiny


class Stencil(Network):
    """Its nodes are the bricks' own points at the `places`. All other points are the ground.

    `conductances` has an array for each axis, with the link from each point to the next. They are
    kept in single precision, which changes any energy by less than 1e-7 whatever the contrast,
    unless they span so many decades that the smallest ones `are_raised`.

    The ghosts are its `others`, even those that copy this rank's own nodes. Making one is
    collective.
    """

    def __init__(self, bricks: Bricks, conductances: Iterable[Floats], places: Integers) -> None:
        self.bricks, self.places, ranks, size = bricks, places, bricks.ranks, len(places)
        partition, self._values = partition_of(ranks, size), np.zeros(bricks.size)
        self._values[places] = np.arange(partition.owned.start + 1.0, partition.owned.stop + 1)
        bricks.refresh(self._values)
        self._is_node = (copied := self._values[bricks.ghosts].astype(np.int64) - 1) != GROUND
        self._values = np.zeros(bricks.size)  # which takes no memory until it is used
        self._connect(partition, copied[self._is_node], np.zeros(size))
        self._numbers = np.full(bricks.size, GROUND, np.int32)
        self._numbers[places] = np.arange(size, dtype=np.int32)
        self._numbers[bricks.ghosts[self._is_node]] = size + np.arange(len(self.others))

        self._ahead, self.are_raised, layout = [], False, self._layout
        for axis, links in enumerate(conductances):
            exponent = max(np.frexp(ranks.max(links.max()))[1] - 100, -1000)
            single = np.multiply(links, 2.0**-exponent, out=np.empty(len(links), np.float32))
            is_lost = (single < _SMALLEST) & (links > 0)
            single[is_lost] = _SMALLEST
            self.are_raised |= bool(ranks.max(is_lost.any()))
            self._ahead.append(single)
            layout.ahead[axis], layout.units[axis] = single.ctypes.data, 2.0**exponent
            layout.strides[axis] = bricks.strides[axis]
        layout.dimension, self._most_links = len(self._ahead), 2 * len(self._ahead) * size
        layout.places, layout.numbers = places.ctypes.data, self._numbers.ctypes.data

    def zeros(self) -> Floats:
        self._values.fill(0)
        return self._values

    def extended(self, values: Floats) -> Floats:
        """The values on the whole brick, in an array that the next call overwrites."""
        self.call("put", values, self._values)
        self.refresh(self._values)
        return self._values

    def refresh(self, extended: Floats) -> None:
        self.bricks.refresh(extended)

    def own(self, extended: Floats) -> Floats:
        values = np.empty(self.size)
        self.call("take", extended, values)
        return values

    def rows(self) -> Network:
        return self.merged(np.arange(self.size, dtype=np.int32), self.size)

    def parts(self) -> Parts:
        """The connected parts, which know how they wind around periodic axes."""
        return Parts(self, self.bricks.wraps[self._is_node])


def places_of(bricks: Bricks, flags: Flags) -> Integers:
    """The places of those of the brick's own points that are flagged. Collective."""
    with bricks.ranks.together():
        check_indices(2 * len(bricks.shape) * bricks.size)
    return np.flatnonzero(flags & bricks.own_points()).astype(np.int32)

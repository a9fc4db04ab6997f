"""The connected parts of a network, and how they wind around a periodic box."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lod_hpc.parallel.network import Network, partition_of
from lod_hpc.support.arrays import Flags, Floats, Integers


class Parts:
    """Each rank labels its own pieces. Only those that meet other pieces are known to all.

    `wraps` tells how often each of the network's `others` lies around each axis of a periodic box.
    Making one is collective.

    Attributes:
        windings: the distinct ways in which closed paths wind around the box, as [path, axis].
            They span those of all closed paths.
    """

    def __init__(self, network: Network, wraps: Integers | None = None) -> None:
        self._ranks, size = network.ranks, network.size
        labels = np.empty(size + len(network.others), np.int32)
        self._count = network.call("parts", len(labels), labels)
        self._labels, pieces = labels[:size], partition_of(self._ranks, self._count)
        wraps = np.empty((len(network.others), 0), np.int64) if wraps is None else wraps
        ours, theirs = labels[size:] + pieces.cuts[self._ranks.rank], network.beyond(self._labels)
        theirs += pieces.cuts[network.partition.owner(network.others)]
        meetings = np.column_stack([ours, theirs, wraps])[labels[size:] < self._count]
        meetings = self._ranks.concatenate(np.unique(meetings, axis=0))

        joined, places = np.unique(meetings[:, :2].ravel(), return_inverse=True)
        here, there = places.reshape(-1, 2).T
        graph = coo_array((np.ones(len(here)), (here, there)), (len(joined),) * 2)
        self._crossing, part = connected_components(graph, directed=False)
        leads = np.zeros(len(joined), bool)
        leads[np.unique(part, return_index=True)[1]] = True
        is_own = pieces.owner(joined) == self._ranks.rank
        self._shared, self._part = joined[is_own] - pieces.owned.start, part[is_own]
        self._followers = self._shared[~leads[is_own]]

        cycles = _cycles(here, there, meetings[:, 2:], leads)
        self.windings = np.unique(cycles[cycles.any(axis=1)], axis=0) if cycles.size else cycles[:0]
        self._winding = self._shared[np.isin(self._part, part[here[cycles.any(axis=1)]])]

    def representatives(self) -> Flags:
        """Flags on this rank's nodes, of which each part has one on all ranks together."""
        # The pieces are labelled in the order of their first nodes.
        flags = np.diff(np.maximum.accumulate(self._labels), prepend=np.int32(-1)) > 0
        flags[np.flatnonzero(flags)[self._followers]] = False
        return flags

    def totals(self, values: Floats) -> Floats:
        """At each of this rank's nodes, the sum of the `values` in its part. Collective."""
        sums = np.bincount(self._labels, values, self._count).astype(float, copy=False)
        shares = np.bincount(self._part, sums[self._shared], self._crossing)
        sums[self._shared] = self._ranks.sum(shares)[self._part]
        return sums[self._labels]

    def winds(self) -> Flags:
        """Which of this rank's nodes lie in a part that winds around the box."""
        flags = np.zeros(self._count, bool)
        flags[self._winding] = True
        return flags[self._labels]


def _cycles(here: Integers, there: Integers, wraps: Integers, roots: Flags) -> Integers:
    """For each edge of a graph, the winding of the path that it closes in a spanning forest."""
    offsets, is_placed = np.zeros((len(roots), wraps.shape[1]), np.int64), roots.copy()
    while wraps.any() and len(edges := np.flatnonzero(is_placed[here] & ~is_placed[there])):
        edges = edges[np.unique(there[edges], return_index=True)[1]]
        offsets[there[edges]], is_placed[there[edges]] = offsets[here[edges]] + wraps[edges], True
    return offsets[here] + wraps - offsets[there]

"""A network of conductances, divided among the ranks. The loops are in algebra/network.c."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from lod_hpc.algebra.native import kernels
from lod_hpc.errors import InputError
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.ranks import Ranks, ranks_of
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.support.arrays import Flags, Floats, Integers, join, offsets_of

GROUND = -1  # the node that is held at zero
_MOST_INDICES = 2**31 - 1


class Links(NamedTuple):
    """Conductances between pairs of nodes. A pair may repeat."""

    first: Integers
    second: Integers
    weights: Floats


class Network:
    """`links` is [own node, own node or one of the `others`], and `ground` links to zero.

    Its matrix has the links' sums on the diagonal, but is never formed, since that sum would lose
    a poor conductor beside a good one. Methods that take values are collective.
    """

    def __init__(
        self, partition: Partition, links: csr_array, others: Integers, ground: Floats
    ) -> None:
        self.partition, self.links, self.others, self.ground = partition, links, others, ground
        self.ranks, self.size, self.total = partition.ranks, len(ground), int(partition.cuts[-1])
        self._halo = Scatter(partition, others) if self.ranks.size > 1 else None
        links.indptr, links.indices = (
            indices.astype(np.int32, copy=False) for indices in (links.indptr, links.indices)
        )

    @classmethod
    def of(cls, partition: Partition, pieces: Iterable[Links]) -> "Network":
        """From links that any rank may give, between global numbers or the `GROUND`. Collective."""
        ranks, owned = partition.ranks, partition.owned
        size, ground = len(owned), np.zeros(len(owned))
        inner, crossing = [], []
        with ranks.together():
            for first, second, weights in pieces:
                low, high = np.minimum(first, second), np.maximum(first, second)
                is_inner = (low >= owned.start) & (high < owned.stop)
                kept, rest = is_inner & (weights > 0), ~is_inner & (weights > 0) & (high != GROUND)
                ends = [(end[kept] - owned.start).astype(np.int32) for end in (low, high)]
                inner.append(Links(ends[0], ends[1], weights[kept]))
                crossing.append(Links(high[rest], low[rest], weights[rest]))
        here, there, weights = _delivered(partition, _joined(crossing, np.int64))
        np.add.at(ground, here[there == GROUND] - owned.start, weights[there == GROUND])
        # A link between two of this rank's nodes, which another rank gave, has come twice.
        is_own = (there >= owned.start) & (there < owned.stop)
        kept, is_other = is_own & (here < there), ~is_own & (there != GROUND)
        others, places = np.unique(there[is_other], return_inverse=True)
        inner.append(Links(here[kept] - owned.start, there[kept] - owned.start, weights[kept]))
        inner.append(Links(here[is_other] - owned.start, size + places, weights[is_other]))
        width = size + len(others)
        with ranks.together():
            _check_indices(max(width, 2 * sum(len(piece.weights) for piece in inner)))
        joined = _joined(inner, np.int32)
        upper = coo_array((joined.weights, joined[:2]), (width, width)).tocsr()
        del joined
        links = upper + upper.T
        links.resize(size, width)
        return cls(partition, links, others, ground)

    def diagonal(self) -> Floats:
        """All that each node is linked with."""
        return self.ground + self.links @ np.ones(self.links.shape[1])

    def extended(self, values: Floats) -> Floats:
        """The values at this rank's nodes, and then at the `others`."""
        return values if self._halo is None else np.append(values, self._halo.gather(values))

    def refresh(self, extended: Floats) -> None:
        """Renew the values at the `others`."""
        if self._halo is not None:
            extended[self.size :] = self._halo.gather(extended[: self.size])

    def flows(self, values: Floats) -> Floats:
        """What flows out of each node."""
        flows = np.empty(self.size)
        self.call("flows", self.extended(values), flows)
        return flows

    def merged(self, groups: Integers, count: int) -> "Network":
        """With the nodes of each of `count` groups as one. A group may be the `GROUND`."""
        partition = partition_of(self.ranks, count)
        numbers = np.where(groups == GROUND, GROUND, groups + float(partition.owned.start))
        beyond = self.extended(numbers)[self.size :].astype(np.int64)
        others = np.unique(beyond[beyond != GROUND])
        places = np.where(beyond == GROUND, GROUND, count + np.searchsorted(others, beyond))
        groups, width = np.append(groups, places).astype(np.int32), count + len(others)
        starts, ends = np.empty(count + 1, np.int32), np.empty(self.links.nnz, np.int32)
        weights, ground = np.empty(self.links.nnz), np.empty(count)
        used = self.call("merge", groups, count, width, starts, ends, weights, ground)
        links = csr_array((weights[:used].copy(), ends[:used].copy(), starts), (count, width))
        return Network(partition, links, others, ground)

    def among(self, kept: Flags) -> "Network":
        """With all nodes but those `kept` held at zero."""
        return self.merged(np.where(kept, np.cumsum(kept) - 1, GROUND), int(kept.sum()))

    def whole(self) -> "Network":
        """All of a small network on each rank."""
        ranks, links, shape = self.ranks, self.links, (self.total, self.total)
        ends = np.append(self.partition.owned, self.others).astype(np.int64)[links.indices]
        starts = offsets_of(ranks.concatenate(np.diff(links.indptr)))
        links = csr_array((ranks.concatenate(links.data), ranks.concatenate(ends), starts), shape)
        alone = partition_of(ranks_of(MPI.COMM_SELF), self.total)
        return Network(alone, links, np.empty(0, np.int64), ranks.concatenate(self.ground))

    def call(self, kernel: str, *arguments: Floats | int) -> int:
        """Run one of the kernels on this network and on contiguous arrays of the right types."""
        given = (self.links.indptr, self.links.indices, self.links.data, self.ground, *arguments)
        plain = (one if isinstance(one, int) else one.ctypes.data for one in given)
        return getattr(kernels(), f"network_{kernel}")(self.size, *plain)


class Parts:
    """The connected parts of a network. Only those that cross between ranks are known to all."""

    def __init__(self, network: Network) -> None:
        ranks, links, size = network.ranks, network.links, network.size
        starts = np.pad(links.indptr, (0, len(network.others)), "edge")
        square = csr_array((links.data, links.indices, starts), (links.shape[1],) * 2)
        # Links go both ways, so strong components are the parts, and need no transpose.
        count, labels = connected_components(square, connection="strong")
        self._labels, pieces = labels[:size], partition_of(ranks, count)
        numbers = network.extended(self._labels + float(pieces.owned.start)).astype(np.int64)
        crossing = np.flatnonzero(links.indices >= size)
        ends = [np.searchsorted(links.indptr, crossing, "right") - 1, links.indices[crossing]]
        pairs = ranks.concatenate(np.unique(numbers[np.column_stack(ends)], axis=0))
        joined, places = np.unique(pairs.ravel(), return_inverse=True)
        graph = coo_array((np.ones(len(pairs)), places.reshape(-1, 2).T), (len(joined),) * 2)
        part = connected_components(graph, directed=False)[1]
        leaders, is_own = np.array(pieces.owned, np.int64), pieces.owner(joined) == ranks.rank
        first = joined[np.unique(part, return_index=True)[1]]
        leaders[joined[is_own] - pieces.owned.start] = first[part[is_own]]
        self._scatter, self._count = Scatter(pieces, leaders), count
        self._leads = leaders == np.array(pieces.owned)

    def representatives(self) -> Flags:
        """Flags on this rank's nodes, of which each part has one on all ranks together."""
        labels, firsts = np.unique(self._labels, return_index=True)
        flags = np.zeros(len(self._labels), bool)
        flags[firsts[self._leads[labels]]] = True
        return flags

    def totals(self, values: Floats) -> Floats:
        """At each of this rank's nodes, the sum of the `values` in its part. Collective."""
        sums = np.bincount(self._labels, values, self._count)
        return self._scatter.gather(self._scatter.add(sums))[self._labels]


def partition_of(ranks: Ranks, count: int) -> Partition:
    """The partition in which this rank has `count` items. Collective."""
    return Partition(ranks, offsets_of(ranks.allgather(count)))


def _check_indices(count: int) -> None:
    if count > _MOST_INDICES:
        raise InputError(
            f"one rank would hold {count:.3g} nodes or links of the fine grid, more than its "
            "32-bit indices can count. Use more ranks."
        )


def _joined(pieces: list[Links], kind: type) -> Links:
    """The pieces end to end. The list is emptied, to free its memory."""
    first, second = (join([piece[end] for piece in pieces], kind) for end in range(2))
    weights = join([piece.weights for piece in pieces])
    pieces.clear()
    return Links(first, second, weights)


def _delivered(partition: Partition, links: Links) -> Links:
    """Each link at the ranks of both its ends, with the end of that rank first. Collective."""
    back = links.second != GROUND
    reverse = Links(links.second[back], links.first[back], links.weights[back])
    both = _joined([links, reverse], np.int64)
    outgoing = {r: tuple(a[at] for a in both) for r, at in partition.split(both.first).items()}
    return _joined([Links(*one) for one in partition.ranks.exchange(outgoing).values()], np.int64)

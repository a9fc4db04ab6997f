"""A network of conductances, divided among the ranks. The loops are in algebra/network.c."""

import ctypes
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csr_array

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


class _Layout(ctypes.Structure):
    """The kernels' view of a network."""

    _fields_ = (
        *((name, ctypes.c_int) for name in ("size", "dimension")),
        *((name, ctypes.c_void_p) for name in ("ground", "starts", "ends", "weights")),
        *((name, ctypes.c_void_p) for name in ("places", "numbers")),
        ("ahead", ctypes.c_void_p * 3),
        ("units", ctypes.c_double * 3),
        ("strides", ctypes.c_int * 3),
    )


class Network:
    """`links` is [own node, own node or one of the `others`], and `ground` links to zero.

    Its matrix has the links' sums on the diagonal, but is never formed, since that sum would lose
    a poor conductor beside a good one. Methods that take values are collective.
    """

    def __init__(
        self, partition: Partition, links: csr_array, others: Integers, ground: Floats
    ) -> None:
        self._connect(partition, others, ground)
        links.indptr, links.indices = (
            indices.astype(np.int32, copy=False) for indices in (links.indptr, links.indices)
        )
        self.links, self._most_links, layout = links, links.nnz, self._layout
        arrays = (links.indptr, links.indices, links.data)
        layout.starts, layout.ends, layout.weights = (array.ctypes.data for array in arrays)

    def _connect(self, partition: Partition, others: Integers, ground: Floats) -> None:
        """Set up all but the links."""
        self.partition, self.others, self.ground = partition, others, ground
        self.ranks, self.size, self.total = partition.ranks, len(ground), int(partition.cuts[-1])
        self._halo = Scatter(partition, others) if self.ranks.size > 1 or len(others) else None
        self._layout = _Layout(size=self.size, ground=ground.ctypes.data)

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
            check_indices(max(width, 2 * sum(len(piece.weights) for piece in inner)))
        joined = _joined(inner, np.int32)
        upper = coo_array((joined.weights, joined[:2]), (width, width)).tocsr()
        del joined
        links = upper + upper.T
        links.resize(size, width)
        return cls(partition, links, others, ground)

    def diagonal(self, crossing: float = 1.0) -> Floats:
        """The sum of each node's links. Those to the `others` count `crossing` times."""
        sums = np.empty(self.size)
        self.call("sums", crossing, sums)
        return sums

    def beyond(self, labels: Integers) -> Integers:
        """The labels of the `others`, from those that each rank gives to its own nodes."""
        return (self._halo.gather(labels) if self._halo else np.empty(0)).astype(np.int64)

    def zeros(self) -> Floats:
        """An `extended` array of zeros."""
        return np.zeros(self.size + len(self.others))

    def extended(self, values: Floats) -> Floats:
        """The values at this rank's nodes and at the `others`, as the kernels take them."""
        return values if self._halo is None else np.append(values, self._halo.gather(values))

    def own(self, extended: Floats) -> Floats:
        """The values at this rank's nodes."""
        return extended[: self.size]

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
        beyond, owned = self.beyond(groups), partition.owned
        is_ground = beyond == GROUND
        beyond += partition.cuts[self.partition.owner(self.others)]
        is_own = (beyond >= owned.start) & (beyond < owned.stop)  # across a periodic side
        others = np.unique(beyond[~is_ground & ~is_own])
        places = np.where(is_own, beyond - owned.start, count + np.searchsorted(others, beyond))
        places[is_ground] = GROUND
        groups, width = np.concatenate([groups, places], dtype=np.int32), count + len(others)
        starts, ends = np.empty(count + 1, np.int32), np.empty(self._most_links, np.int32)
        weights, ground = np.empty(self._most_links), np.empty(count)
        used = self.call("merge", groups, count, width, starts, ends, weights, ground)
        for array in (weights, ends):  # in place, as a copy would set the peak of the memory
            array.resize(used, refcheck=False)
        links = csr_array((weights, ends, starts), (count, width))
        return Network(partition, links, others, ground)

    def among(self, kept: Flags) -> "Network":
        """With all nodes but those `kept` held at zero."""
        return self.merged(np.where(kept, np.cumsum(kept) - 1, GROUND), int(kept.sum()))

    def rows(self) -> "Network":
        """The same network with its `links` as sparse rows."""
        return self

    def whole(self) -> "Network":
        """All of a small network on each rank."""
        ranks, links, shape = self.ranks, self.links, (self.total, self.total)
        ends = np.append(self.partition.owned, self.others).astype(np.int64)[links.indices]
        starts = offsets_of(ranks.concatenate(np.diff(links.indptr)))
        links = csr_array((ranks.concatenate(links.data), ranks.concatenate(ends), starts), shape)
        alone = partition_of(ranks_of(MPI.COMM_SELF), self.total)
        return Network(alone, links, np.empty(0, np.int64), ranks.concatenate(self.ground))

    def call(self, kernel: str, *arguments: Floats | float) -> int:
        """Run one of the kernels on this network and on contiguous arrays of the right types."""
        plain = (one.ctypes.data if isinstance(one, np.ndarray) else one for one in arguments)
        return getattr(kernels(), f"network_{kernel}")(ctypes.byref(self._layout), *plain)


def partition_of(ranks: Ranks, count: int) -> Partition:
    """The partition in which this rank has `count` items. Collective."""
    return Partition(ranks, offsets_of(ranks.allgather(count)))


def check_indices(count: int) -> None:
    """Refuse more nodes or links on one rank than the kernels can number."""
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

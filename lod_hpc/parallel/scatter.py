"""Moving entries between a distributed vector and the ranks that use them."""

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from lod_hpc.parallel.partition import Partition
from lod_hpc.support.arrays import Floats, Integers


class Scatter:
    """This rank uses the entries `indices`, which may repeat. Only neighbours exchange values.

    Vectors may have further axes.
    """

    def __init__(self, partition: Partition, indices: Integers) -> None:
        self._ranks, self._owned = partition.ranks, len(partition.owned)
        distinct, self._inverse = np.unique(indices, return_inverse=True)
        self._used = partition.split(distinct)
        asked = self._ranks.exchange({rank: distinct[at] for rank, at in self._used.items()})
        self._served = {rank: wanted - partition.owned.start for rank, wanted in asked.items()}
        entries = (np.ones(len(indices)), (self._inverse, np.arange(len(indices))))
        self._summing = csr_array(entries, shape=(len(distinct), len(indices)))

    def gather(self, owned: Floats) -> Floats:
        """The used entries of the vector whose part on this rank is `owned`."""
        return self._move(owned, self._served, self._used, self._summing.shape[0])[self._inverse]

    def add(self, used: Floats) -> Floats:
        """This rank's part of the sum of what all ranks contribute."""
        return self._move(self._summing @ used, self._used, self._served, self._owned)

    def _move(
        self, values: Floats, sources: dict[int, Integers], targets: dict[int, Integers], size: int
    ) -> Floats:
        ranks, tail = self._ranks, values.shape[1:]
        sent = {rank: np.ascontiguousarray(values[at]) for rank, at in sources.items()}
        received = {rank: np.empty((len(at), *tail)) for rank, at in targets.items()}
        if ranks.rank in sent:
            received[ranks.rank] = sent.pop(ranks.rank)
        ranks.bytes_sent += sum(part.nbytes for part in sent.values())
        MPI.Request.Waitall(
            [
                ranks.comm.Irecv(part, rank, 1)
                for rank, part in received.items()
                if rank != ranks.rank
            ]
            + [ranks.comm.Isend(part, rank, 1) for rank, part in sent.items()]
        )
        result = np.zeros((size, *tail))
        for rank, part in received.items():
            result[targets[rank]] += part
        return result

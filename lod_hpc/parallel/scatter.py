"""Moving entries between a distributed vector and the ranks that use them, by PETSc's SF."""

from functools import cache
from math import prod

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from lod_hpc.parallel.partition import Partition
from lod_hpc.support.arrays import Floats, Integers


class Scatter:
    """This rank uses the entries `indices`, which may repeat. Vectors may have further axes."""

    def __init__(self, partition: Partition, indices: Integers) -> None:
        self._ranks, self._owned, self._used = partition.ranks, len(partition.owned), len(indices)
        owners = partition.owner(indices)
        roots = np.empty((len(indices), 2), PETSc.IntType)
        roots[:, 0], roots[:, 1] = owners, indices - partition.cuts[owners]
        self._forest = PETSc.SF().create(self._ranks.public)
        self._forest.setGraph(self._owned, None, roots)
        PETSc.garbage_cleanup(self._forest.comm)  # what earlier scatters left behind
        asked = np.bincount(owners[owners != self._ranks.rank], minlength=self._ranks.size)
        self._borrowed, self._lent = int(asked.sum()), int(self._ranks.sum(asked)[self._ranks.rank])

    def gather(self, owned: Floats) -> Floats:
        """The used entries of the vector whose part on this rank is `owned`."""
        used = np.empty((self._used, *owned.shape[1:]))
        self._move("bcast", owned, used, MPI.REPLACE, self._lent)
        return used

    def add(self, used: Floats, to: Floats | None = None) -> Floats:
        """This rank's part of the sum of what all ranks contribute, perhaps added `to` an array."""
        owned = np.zeros((self._owned, *used.shape[1:])) if to is None else to
        self._move("reduce", used, owned, MPI.SUM, self._borrowed)
        return owned

    def _move(self, way: str, source: Floats, target: Floats, how: MPI.Op, sent: int) -> None:
        assert len(source) == (self._owned if way == "bcast" else self._used)
        if width := prod(source.shape[1:]):
            arguments = (_row(width), np.ascontiguousarray(source, float), target, how)
            getattr(self._forest, f"{way}Begin")(*arguments)
            getattr(self._forest, f"{way}End")(*arguments)
            self._ranks.bytes_sent += 8 * width * sent


@cache
def _row(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit() if width > 1 else MPI.DOUBLE

"""Distributed matrices and vectors on the fine nodes that no Dirichlet side fixes."""

import numpy as np
from firedrake.petsc import PETSc

from lod_hpc.fine.operator import FineOperator
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import NodalLoads
from lod_hpc.support.arrays import Floats, join, offsets_of


class FineSystem:
    """`numbers` has the unknown at each node of a local vector, and -1 where that is fixed."""

    def __init__(self, domain: Domain) -> None:
        grid, self.domain = domain.grid, domain
        nodes = Partition(grid.ranks, grid.numbering.cuts(grid.partition.cuts))
        scatter = Scatter(nodes, join([grid.numbering.of(e) for e in grid.owned], np.int64))
        is_free = scatter.add(join([domain.fixed(element) for element in grid.owned])) == 0
        cuts = offsets_of(grid.ranks.concatenate(np.array([is_free.sum()])))
        self.partition = Partition(grid.ranks, cuts)
        own = np.where(is_free, self.partition.owned.start + np.cumsum(is_free) - 1, -1)
        self.numbers = scatter.gather(own.astype(float)).astype(np.int64)
        self._free = self.numbers >= 0
        self._scatter = Scatter(self.partition, self.numbers[self._free])

    @property
    def sizes(self) -> tuple[int, int]:
        """This rank's unknowns, and all."""
        return len(self.partition.owned), int(self.partition.cuts[-1])

    def restrict(self, loads: NodalLoads) -> Floats:
        """This rank's part of the sum of the elements' loads. Collective."""
        return self._scatter.add(join(list(loads.values()))[self._free])

    def expand(self, unknowns: Floats) -> dict[int, Floats]:
        """The nodal values by element, which are zero at fixed nodes. Collective."""
        local = np.zeros(len(self.numbers))
        local[self._free] = self._scatter.gather(unknowns)
        return self.domain.grid.split(local)

    def assemble(self, operator: FineOperator) -> PETSc.Mat:
        """The sum of the elements' matrices. Collective."""
        rows, columns, entries = [], [], []
        with self.domain.ranks.together():
            for element, numbers in self.domain.grid.split(self.numbers).items():
                local, numbers = operator.on(element).tocoo(), numbers.astype(PETSc.IntType)
                rows.append(numbers[local.row])
                columns.append(numbers[local.col])
                entries.append(local.data)
        matrix = PETSc.Mat().create(self.domain.ranks.public)
        PETSc.garbage_cleanup(matrix.comm)  # what earlier spaces left behind
        matrix.setSizes((self.sizes, self.sizes))
        matrix.setType("aij")
        matrix.setPreallocationCOO(join(rows, PETSc.IntType), join(columns, PETSc.IntType))
        matrix.setValuesCOO(join(entries))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, operator.is_symmetric)
        return matrix

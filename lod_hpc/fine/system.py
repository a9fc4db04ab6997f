"""Distributed matrices and vectors on the fine nodes that are neither fixed nor floating."""

from collections.abc import Callable, Iterator

import numpy as np
from firedrake.petsc import PETSc

from lod_hpc.errors import InputError
from lod_hpc.fine.operator import FineOperator
from lod_hpc.forms.cellwise import conductances, pattern_of
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.parallel.network import GROUND, Links, Network, partition_of
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import NodalLoads
from lod_hpc.support.arrays import Floats, Integers, join

_LARGEST_INDEX = np.iinfo(PETSc.IntType).max


class FineSystem:
    """`numbers` has the unknown at each node of a local vector, and -1 where there is none."""

    def __init__(self, domain: Domain) -> None:
        grid, self.domain = domain.grid, domain
        # On a mesh, it is not known which functions a zero in one component leaves without energy.
        self.may_be_singular = domain.has_partial_zeros and not isinstance(grid.mesh, BoxMesh)
        floating = domain.floating
        if domain.has_partial_zeros:
            # Q1 couples a cell's parallel edges, so a floating one is free but for its level.
            pins = grid.split(domain.connectivity.representatives())
            floating = {element: nodes & pins[element] for element, nodes in floating.items()}
        held = [domain.fixed(element) | floating.get(element, False) for element in grid.owned]
        is_free = grid.nodes.add(join(held)) == 0
        self.partition = partition_of(grid.ranks, int(is_free.sum()))
        own = np.where(is_free, self.partition.owned.start + np.cumsum(is_free) - 1, -1)
        self.numbers = grid.nodes.gather(own.astype(float)).astype(np.int64)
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
        """The nodal values by element, which are zero where there is no unknown. Collective."""
        local = np.zeros(len(self.numbers))
        local[self._free] = self._scatter.gather(unknowns)
        return self.domain.grid.split(local)

    def forces(self, unknowns: Floats) -> Floats:
        """The stiffness matrix times `unknowns`, without the matrix's round-off. Collective."""
        values = self.expand(unknowns)
        with self.domain.ranks.together():
            forces = {element: self.domain.forces(element, values[element]) for element in values}
        return self.restrict(forces)

    def network(self) -> Network:
        """A network on the unknowns with about the energy of the stiffness matrix. Collective."""
        domain = self.domain

        def pieces() -> Iterator[Links]:
            for element, numbers in domain.grid.split(self.numbers).items():
                shape, values = domain.mesh.shape(element), domain.coefficients[element]
                if self.may_be_singular:
                    conducts = values.reshape(len(values), -1).any(axis=1)
                    values = (domain.floored[element].T * conducts).T
                first, second, weights = conductances(shape, values)
                yield Links(numbers[first], numbers[second], weights)
                if element in domain.terms.weights:
                    masses = domain.operator(element).lumped_masses()
                    yield Links(numbers, np.full(len(numbers), GROUND), masses)

        return Network.of(self.partition, pieces())

    def assemble(
        self, operator: FineOperator, track: Callable[[range], Iterator[int]] = iter
    ) -> PETSc.Mat:
        """The sum of the elements' matrices. `track` may show the progress. Collective."""
        ranks, room = self.domain.ranks, self._room()
        if ranks.max(max(self.sizes[1], *(part.sum() for part in room))) > _LARGEST_INDEX:
            raise InputError(
                f"the fine matrix of {self.sizes[1]:,} rows outgrows PETSc's integers. Use more "
                "ranks, or a PETSc with 64-bit indices."
            )
        matrix = PETSc.Mat().create(ranks.public)
        PETSc.garbage_cleanup(matrix.comm)  # what earlier spaces left behind
        matrix.setSizes((self.sizes, self.sizes))
        matrix.setType("aij")
        matrix.setPreallocationNNZ(tuple(part.astype(PETSc.IntType) for part in room))
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        numbers = self.domain.grid.split(self.numbers)
        with ranks.together():
            for element in track(self.domain.owned):
                if numbers[element].max() < 0:
                    continue
                local, here = operator.on(element).tocsr(), numbers[element].astype(PETSc.IntType)
                arrays = (local.indptr.astype(PETSc.IntType), here[local.indices], local.data)
                matrix.setValuesIJV(*arrays, PETSc.InsertMode.ADD_VALUES, here)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, operator.is_symmetric)
        return matrix

    def _room(self) -> tuple[Integers, Integers]:
        """For each own row, the most entries in this rank's columns, and in the others."""
        mesh, owned = self.domain.mesh, self.partition.owned
        is_other = self._free & ((self.numbers < owned.start) | (self.numbers >= owned.stop))
        lengths, is_mixed = {}, {}
        for element, others in self.domain.grid.split(is_other).items():
            lattice = mesh.lattice(element)
            lengths[element], is_mixed[element] = np.bincount(pattern_of(lattice).rows), others
            if others.any():
                is_mixed[element] = np.zeros(lattice.size, bool)
                is_mixed[element][lattice.cells[others[lattice.cells].any(axis=1)]] = True
        most = self.restrict(lengths).astype(np.int64)
        if isinstance(mesh, BoxMesh):
            most = most.clip(max=3**mesh.dimension)
        outside = most * (self.restrict(is_mixed) > 0)
        return most.clip(max=len(owned)), outside.clip(max=self.sizes[1] - len(owned))

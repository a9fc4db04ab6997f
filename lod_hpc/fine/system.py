"""Distributed matrices and vectors on the fine nodes that are neither fixed nor floating."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from lod_hpc.algebra.petsc import Product
from lod_hpc.errors import InputError
from lod_hpc.fields.tensors import diagonal
from lod_hpc.fine.operator import FineOperator
from lod_hpc.forms.cellwise import conductances, pattern_of
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.parallel.network import GROUND, Links, Network, partition_of
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.parallel.stencil import Stencil, places_of
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import NodalLoads
from lod_hpc.problem.voxels import Voxels, bricks_of
from lod_hpc.support.arrays import Flags, Floats, Integers, join

_LARGEST_INDEX = np.iinfo(PETSc.IntType).max


def conducting_share(domain: Domain) -> float:
    """About the share of this rank's nodes that are unknowns. A cell brings more than one."""
    if not (domain.has_zeros and domain.owned):
        return 1.0
    entries = [diagonal(values) for values in domain.coefficients.values()]
    return min(1.25 * sum(map(np.count_nonzero, entries)) / sum(a.size for a in entries), 1)


class FineSystem(ABC):
    """The unknowns, divided by `partition`, and the ways between them and the elements.

    A system that `pins_all` holds one node of each connected part, and lets no part float. All
    methods are collective.
    """

    partition: Partition
    may_be_singular = False

    def __init__(self, domain: Domain, pins_all: bool = False) -> None:
        self.domain, self.pins_all = domain, pins_all

    @property
    def sizes(self) -> tuple[int, int]:
        """This rank's unknowns, and all."""
        return len(self.partition.owned), int(self.partition.cuts[-1])

    @cached_property
    def numbers(self) -> Integers:
        """The unknown at each node of a local vector, and -1 where there is none."""
        counted = self.expand(np.arange(1.0, self.sizes[0] + 1) + self.partition.owned.start)
        return join(list(counted.values()), np.int64) - 1

    @abstractmethod
    def restrict(self, loads: NodalLoads) -> Floats:
        """This rank's part of the sum of the elements' loads."""

    @abstractmethod
    def expand(self, unknowns: Floats) -> dict[int, Floats]:
        """The nodal values by element, which are zero where there is no unknown."""

    @abstractmethod
    def operators(self) -> tuple[Network, Product]:
        """A network with about the energy of the stiffness matrix, and the product with that.

        The product does not form the matrix, and so is free of its round-off.
        """

    def _held(self) -> Mapping[int, Flags]:
        """The nodes of each owned element that are no unknowns."""
        domain, floating = self.domain, self.domain.floating
        if self.pins_all:
            return domain.grid.split(domain.connectivity.representatives())
        if domain.has_partial_zeros:
            # Q1 couples a cell's parallel edges, so a floating one is free but for its level.
            pins = domain.grid.split(domain.connectivity.representatives())
            floating = {element: nodes & pins[element] for element, nodes in floating.items()}
        return {e: domain.fixed(e) | floating.get(e, False) for e in domain.owned}

    def assemble(
        self, operator: FineOperator, track: Callable[[range], Iterator[int]] = iter
    ) -> PETSc.Mat:
        """The sum of the elements' matrices. `track` may show the progress."""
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
        is_other = (self.numbers >= 0) & (
            (self.numbers < owned.start) | (self.numbers >= owned.stop)
        )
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


class ElementSystem(FineSystem):
    """For any mesh and operator. The unknowns go element by element."""

    def __init__(self, domain: Domain, pins_all: bool = False) -> None:
        super().__init__(domain, pins_all)
        grid = domain.grid
        # On a mesh, it is not known which functions a zero in one component leaves without energy.
        self.may_be_singular = domain.has_partial_zeros and not isinstance(grid.mesh, BoxMesh)
        is_free = grid.nodes.add(join(list(self._held().values()))) == 0
        self.partition = partition_of(grid.ranks, int(is_free.sum()))
        own = np.where(is_free, self.partition.owned.start + np.cumsum(is_free) - 1, -1)
        self.numbers = grid.nodes.gather(own.astype(float)).astype(np.int64)
        self._free = self.numbers >= 0
        self._scatter = Scatter(self.partition, self.numbers[self._free])

    def restrict(self, loads: NodalLoads) -> Floats:
        return self._scatter.add(join(list(loads.values()))[self._free])

    def expand(self, unknowns: Floats) -> dict[int, Floats]:
        local = np.zeros(len(self.numbers))
        local[self._free] = self._scatter.gather(unknowns)
        return self.domain.grid.split(local)

    def operators(self) -> tuple[Network, Product]:
        return Network.of(self.partition, self._links()), self._forces

    def _forces(self, unknowns: Floats) -> Floats:
        values = self.expand(unknowns)
        with self.domain.ranks.together():
            forces = {element: self.domain.forces(element, values[element]) for element in values}
        return self.restrict(forces)

    def _links(self) -> Iterator[Links]:
        domain = self.domain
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


class BoxSystem(FineSystem):
    """For a box with a diagonal A and no mass terms. The unknowns go by the points of its grid."""

    def __init__(self, domain: Domain, pins_all: bool = False) -> None:
        super().__init__(domain, pins_all)
        self._bricks = bricks_of(domain.grid)
        self._places = places_of(self._bricks, self._bricks.add(self._held()) == 0)
        self.partition = partition_of(domain.ranks, len(self._places))

    def restrict(self, loads: NodalLoads) -> Floats:
        return self._bricks.add(loads)[self._places]

    def expand(self, unknowns: Floats) -> dict[int, Floats]:
        values = np.zeros(self._bricks.size)
        values[self._places] = unknowns
        return self._bricks.to_elements(values)

    def operators(self) -> tuple[Network, Product]:
        voxels = Voxels(self._bricks, self.domain.coefficients)
        network = Stencil(self._bricks, voxels.edges(), self._places)
        return network, lambda unknowns: voxels.forces(network.extended(unknowns), self._places)

"""The fine problem itself, assembled from the same element matrices: the judge of a solution."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array

from lod_hpc.algebra.petsc import LinearSolver, Options
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats, join, offsets_of


class FineSystem:
    """Distributed matrices and vectors on all fine nodes. A local vector has the nodes of the
    owned elements end to end, and `fixed` marks the Dirichlet nodes in it.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, numbering = domain, domain.fine_numbering
        self._numbers = [numbering.of(element) for element in domain.owned]
        self._starts = offsets_of([len(numbers) for numbers in self._numbers])
        self.partition = Partition(domain.ranks, numbering.cuts(domain.partition.cuts))
        self.numbers = join(self._numbers, np.int64)
        self.scatter = Scatter(self.partition, self.numbers)
        self.fixed = np.zeros(len(self.numbers), bool)
        for element, fixed in zip(domain.owned, self.split(self.fixed), strict=True):
            rim = domain.boundary.fixed[domain.mesh.rim_entities(element)]
            fixed[: len(rim)] = rim

    def split(self, local: np.ndarray) -> list[np.ndarray]:
        """The parts of a local vector by element."""
        return np.split(local, self._starts[1:])[:-1]

    def assemble(self, form: Callable[[int], coo_array], fixed: np.ndarray, diagonal: float) -> Any:
        """The sum of element matrices. The `fixed` nodes keep only their diagonal, scaled."""
        rows, columns, entries = [], [], []
        parts = zip(self.domain.owned, self._numbers, self.split(fixed), strict=True)
        with self.domain.ranks.together():
            for element, numbers, is_fixed in parts:
                local = form(element)
                free = ~(is_fixed[local.row] | is_fixed[local.col])
                kept = free | (local.row == local.col)
                rows.append(numbers[local.row[kept]].astype(PETSc.IntType))
                columns.append(numbers[local.col[kept]].astype(PETSc.IntType))
                entries.append((local.data * np.where(free, 1, diagonal))[kept])
        sizes = (len(self.partition.owned), self.domain.fine_numbering.size)
        matrix = PETSc.Mat().create(self.domain.ranks.public)
        PETSc.garbage_cleanup(matrix.comm)  # what earlier spaces left behind
        matrix.setSizes((sizes, sizes))
        matrix.setType("aij")
        matrix.setPreallocationCOO(join(rows, PETSc.IntType), join(columns, PETSc.IntType))
        matrix.setValuesCOO(join(entries))
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix


class FineSolver:
    """Solves the fine problem by Cholesky factorisation, or as the `reference_` options say."""

    def __init__(self, domain: Domain, options: Options) -> None:
        self._system = system = FineSystem(domain)
        # Without a Dirichlet side one node is held, and the mean is taken away afterwards.
        self._fixed = system.fixed if domain.boundary.sides else system.numbers == 0
        self._solver = LinearSolver(system.assemble(domain.stiffness, self._fixed, 1), options)

    def solve(self, source: Source, conditions: Conditions) -> list[Floats]:
        """The nodal values on each owned element. Collective."""
        system, domain = self._system, self._system.domain
        data, densities = conditions.dirichlet.values(), source.densities()
        loads, lift = np.zeros((2, len(system.numbers)))
        integrals = np.zeros(2)
        parts = zip(domain.owned, densities, system.split(loads), system.split(lift), strict=True)
        with domain.ranks.together():
            for element, density, load, values in parts:
                space = domain.space(element)
                integrals += density @ space.weights, np.abs(density) @ space.weights
                load += space.load(density) + conditions.loads.get(element, 0)
                if element in data and data[element].any():
                    values[: len(data[element])] = data[element]
                    load -= domain.stiffness(element) @ values
        masses = join([domain.space(element).masses for element in domain.owned])
        loads -= conditions.excess(*integrals) * masses
        loads[self._fixed] = 0
        solved = self._solver.solve(system.scatter.add(loads)[:, None])[:, 0]
        solution = system.scatter.gather(solved) + lift + conditions.dirichlet.offset
        if not domain.boundary.sides:
            integral, volume = domain.ranks.sum([masses @ solution, masses.sum()])
            solution -= integral / volume
        return system.split(solution)

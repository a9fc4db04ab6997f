"""The ways to solve the coarse system, each with the memory that it takes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from lod_hpc.algebra.dissection import Dissection
from lod_hpc.algebra.factor_solver import FactorSolver
from lod_hpc.algebra.petsc import LinearSolver, Options
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.offline.basis import Basis
from lod_hpc.offline.multigrid import Multigrid
from lod_hpc.offline.plan import Plan
from lod_hpc.parallel.memory import Footprint
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.substructures import Substructures
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of

ENTRY = 12  # bytes of an entry of a sparse matrix
_ROUGH_TOLERANCE = 1e-3
_ITERATIVE = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-13, "ksp_max_it": 600}


@dataclass(frozen=True)
class Sizes:
    """The `unknowns` of a plan's coarse system, and the upper `entries` that one rank holds."""

    plan: Plan
    unknowns: float
    entries: float

    @property
    def is_distributed(self) -> bool:
        """Whether each rank holds its own rows, and not rank 0 all."""
        return self.plan.coarse_solve == "distributed"

    @property
    def width(self) -> float:
        """The layers of elements whose basis functions separate two parts of the mesh."""
        plan, count = self.plan, self.unknowns / self.plan.domain.mesh.size
        layers = 2 * plan.layers + 2 * plan.scheme.wide_functions(count) / (count or 1)
        return max(layers, 1) * (1 + any(plan.domain.mesh.periodic))  # a ring is cut twice

    @cached_property
    def factors(self) -> tuple[float, float, float]:
        """Under nested dissection: the factor's entries, those of its workspace, and its flops.

        The elements are taken as a box. Its parts are halved, one axis at a time, by separators
        of that `width`. Each such front eliminates k unknowns and updates u.
        """
        mesh, count = self.plan.domain.mesh, self.unknowns / self.plan.domain.mesh.size
        sides = np.full(mesh.dimension, mesh.size ** (1 / mesh.dimension))
        sides = np.array(mesh.coarse, float) if isinstance(mesh, BoxMesh) else sides
        width, parts, entries, work, flops = self.width, np.ones(len(sides)), 0.0, 0.0, 0.0
        while True:
            inner = (sides - (parts - 1) * width) / parts
            is_leaf = inner.max() <= 1.5 * width
            k = count * inner.prod() * (1 if is_leaf else width / inner.max())
            u = count * ((inner + 2 * width * (1 - 1 / parts)).prod() - inner.prod())
            entries, work = entries + parts.prod() * k * (k + u), max(work, 2.5 * u * u)
            flops += parts.prod() * k * (k * k / 3 + k * u + u * u)
            if is_leaf:
                return entries, work, flops
            parts[inner.argmax()] *= 2


@dataclass(frozen=True)
class Setting:
    """What a solver may use beside the matrix.

    Attributes:
        one: the coefficients of the function 1.
        reaching: the basis functions that reach each element, on the rank that holds the matrix.
    """

    basis: Basis
    holders: Partition
    comm: MPI.Intracomm
    options: Options
    one: Floats
    reaching: Sequence[Integers]


class CoarseSolver(ABC):
    """Solves with the positive definite matrix whose upper triangle has the rows `upper` here.

    It is made and used by the ranks of `setting.comm`.

    Attributes:
        name: what the statistics call it.
        needs_all_ranks: whether they all take part, even if rank 0 holds the matrix.
        needs_narrow: whether it must be given the `narrow` matrix of the uncorrected starts.
        iterations: the most that a solve to full accuracy has taken.
    """

    name: ClassVar[str]
    needs_all_ranks: ClassVar[bool] = False
    needs_narrow: ClassVar[bool] = False
    iterations = 0

    @abstractmethod
    def __init__(self, setting: Setting, upper: csr_array, narrow: Any = None) -> None: ...

    @abstractmethod
    def solve(self, loads: Floats, roughly: bool) -> Floats:
        """The solutions for this rank's rows of `loads`, to a few digits if `roughly`."""

    @abstractmethod
    def upper(self) -> csr_array:
        """A copy of this rank's rows of the upper triangle."""

    @classmethod
    @abstractmethod
    def footprint(cls, sizes: Sizes) -> Footprint:
        """What it allocates beside one copy of the matrix."""


class Dissected(CoarseSolver):
    """Cholesky factors on one rank, by the nested dissection that solves the patches too."""

    name = "factors"
    _solver: FactorSolver | Substructures

    def __init__(self, setting: Setting, upper: csr_array, narrow: None = None) -> None:
        mesh, starts = setting.basis.domain.mesh, offsets_of(list(map(len, setting.reaching)))
        cliques = (starts, join(setting.reaching, np.int32), mesh.positions[:])
        dissection = Dissection(
            upper.shape[0], *cliques, leaf_size=_leaf_size(setting.basis, setting.reaching)
        )
        self._upper, self._solver = upper, FactorSolver(setting.options.prefix)
        self._solver.use(dissection.condense_upper(upper)[0])

    def solve(self, loads: Floats, roughly: bool) -> Floats:
        return self._solver.solve(loads)

    def upper(self) -> csr_array:
        return self._upper.copy()

    @classmethod
    def footprint(cls, sizes: Sizes) -> Footprint:
        entries, work, _ = sizes.factors
        return Footprint({"the coarse factors": 8 * entries}, {"the coarse factors": 8 * work})


class JointlyDissected(Dissected):
    """The same factors, of which each of a few ranks computes and keeps its own part."""

    needs_all_ranks = True

    def __init__(self, setting: Setting, upper: csr_array, narrow: None = None) -> None:
        basis, domain = setting.basis, setting.basis.domain
        cliques = [columns[columns < basis.size] for columns in basis.blocks.columns]
        centres, leaf_size = (
            domain.mesh.positions[domain.partition.span],
            _leaf_size(basis, cliques),
        )
        self._upper = upper
        self._solver = Substructures(setting.holders, upper, cliques, centres, leaf_size)

    @classmethod
    def footprint(cls, sizes: Sizes) -> Footprint:
        (entries, work, _), share = sizes.factors, 1 / sizes.plan.domain.ranks.size
        passing = 8 * work + ENTRY * sizes.entries
        return Footprint(
            {"the coarse factors": 8 * share * entries}, {"the coarse factors": passing}
        )


class _PetscSolver(CoarseSolver):
    """A KSP. PETSc's copy of the matrix is the only one that is kept."""

    def __init__(self, setting: Setting, upper: csr_array, narrow: Any = None) -> None:
        self._matrix, self._shape = _petsc_matrix(upper, setting.comm), upper.shape
        self._solver = self._linear_solver(setting, narrow)

    def solve(self, loads: Floats, roughly: bool) -> Floats:
        if self._solver.is_direct:
            return self._solver.solve(loads)
        if roughly:
            with self._solver.loosened(_ROUGH_TOLERANCE):
                return self._solver.solve(loads)
        solutions, steps = zip(*map(self._solver.iterate, loads.T), strict=True)
        self.iterations = max(self.iterations, *steps)
        return np.column_stack(solutions)

    def upper(self) -> csr_array:
        self._matrix.setOption(PETSc.Mat.Option.GETROW_UPPERTRIANGULAR, True)
        return csr_array(self._matrix.getValuesCSR()[::-1], self._shape)

    @classmethod
    def footprint(cls, sizes: Sizes) -> Footprint:
        copy = {"a copy of the coarse matrix": ENTRY * sizes.entries}
        return Footprint({"the coarse solver": cls._kept_bytes(sizes)}, copy)

    @staticmethod
    def _kept_bytes(sizes: Sizes) -> float:
        return ENTRY * sizes.factors[0] / sizes.plan.domain.ranks.size**sizes.is_distributed

    def _linear_solver(self, setting: Setting, narrow: Any) -> LinearSolver:
        return LinearSolver(self._matrix, setting.options)


class SparseFactors(_PetscSolver):
    """The Cholesky factors of CHOLMOD or MUMPS, on any ranks and under the user's options."""

    name = "factors"


class UsersSolver(_PetscSolver):
    """The preconditioner that the `coarse_` options name."""

    name = "options"

    def solve(self, loads: Floats, roughly: bool) -> Floats:
        return super().solve(loads, roughly=False)

    def _linear_solver(self, setting: Setting, narrow: None) -> LinearSolver:
        matrix = self._matrix.convert("aij", PETSc.Mat())  # which all preconditioners take
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return LinearSolver(matrix, setting.options)


class NarrowFactors(_PetscSolver):
    """CG on one rank, preconditioned by the factors of the matrix of the uncorrected starts.

    That matrix has a similar spectrum and a much narrower band.
    """

    name, needs_narrow = "narrow factors", True

    @staticmethod
    def _kept_bytes(sizes: Sizes) -> float:
        return ENTRY * sizes.entries / 2

    def _linear_solver(self, setting: Setting, narrow: csr_array) -> LinearSolver:
        matrix = _petsc_matrix(narrow, setting.comm)
        # Shift its diagonal by as much as localisation stiffens the function 1.
        one, product = matrix.createVecs()
        one.array_w[:] = setting.one
        energies = []
        for operator in (self._matrix, matrix):
            operator.mult(one, product)
            energies.append(one.dot(product))
        diagonal = matrix.getDiagonal()
        product.pointwiseMult(diagonal, one)
        diagonal.scale(max(energies[0] - energies[1], 0) / one.dot(product))
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        for vector in (one, product, diagonal):
            vector.destroy()
        return LinearSolver(self._matrix, setting.options, _ITERATIVE, matrix)


class CoarseMultigrid(_PetscSolver):
    """Flexible CG on all ranks, preconditioned by a `Multigrid` cycle."""

    name = "multigrid"

    def __init__(self, setting: Setting, upper: csr_array, narrow: None = None) -> None:
        # Before PETSc has the matrix, since the cycle makes a passing copy of its own.
        self._cycle = Multigrid(setting.basis, upper)
        super().__init__(setting, upper)

    @staticmethod
    def _kept_bytes(sizes: Sizes) -> float:
        """The second level, and the factors of its groups of elements."""
        return ENTRY * sizes.entries + 2e4 * len(sizes.plan.domain.owned)

    def _linear_solver(self, setting: Setting, narrow: None) -> LinearSolver:
        self._cycle.start(self._matrix, setting.options)
        defaults = _ITERATIVE | {"ksp_type": "fcg"}
        return LinearSolver(self._matrix, setting.options, defaults, cycle=self._cycle)


def _leaf_size(basis: Basis, cliques: Sequence[Integers]) -> int:
    """A part of the mesh that is smaller than a basis function's support eliminates nothing."""
    return int(2 * max(map(len, cliques)) * basis.domain.mesh.size / max(basis.size, 1)) + 1


def _petsc_matrix(upper: csr_array, comm: MPI.Intracomm) -> Any:
    arrays = (part.astype(PETSc.IntType, copy=False) for part in (upper.indptr, upper.indices))
    sizes = (upper.shape, upper.shape)
    matrix = PETSc.Mat().createSBAIJ(sizes, 1, csr=(*arrays, upper.data), comm=comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    PETSc.garbage_cleanup(matrix.comm)  # what earlier spaces left behind
    return matrix

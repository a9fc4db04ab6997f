"""The ways to solve the coarse system, each with the memory that it takes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from lod_hpc.algebra.factor_solver import DenseCholesky, FactorSolver
from lod_hpc.algebra.petsc import LinearSolver, Options
from lod_hpc.offline.basis import Basis
from lod_hpc.offline.multigrid import Multigrid
from lod_hpc.parallel.memory import Footprint
from lod_hpc.support.arrays import Floats

ENTRY = 12  # bytes of an entry of a sparse matrix
_ROUGH_TOLERANCE = 1e-3
_ITERATIVE = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-13, "ksp_max_it": 600}


@dataclass(frozen=True)
class Sizes:
    """The `unknowns` of a coarse system, and the upper `entries` and `elements` on this rank."""

    unknowns: float
    entries: float
    elements: int


@dataclass(frozen=True)
class Setting:
    """What a solver may use beside the matrix. `one` has the coefficients of the function 1."""

    basis: Basis
    comm: MPI.Intracomm
    options: Options
    one: Floats


class CoarseSolver(ABC):
    """Solves with the positive definite matrix whose upper triangle has the rows `upper` here.

    It is made and used by the ranks of `setting.comm`.

    Attributes:
        name: what the statistics call it.
        needs_narrow: whether it must be given the `narrow` matrix of the uncorrected starts.
        iterations: the most that a solve to full accuracy has taken.
    """

    name: ClassVar[str]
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


class DenseFactors(CoarseSolver):
    """LAPACK's Cholesky factors, on one rank."""

    name = "factors"

    def __init__(self, setting: Setting, upper: csr_array, narrow: None = None) -> None:
        self._upper, self._solver = upper, FactorSolver(setting.options.prefix)
        self._solver.use(DenseCholesky(upper))

    def solve(self, loads: Floats, roughly: bool) -> Floats:
        return self._solver.solve(loads)

    def upper(self) -> csr_array:
        return self._upper.copy()

    @classmethod
    def footprint(cls, sizes: Sizes) -> Footprint:
        return Footprint({"the coarse factors": 8 * sizes.unknowns**2})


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
        return 8 * min(sizes.unknowns**2, 12 * sizes.entries)

    def _linear_solver(self, setting: Setting, narrow: Any) -> LinearSolver:
        return LinearSolver(self._matrix, setting.options)


class SparseFactors(_PetscSolver):
    """The Cholesky factors of CHOLMOD or MUMPS."""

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
        return ENTRY * sizes.entries + 2e4 * sizes.elements

    def _linear_solver(self, setting: Setting, narrow: None) -> LinearSolver:
        self._cycle.start(self._matrix, setting.options)
        defaults = _ITERATIVE | {"ksp_type": "fcg"}
        return LinearSolver(self._matrix, setting.options, defaults, cycle=self._cycle)


def _petsc_matrix(upper: csr_array, comm: MPI.Intracomm) -> Any:
    arrays = (part.astype(PETSc.IntType, copy=False) for part in (upper.indptr, upper.indices))
    sizes = (upper.shape, upper.shape)
    matrix = PETSc.Mat().createSBAIJ(sizes, 1, csr=(*arrays, upper.data), comm=comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    PETSc.garbage_cleanup(matrix.comm)  # what earlier spaces left behind
    return matrix

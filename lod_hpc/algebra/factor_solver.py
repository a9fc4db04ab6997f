"""Factorisations of our own, plugged into PETSc as Python preconditioners."""

from typing import Protocol

from firedrake.petsc import PETSc
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from lod_hpc.algebra.petsc import solve_block
from lod_hpc.errors import SolverError
from lod_hpc.support.arrays import Floats


class Factors(Protocol):
    """A factorised matrix."""

    def solve(self, loads: Floats, /) -> Floats:
        """The solutions for `loads` [variable, column]."""


class DenseCholesky:
    """LAPACK's factors, for a matrix so full that a sparse solver only adds bookkeeping."""

    def __init__(self, upper: csr_array) -> None:
        self._lower, failed = lapack.dpotrf(
            upper.toarray().T, lower=True, clean=False, overwrite_a=True
        )
        if failed:
            raise SolverError(
                "the coarse matrix is not positive definite in double precision. Lower the "
                "coefficient's contrast with a floor, or use the adapted or the fine method."
            )

    def solve(self, loads: Floats) -> Floats:
        if loads.shape[1] > 1:
            return lapack.dpotrs(self._lower, loads, lower=True)[0]
        # The block routine would copy the factor, which for one column is most of the work.
        halfway = blas.dtrsv(self._lower, loads[:, 0], lower=True)
        return blas.dtrsv(self._lower, halfway, lower=True, trans=True)[:, None]


class FactorSolver:
    """A KSP on one rank whose preconditioner applies the given factors."""

    def __init__(self, prefix: str) -> None:
        self._preconditioner = _Preconditioner()
        self._ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(self._preconditioner)
        self._size = -1

    def use(self, size: int, factors: Factors) -> None:
        """Solve with these factors from now on."""
        self._preconditioner.factors = factors
        if size != self._size:
            self._size = size
            self._ksp.reset()
            self._ksp.setOperators(PETSc.Mat().createPython(size, comm=PETSc.COMM_SELF))

    def solve(self, loads: Floats) -> Floats:
        """The solutions for `loads` [variable, column]."""
        return solve_block(self._ksp, loads)

    def destroy(self) -> None:
        """Free the KSP."""
        self._ksp.destroy()


class _Preconditioner:
    """The methods that petsc4py calls."""

    factors: Factors

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.array_w[:] = self.factors.solve(load.array_r[:, None])[:, 0]

    def matApply(self, pc: PETSc.PC, loads: PETSc.Mat, solutions: PETSc.Mat) -> None:
        solutions.getDenseArray()[:] = self.factors.solve(loads.getDenseArray(readonly=True))

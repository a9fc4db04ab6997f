"""Factorisations of our own, plugged into PETSc as Python preconditioners."""

from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from lod_hpc.errors import SolverError
from lod_hpc.support.arrays import Floats


class Factors(Protocol):
    """A factorised matrix."""

    def solve_in_place(self, loads: Floats, /) -> Floats:
        """Write the solutions over the C-ordered `loads` [variable, column]."""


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

    def solve_in_place(self, loads: Floats) -> Floats:
        if loads.shape[1] > 1:
            loads[:] = lapack.dpotrs(self._lower, loads, lower=True)[0]
        else:  # the block routine would copy the factor, which for one column is most of the work
            halfway = blas.dtrsv(self._lower, loads[:, 0], lower=True)
            loads[:, 0] = blas.dtrsv(self._lower, halfway, lower=True, trans=True)
        return loads


class FactorSolver:
    """A KSP on one rank whose preconditioner applies the given factors.

    All columns of a load form one vector, as PETSc's dense matrices would need them transposed.
    """

    def __init__(self, prefix: str) -> None:
        self._preconditioner = _Preconditioner()
        self._ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(self._preconditioner)
        self._size = -1

    def use(self, factors: Factors) -> None:
        """Solve with these factors from now on."""
        self._preconditioner.factors = factors

    def solve(self, loads: Floats) -> Floats:
        """The solutions for `loads` [variable, column]."""
        if loads.size != self._size:
            self._size = loads.size
            self._ksp.reset()
            self._ksp.setOperators(PETSc.Mat().createPython(loads.size, comm=PETSc.COMM_SELF))
        self._preconditioner.shape, solutions = loads.shape, np.empty(loads.shape)
        arrays = (np.ascontiguousarray(loads), solutions)
        vectors = [PETSc.Vec().createWithArray(a, comm=PETSc.COMM_SELF) for a in arrays]
        self._ksp.solve(*vectors)
        for vector in vectors:
            vector.destroy()
        return solutions

    def destroy(self) -> None:
        """Free the KSP."""
        self._ksp.destroy()


class _Preconditioner:
    """The method that petsc4py calls."""

    factors: Factors
    shape: tuple[int, ...]

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        load.copy(solution)
        self.factors.solve_in_place(solution.array_w.reshape(self.shape))

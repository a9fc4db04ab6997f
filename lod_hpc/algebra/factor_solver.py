"""Factorisations of our own, plugged into PETSc as Python preconditioners."""

from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from lod_hpc.support.arrays import Floats


class Factors(Protocol):
    """A factorised matrix."""

    def solve_in_place(self, loads: Floats, /) -> Floats:
        """Write the solutions over the C-ordered `loads` [variable, column]."""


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

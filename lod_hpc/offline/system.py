"""Solving the coarse system, on rank 0 or distributed."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from lod_hpc.algebra.factor_solver import DenseCholesky, FactorSolver
from lod_hpc.algebra.petsc import LinearSolver, Options
from lod_hpc.errors import SolverError
from lod_hpc.offline.basis import Basis
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.support.arrays import Floats

_ROUGH_TOLERANCE = 1e-3
_FULL = 0.25  # the share of entries from which dense factors are faster
_ITERATIVE = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-13, "ksp_max_it": 600}


def solves_directly(size: float, dimension: int) -> bool:
    """The matrix is wide, so its factors are nearly dense, and for a large one CG is cheaper."""
    return size <= 10_000 or dimension == 1


def holders_of(basis: Basis, coarse_solve: str) -> Partition:
    """Who holds which rows of the coarse matrix."""
    if coarse_solve == "distributed":
        return basis.partition
    return Partition(basis.partition.ranks, np.append(0, [basis.size] * basis.partition.ranks.size))


class CoarseSystem:
    """The Galerkin system with the rows `upper` of its upper triangle on their `holders`.

    `rough` computes the same for the uncorrected starts: a narrow matrix of like spectrum, whose
    factors precondition CG. Without Dirichlet sides, solutions have mean zero.
    """

    def __init__(
        self,
        basis: Basis,
        holders: Partition,
        upper: csr_array,
        options: Options,
        rough: Callable[[], csr_array],
    ) -> None:
        domain = basis.domain
        self.holders, self._ranks, self._options = holders, domain.ranks, options
        self._scatter = Scatter(holders, np.array(basis.partition.owned, np.int64))
        self.is_distributed = holders.cuts[1] < basis.size
        self._comm = self._ranks.public if self.is_distributed else MPI.COMM_SELF
        self._takes_part = self.is_distributed or self._ranks.rank == 0
        self._floats = not domain.boundary.sides

        # The function 1, whose product with a solution is that solution's integral.
        one = np.zeros((len(basis.partition.owned), 1))
        one[basis.firsts, 0] = domain.polynomials.root_volumes
        self._one = self._scatter.add(one)
        # A stiffer first diagonal entry makes the matrix definite, and `solve` takes it back.
        self._pin = self._ranks.sum(upper.data[0] if self._floats and 0 in holders.owned else 0)

        iterates = not solves_directly(basis.size, domain.mesh.dimension)
        narrow = rough() if iterates and "pc_type" not in options.given else None
        self._matrix: Any = None
        self._solver: LinearSolver | FactorSolver
        self._is_preconditioned = False
        is_full = upper.nnz > _FULL * basis.size**2 / 2
        self._upper = upper
        if 0 in holders.owned:
            upper.data[0] += self._pin
        with self._alone():
            if is_full and narrow is None and not (self.is_distributed or options.given):
                self._solver = FactorSolver(options.prefix)
                self._solver.use(basis.size, DenseCholesky(upper))
            elif self._takes_part:
                # PETSc's copy is the only one that is kept.
                self._matrix, self._upper = self._petsc_matrix(upper), csr_array(upper.shape)
                self._start_solver(None if narrow is None else self._preconditioning(narrow))
        if self._floats:
            first = np.equal(holders.owned, 0)[:, None]
            self._responses = self._solve_pinned(np.hstack([self._one, first]))

    def solve(self, loads: Floats, roughly: bool = False) -> Floats:
        """The solutions for the coarse vectors `loads`, to a few digits if `roughly`."""
        with ExitStack() as stack:
            if roughly and self._is_preconditioned and isinstance(self._solver, LinearSolver):
                stack.enter_context(self._solver.loosened(_ROUGH_TOLERANCE))
            solutions = self._solve_pinned(self._scatter.add(loads))
        if self._floats:
            # Add the responses to a uniform source and to a force at the pin, so that the mean is
            # zero and the pin's own force is cancelled.
            both = np.hstack([self._responses, solutions])
            first = both[np.equal(self.holders.owned, 0)].sum(axis=0)
            seen = self._ranks.sum([self._one[:, 0] @ both, first])
            system = seen[:, :2] - np.diag([0, 1 / self._pin])
            solutions -= self._responses @ np.linalg.solve(system, seen[:, 2:])
        return self._scatter.gather(solutions)

    def upper(self) -> csr_array:
        """This rank's rows of the upper triangle."""
        upper = self._upper.copy()
        if self._matrix is not None:
            self._matrix.setOption(PETSc.Mat.Option.GETROW_UPPERTRIANGULAR, True)
            upper = csr_array(self._matrix.getValuesCSR()[::-1], upper.shape)
        if 0 in self.holders.owned:
            upper.data[0] -= self._pin
        return upper

    def _solve_pinned(self, loads: Floats) -> Floats:
        solutions = loads
        with self._alone():
            if self._takes_part:
                try:
                    solutions = self._solver.solve(loads)
                except SolverError:
                    if self._options.given or not self._is_preconditioned:
                        raise
                    # At high contrast the starts can be too far from the basis for CG.
                    self._start_solver(None)
                    solutions = self._solver.solve(loads)
        return solutions

    def _start_solver(self, preconditioning: Any) -> None:
        self._is_preconditioned = preconditioning is not None
        matrix = self._matrix
        if "pc_type" in self._options.given:
            matrix = matrix.convert("aij", PETSc.Mat())  # which all preconditioners take
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        defaults = _ITERATIVE if self._is_preconditioned else {}
        self._solver = LinearSolver(matrix, self._options, defaults, preconditioning)

    def _preconditioning(self, narrow: csr_array) -> Any:
        """The narrow matrix, shifted by as much as localisation stiffens the function 1."""
        if 0 in self.holders.owned:
            narrow.data[0] += self._pin
        matrix = self._petsc_matrix(narrow)
        one, product = matrix.createVecs()
        one.array_w[:] = self._one[:, 0]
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
        return matrix

    def _petsc_matrix(self, upper: csr_array) -> Any:
        arrays = (
            upper.indptr.astype(PETSc.IntType),
            upper.indices.astype(PETSc.IntType, copy=False),
        )
        matrix = PETSc.Mat().createSBAIJ(
            (upper.shape, upper.shape), 1, csr=(*arrays, upper.data), comm=self._comm
        )
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        PETSc.garbage_cleanup(matrix.comm)  # what earlier spaces left behind
        return matrix

    def _alone(self) -> AbstractContextManager[None]:
        """A block in which only rank 0 may fail, unless the solver is distributed."""
        return nullcontext() if self.is_distributed else self._ranks.together()

"""Solving the coarse system, on rank 0 or distributed."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from lod_hpc.algebra.factor_solver import DenseCholesky, FactorSolver
from lod_hpc.algebra.petsc import LinearSolver, Options
from lod_hpc.errors import SolverError
from lod_hpc.offline.basis import Basis
from lod_hpc.offline.galerkin import check_indices
from lod_hpc.offline.multigrid import Multigrid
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

    A distributed one is solved by CG with multigrid. Rank 0 factorises a small one. For a larger
    one `rough` computes the matrix of the uncorrected starts, which is narrow and of like spectrum,
    and whose factors precondition CG. Without Dirichlet sides, solutions have mean zero.

    Attributes:
        kind: "multigrid", "narrow factors", "factors", or "options" for the user's own solver.
        iterations: the most that a solve to full accuracy has taken.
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
        self.is_distributed = holders is basis.partition
        self._comm = self._ranks.public if self.is_distributed else MPI.COMM_SELF
        self._takes_part = self.is_distributed or self._ranks.rank == 0
        self._floats = not domain.boundary.sides

        # The function 1, whose product with a solution is that solution's integral.
        one = np.zeros((len(basis.partition.owned), 1))
        one[basis.firsts, 0] = domain.polynomials.root_volumes
        self._one = self._scatter.add(one)
        # A stiffer first diagonal entry makes the matrix definite, and `solve` takes it back.
        self._pin = self._ranks.sum(upper.data[0] if self._floats and 0 in holders.owned else 0)

        is_chosen = "pc_type" in options.given
        with self._ranks.together():
            check_indices(basis.size, upper.nnz * (1 + is_chosen))
        self.kind, self.iterations = "options" if is_chosen else "factors", 0
        self._matrix: Any = None
        self._solver: LinearSolver | FactorSolver
        self._upper = upper
        if 0 in holders.owned:
            upper.data[0] += self._pin
        narrow = multigrid = None
        if self.is_distributed and not is_chosen:
            self.kind, multigrid = "multigrid", Multigrid(basis, upper)
        elif not (is_chosen or solves_directly(basis.size, domain.mesh.dimension)):
            self.kind, narrow = "narrow factors", rough()
        is_full = self.kind == "factors" and upper.nnz > _FULL * basis.size**2 / 2
        with self._alone():
            if is_full and not options.given:
                self._solver = FactorSolver(options.prefix)
                self._solver.use(DenseCholesky(upper))
            elif self._takes_part:
                # PETSc's copy is the only one that is kept.
                self._matrix, self._upper = self._petsc_matrix(upper), csr_array(upper.shape)
                if multigrid:
                    multigrid.start(self._matrix)
                self._start_solver(None if narrow is None else self._shifted(narrow), multigrid)
        if self._floats:
            first = np.equal(holders.owned, 0)[:, None]
            self._responses = self._solve_pinned(np.hstack([self._one, first]))

    def solve(self, loads: Floats, roughly: bool = False) -> Floats:
        """The solutions for the coarse vectors `loads`, to a few digits if `roughly`."""
        solutions = self._solve_pinned(self._scatter.add(loads), roughly)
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

    def _solve_pinned(self, loads: Floats, roughly: bool = False) -> Floats:
        solutions = loads
        with self._alone():
            if self._takes_part:
                try:
                    solutions = self._apply_solver(loads, roughly)
                except SolverError:
                    if self._options.given or self.kind == "factors":
                        raise
                    # At high contrast the preconditioner can be too far from the matrix for CG.
                    self.kind, self.iterations = "factors", 0
                    self._start_solver()
                    solutions = self._solver.solve(loads)
        return solutions

    def _apply_solver(self, loads: Floats, roughly: bool) -> Floats:
        solver = self._solver
        if not isinstance(solver, LinearSolver) or solver.is_direct:
            return solver.solve(loads)
        if roughly and self.kind != "options":
            with solver.loosened(_ROUGH_TOLERANCE):
                return solver.solve(loads)
        solutions, steps = zip(*map(solver.iterate, loads.T), strict=True)
        self.iterations = max(self.iterations, *steps)
        return np.column_stack(solutions)

    def _start_solver(self, narrow: Any = None, cycle: Multigrid | None = None) -> None:
        matrix = self._matrix
        if self.kind == "options":
            matrix = matrix.convert("aij", PETSc.Mat())  # which all preconditioners take
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        defaults = {} if self.kind in ("factors", "options") else _ITERATIVE
        defaults = defaults | ({"ksp_type": "fcg"} if cycle else {})
        self._solver = LinearSolver(matrix, self._options, defaults, narrow, cycle=cycle)

    def _shifted(self, narrow: csr_array) -> Any:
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

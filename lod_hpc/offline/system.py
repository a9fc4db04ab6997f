"""Solving the coarse system, on rank 0 or distributed."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from lod_hpc.algebra.petsc import Options
from lod_hpc.errors import SolverError
from lod_hpc.offline import coarse_solvers as solvers
from lod_hpc.offline.basis import Basis
from lod_hpc.offline.coarse_solvers import CoarseSolver, Setting, Sizes
from lod_hpc.offline.galerkin import check_indices
from lod_hpc.parallel.null_space import NullSpace, spring_for
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.support.arrays import Floats

_FULL = 0.25  # the share of entries from which dense factors are faster


def solves_directly(size: float, dimension: int) -> bool:
    """The matrix is wide, so its factors are nearly dense, and for a large one CG is cheaper."""
    return size <= 10_000 or dimension == 1


def solver_for(
    sizes: Sizes, dimension: int, is_distributed: bool, options: Options, is_dual: bool
) -> type[CoarseSolver]:
    """The solver that suits a coarse system."""
    if "pc_type" in options.given:
        return solvers.UsersSolver
    if not is_dual:  # one unknown for each vertex, so the band is narrow
        return solvers.SparseFactors
    if is_distributed:
        return solvers.CoarseMultigrid
    if not solves_directly(sizes.unknowns, dimension):
        return solvers.NarrowFactors
    is_full = sizes.entries > _FULL * sizes.unknowns**2 / 2
    return solvers.DenseFactors if is_full and not options.given else solvers.SparseFactors


def holders_of(basis: Basis, coarse_solve: str) -> Partition:
    """Who holds which rows of the coarse matrix."""
    if coarse_solve == "distributed":
        return basis.partition
    return Partition(basis.partition.ranks, np.append(0, [basis.size] * basis.partition.ranks.size))


class CoarseSystem:
    """The Galerkin system with the rows `upper` of its upper triangle on their `holders`.

    `rough` computes the matrix of the uncorrected starts, for a solver that needs it. In a singular
    problem, solutions have mean zero.

    Attributes:
        solver: None on the ranks that hold no part of the matrix.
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

        # For a dual basis, these are also the coefficients of the function 1.
        one = self._scatter.add(basis.integrals)
        self._spring = np.zeros(len(one))
        if domain.is_singular:
            self._spring = spring_for(upper.data[upper.indptr[:-1]] * (one > 0), self._ranks)

        with self._ranks.together():
            check_indices(basis.size, upper.nnz * (1 + ("pc_type" in options.given)))
        sizes = Sizes(basis.size, self._ranks.max(upper.nnz), len(domain.owned))
        kind = solver_for(sizes, domain.mesh.dimension, self.is_distributed, options, basis.is_dual)
        narrow = rough() if kind.needs_narrow else None
        for matrix in (upper, narrow):
            if matrix is not None:
                _add_to_diagonal(matrix, self._spring)
        comm = self._ranks.public if self.is_distributed else MPI.COMM_SELF
        self._setting = Setting(basis, comm, options, one)
        with self._alone():
            takes_part = self.is_distributed or self._ranks.rank == 0
            self.solver = kind(self._setting, upper, narrow) if takes_part else None
        self._mean_free = None
        if domain.is_singular:
            null_space = NullSpace(self._ranks, one, one)
            self._mean_free = null_space.mean_free(self._solve_pinned, self._spring)

    def solve(self, loads: Floats, roughly: bool = False) -> Floats:
        """The solutions for the coarse vectors `loads`, to a few digits if `roughly`."""
        solutions = self._solve_pinned(self._scatter.add(loads), roughly)
        return self._scatter.gather(self._mean_free(solutions) if self._mean_free else solutions)

    def upper(self) -> csr_array:
        """This rank's rows of the upper triangle."""
        upper = self.solver.upper() if self.solver else csr_array((0, self.holders.cuts[-1]))
        _add_to_diagonal(upper, -self._spring)
        return upper

    def _solve_pinned(self, loads: Floats, roughly: bool = False) -> Floats:
        with self._alone():
            if self.solver is None:
                return loads
            try:
                return self.solver.solve(loads, roughly)
            except SolverError:
                if (
                    self._options.given.keys() & {"pc_type", "ksp_type", "ksp_max_it"}
                    or self.solver.name == "factors"
                ):
                    raise
            # At high contrast the preconditioner can be too far from the matrix for CG.
            self.solver = solvers.SparseFactors(self._setting, self.solver.upper())
            return self.solver.solve(loads, roughly)

    def _alone(self) -> AbstractContextManager[None]:
        """A block in which only rank 0 may fail, unless the solver is distributed."""
        return nullcontext() if self.is_distributed else self._ranks.together()


def _add_to_diagonal(upper: csr_array, values: Floats) -> None:
    """In an upper triangle, each row begins with its diagonal entry."""
    (rows,) = np.nonzero(values)
    upper.data[upper.indptr[rows]] += values[rows]

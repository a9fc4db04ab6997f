"""Solving the coarse system, on rank 0 or distributed."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from lod_hpc.errors import SolverError
from lod_hpc.offline import coarse_solvers as solvers
from lod_hpc.offline.basis import Basis
from lod_hpc.offline.coarse_solvers import ENTRY, CoarseSolver, Setting, Sizes
from lod_hpc.offline.galerkin import check_indices
from lod_hpc.offline.plan import Plan
from lod_hpc.parallel.null_space import NullSpace, spring_for
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.support.arrays import Floats, Integers, join
from lod_hpc.support.limits import free_memory

# What CG costs, in the flops of a factorisation that take as long. A solve reads each entry of the
# matrix some 100 times, and a preconditioner's set-up visits each element.
_SOLVE_FLOPS, _SET_UP_FLOPS = 5e3, 1e7
_SMALL = 10_000  # unknowns
_FEW_RANKS, _SHARED_FLOPS = 8, 2e9
_FORESIGHT = 10  # a space that has had several solves is expected to get this many times more


def solves_directly(sizes: Sizes) -> bool:
    """Whether factors cost less than the set-up of CG and two solves with it."""
    mesh, is_adapted = sizes.plan.domain.mesh, sizes.plan.scheme.is_adapted
    set_up = _SET_UP_FLOPS + is_adapted * 5 * mesh.lattices[0].rim ** 3  # for its vertex solves
    iterating = set_up * mesh.size + 2 * _SOLVE_FLOPS * sizes.entries
    return sizes.unknowns <= _SMALL or sizes.factors[2] <= iterating


def solver_for(sizes: Sizes) -> type[CoarseSolver]:
    """The solver that is cheapest for a coarse system's first solves."""
    if "pc_type" in sizes.plan.options.given:
        return solvers.UsersSolver
    # The preconditioners need a basis that is dual to the moments. Any other has a narrow band.
    if not sizes.plan.scheme.is_dual:
        return _direct_solver(sizes)
    if sizes.is_distributed:
        return solvers.CoarseMultigrid
    if solves_directly(sizes):
        return solvers.JointlyDissected if _shares_factors(sizes) else _direct_solver(sizes)
    # In 3D even the narrow matrix has costly factors. Multigrid needs each row at its element.
    is_alone_in_3d = (sizes.plan.dimension, sizes.plan.domain.ranks.size) == (3, 1)
    return solvers.CoarseMultigrid if is_alone_in_3d else solvers.NarrowFactors


def _direct_solver(sizes: Sizes) -> type[CoarseSolver]:
    needs_petsc = sizes.is_distributed or sizes.plan.options.given
    return solvers.SparseFactors if needs_petsc else solvers.Dissected


def _shares_factors(sizes: Sizes) -> bool:
    """Whether the factors take a while, and most unknowns lie away from the ranks' borders."""
    mesh, ranks = sizes.plan.domain.mesh, sizes.plan.domain.ranks.size
    has_room = 1 < ranks <= _FEW_RANKS and mesh.size >= ranks * (2 * sizes.width) ** mesh.dimension
    return has_room and sizes.factors[2] > _SHARED_FLOPS and not sizes.plan.options.given


def check_solvers(plan: Plan) -> None:
    """Refuse options for a sequential solver that would get a distributed matrix. Collective."""
    for prefix in ["reference_"] + ["coarse_"] * (plan.coarse_solve == "distributed"):
        plan.asked.options(prefix).check(comm=plan.domain.ranks.public)


def holders_of(basis: Basis, coarse_solve: str) -> Partition:
    """Who holds which rows of the coarse matrix."""
    if coarse_solve == "distributed":
        return basis.partition
    return Partition(basis.partition.ranks, np.append(0, [basis.size] * basis.partition.ranks.size))


class CoarseSystem:
    """The Galerkin system with the rows `upper` of its upper triangle on their `holders`.

    `rough` computes the matrix of the uncorrected starts, for a solver that needs it. In a singular
    problem, solutions have mean zero. CG gives way to factors if it fails, or once they pay.

    Attributes:
        solver: None on the ranks that take no part.
    """

    def __init__(
        self, plan: Plan, basis: Basis, upper: csr_array, rough: Callable[[], csr_array]
    ) -> None:
        domain, holders, options = basis.domain, holders_of(basis, plan.coarse_solve), plan.options
        self.holders, self._ranks, self._solves = holders, domain.ranks, 0.0
        self._scatter = Scatter(holders, np.array(basis.partition.owned, np.int64))
        self.is_distributed = holders is basis.partition

        # For a dual basis, these are also the coefficients of the function 1.
        one = self._scatter.add(basis.integrals)
        self._spring = np.zeros(len(one))
        if domain.is_singular:
            diagonal = upper.data[upper.indptr[:-1]]
            if domain.mesh.size == 1:  # where the first function is the constant, without energy
                own = [e.energy[e.rim, e.rim] for e in basis.elements.values()]
                diagonal[:1] += self._ranks.max(max(own, default=0)) * basis.is_dual
            self._spring = spring_for(diagonal * (one > 0), self._ranks)

        with self._ranks.together():
            check_indices(basis.size, upper.nnz * (1 + ("pc_type" in options.given)))
        self._sizes = Sizes(plan, basis.size, self._ranks.max(upper.nnz))
        kind = solver_for(self._sizes)
        narrow = rough() if kind.needs_narrow else None
        for matrix in (upper, narrow):
            if matrix is not None:
                _add_to_diagonal(matrix, self._spring)
        self._is_joint = self.is_distributed or kind.needs_all_ranks
        comm = self._ranks.public if self._is_joint else MPI.COMM_SELF
        self._setting = Setting(
            basis, holders, comm, options, one, [] if self._is_joint else _reaching(basis)
        )
        with self._alone():
            takes_part = self._is_joint or self._ranks.rank == 0
            self.solver = kind(self._setting, upper, narrow) if takes_part else None
        self._mean_free = None
        if domain.is_singular:
            null_space = NullSpace(self._ranks, one, one)
            self._mean_free = null_space.mean_free(self._solve_pinned, self._spring)

    def solve(self, loads: Floats, roughly: bool = False) -> Floats:
        """The solutions for the coarse vectors `loads`, to a few digits if `roughly`."""
        self._solves += loads.shape[1] * (0.25 / _FORESIGHT if roughly else 1)
        with self._alone():
            if self._factors_pay():
                self._factorise()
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
                if not self._may_change():
                    raise
            self._factorise()  # at high contrast the preconditioner can be too far from the matrix
            return self.solver.solve(loads, roughly)

    def _may_change(self) -> bool:
        iterates = self.solver is not None and self.solver.name != "factors"
        return iterates and not self._setting.options.choose_method

    def _factors_pay(self) -> bool:
        """Whether the solves so far let us expect enough more, and the factors fit in memory."""
        sizes, comm = self._sizes, self._setting.comm
        if (
            not self._may_change()
            or self._solves < 2
            or sizes.plan.asked.coarse_solve == "distributed"
        ):
            return False
        if _FORESIGHT * self._solves * _SOLVE_FLOPS * sizes.entries * comm.size < sizes.factors[2]:
            return False
        # MUMPS orders the whole matrix on one rank.
        needed = _direct_solver(sizes).footprint(sizes).peak + 2 * ENTRY * sizes.entries * comm.size
        sharing = self._ranks.machine.size if self.is_distributed else 1
        return comm.allreduce(bool(sharing * needed < 0.7 * free_memory()), MPI.LAND)

    def _factorise(self) -> None:
        assert self.solver is not None
        self.solver = _direct_solver(self._sizes)(self._setting, self.solver.upper())

    def _alone(self) -> AbstractContextManager[None]:
        """A block in which only rank 0 may fail, unless all ranks take part in the solver."""
        return nullcontext() if self._is_joint else self._ranks.together()


def _reaching(basis: Basis) -> list[Integers]:
    """On rank 0, the basis functions that reach each element. Collective."""
    own = [columns[columns < basis.size].astype(np.int32) for columns in basis.blocks.columns]
    gathered = basis.domain.ranks.exchange({0: (join(own, np.int32), list(map(len, own)))})
    parts = (
        np.split(columns, np.cumsum(counts, dtype=int)) for columns, counts in gathered.values()
    )
    return [columns for part in parts for columns in part[:-1]]


def _add_to_diagonal(upper: csr_array, values: Floats) -> None:
    """In an upper triangle, each row begins with its diagonal entry."""
    (rows,) = np.nonzero(values)
    upper.data[upper.indptr[rows]] += values[rows]

"""The patch problem on the skeleton, S^patch t = rim rows of S_K v, which is positive definite."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array

from lod_hpc.algebra.dissection import Factors, Scratch
from lod_hpc.algebra.factor_solver import FactorSolver
from lod_hpc.algebra.petsc import LinearSolver, Options, sequential_matrix
from lod_hpc.correctors.clusters import ClusteredFactors, Clusters
from lod_hpc.correctors.patch import PatchProblem
from lod_hpc.geometry.patches import Layout
from lod_hpc.geometry.table import Rows
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile

_MANY_LOADS = 50  # one for so many variables


class CondensedSolver:
    """Solves by nested dissection along the coarse faces, or as the `patch_` options say."""

    def __init__(self, fixed: Rows, options: Options, profile: Profile) -> None:
        self._options, self._profile, self._scratch = options, profile, Scratch()
        self._clusters = Clusters(fixed, profile)
        self._factorised: tuple[object, ...] = ()
        self._own_solver, self._entries = FactorSolver(options.prefix), 0
        self._solver: LinearSolver | FactorSolver | None = None

    def solve(self, problem: PatchProblem) -> Floats:
        layout, start, members = problem.layout, problem.start, problem.members
        # Patches that cover the same elements, as all do in the ideal method, share their factors.
        if self._solver is None or self._factorised != (layout, *members):
            self._factorised, self._solver = (layout, *members), self._set_up(problem)
        element = members[problem.place]
        forces = element.energy[: element.rim] @ start.states.T
        if start.loads is not None:
            forces -= element.interior.condense(start.loads)[0][: element.rim]
        if start.balance is not None:
            forces -= start.balance.T
        # The last row takes the forces on the nodes that are not free.
        loads = np.zeros((layout.size + 1, forces.shape[1]))
        loads[layout.of(problem.place)] = forces
        self._profile.flops["patches"] += 2.0 * loads.shape[1] * self._entries
        # Our own factors have a place for that row.
        rows = loads if self._solver is self._own_solver else loads[:-1]
        return self._solver.solve(rows)[: layout.size].T

    def _set_up(self, problem: PatchProblem) -> LinearSolver | FactorSolver:
        layout, blocks = problem.layout, [member.energy for member in problem.members]
        if self._options.given:
            if self._solver is not None:
                self._solver.destroy()
            return LinearSolver(sequential_matrix(assemble(layout, blocks)), self._options)
        factors: Factors | ClusteredFactors | None
        if not (factors := self._clusters.factorise(problem, self._scratch)):
            # With many loads, a short forward sweep is worth somewhat dearer factors.
            has_many = _MANY_LOADS * len(problem.start.states) > layout.size
            dissection = layout.dissection(problem.place if has_many else None)
            self._profile.flops["patches"] += dissection.flops
            factors = dissection.factorise_blocks(blocks, self._scratch)
        self._entries = factors.entries
        self._own_solver.use(factors)
        return self._own_solver


def assemble(layout: Layout, blocks: Sequence[Floats]) -> csr_array:
    """S^patch as a sparse matrix."""
    rows, columns, entries = [], [], []
    for place, block in enumerate(blocks):
        (free,) = np.nonzero(layout.of(place) >= 0)
        variables = layout.of(place)[free]
        rows.append(np.repeat(variables, len(free)))
        columns.append(np.tile(variables, len(free)))
        entries.append(block[np.ix_(free, free)].ravel())
    places = (np.concatenate(rows), np.concatenate(columns))
    return coo_array((np.concatenate(entries), places), (layout.size, layout.size)).tocsr()

"""The patch problem on the skeleton, S^patch t = rim rows of S_K v, which is positive definite."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array

from lod_hpc.algebra.dissection import Scratch
from lod_hpc.algebra.factor_solver import FactorSolver
from lod_hpc.algebra.petsc import LinearSolver, Options, sequential_matrix
from lod_hpc.correctors.patch import PatchProblem
from lod_hpc.geometry.patches import Layout
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile


class CondensedSolver:
    """Solves by nested dissection along the coarse faces, or as the `patch_` options say."""

    def __init__(self, options: Options, profile: Profile) -> None:
        self._options, self._profile, self._scratch = options, profile, Scratch()
        self._factorised: tuple[object, ...] = ()
        self._solver: LinearSolver | FactorSolver | None = None

    def solve(self, problem: PatchProblem) -> Floats:
        layout, start, members = problem.layout, problem.start, problem.members
        # Patches that cover the same elements, as all do in the ideal method, share their factors.
        if self._solver is None or self._factorised != (layout, *members):
            self._factorised = (layout, *members)
            self._set_up(layout, [member.energy for member in members])
        assert self._solver is not None
        element, variables = members[problem.place], layout.of(problem.place)
        forces = start.states @ element.energy[:, : element.rim]
        if start.loads is not None:
            forces -= element.interior.condense(start.loads)[0][: element.rim].T
        if start.balance is not None:
            forces -= start.balance
        loads = np.zeros(problem.shape)
        loads[:, variables[variables >= 0]] = forces[:, variables >= 0]
        self._profile.flops["patches"] += 2.0 * len(loads) * layout.dissection.factor_size
        return self._solver.solve(loads.T).T

    def _set_up(self, layout: Layout, blocks: Sequence[Floats]) -> None:
        self._profile.flops["patches"] += layout.dissection.flops
        if self._options.given:
            if self._solver is not None:
                self._solver.destroy()
            self._solver = LinearSolver(sequential_matrix(assemble(layout, blocks)), self._options)
            return
        if not isinstance(self._solver, FactorSolver):
            self._solver = FactorSolver(self._options.prefix)
        self._solver.use(layout.size, layout.dissection.factorise_blocks(blocks, self._scratch))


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

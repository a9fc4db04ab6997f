"""PETSc's multigrid for the distributed coarse system, with no factors of the whole.

The first level relaxes each element's unknowns together. It leaves what is cheap for an element
that is cut loose but dear for the element alone: the constant, and at high contrast one function
for each good conductor. These make the second level, which has about one unknown an element and
is like a scalar diffusion problem. Exact solves on overlapping groups of elements relax it, for
the conductors that algebraic multigrid would merge wrongly, and CG with GAMG does the rest.
"""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import flatten_parameters
from scipy.linalg import cho_factor, cho_solve, eigh, qr
from scipy.sparse import csr_array

from lod_hpc.algebra.petsc import Options, has
from lod_hpc.correctors.element import Element
from lod_hpc.offline.basis import Basis
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of, ranges

_SLOW = 0.05  # a function's energy on the loose element, over that with all else held at zero
# By dimension: the most elements in a group, and the layers by which groups overlap.
_GROUPS = {1: (1024, 4), 2: (1024, 4), 3: (512, 1)}
_OPTIONS = {
    "mg_levels_2": {"ksp_type": "chebyshev", "ksp_max_it": 1, "pc_type": "mat"},
    "mg_levels_1": {
        "ksp_type": "chebyshev",
        "ksp_max_it": 1,
        "pc_asm_type": "basic",
        "pc_asm_overlap": 0,
        "sub_pc_type": "cholesky",
    },
    "mg_coarse": {
        # About three steps at low contrast. More make up for the conductors that GAMG has merged.
        "ksp_type": "cg",
        "ksp_norm_type": "natural",
        "ksp_rtol": 0.1,
        "ksp_max_it": 16,
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.005,
        "pc_gamg_aggressive_coarsening": 2,  # or the levels of this wide matrix fill in
        "mg_levels_ksp_max_it": 1,
    },
}


class Multigrid:
    """A cycle for the matrix whose rows of the upper triangle are `upper`. Collective.

    It is not linear, so it needs a flexible CG.
    """

    def __init__(self, basis: Basis, upper: csr_array) -> None:
        ranks, elements = basis.domain.ranks, basis.elements
        self._comm = ranks.public
        with ranks.together():
            blocks = _diagonal_blocks(basis, upper)
            slow = [_slow(elements[e], b) for e, b in zip(elements.owned, blocks, strict=True)]
            inverses = [np.linalg.inv(block) for block in blocks]
        firsts = offsets_of(ranks.concatenate(np.array([a.shape[1] for a in slow], np.int32)))
        self._groups = _groups(basis, firsts)
        self._inverses = self._block_diagonal(inverses, basis.partition.owned.start)
        self._inverses.setOption(PETSc.Mat.Option.SPD, True)
        self._spreading = self._block_diagonal(slow, firsts[elements.owned.start])

        # With half of its diagonal, the triangle and its transpose add up to the matrix.
        half = self._matrix(upper, upper.shape[0])
        diagonal = half.getDiagonal()
        diagonal.scale(0.5)
        half.setDiagonal(diagonal)
        product = half.ptap(self._spreading)
        self._second = product.transpose(PETSc.Mat())
        self._second.axpy(1.0, product, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self._second.setOption(PETSc.Mat.Option.SPD, True)
        for part in (half, diagonal, product):
            part.destroy()

    def start(self, matrix: PETSc.Mat, given: Options) -> None:
        """Set the cycle up, given the whole `matrix`."""
        self._cycle = cycle = PETSc.PC().create(self._comm)
        options = given.inner("multigrid_")
        cycle.setOptionsPrefix(options.prefix)
        cycle.setOperators(matrix)
        cycle.setType("mg")
        cycle.setMGLevels(3)
        size = self._second.getSizes()[0]
        same = PETSc.Mat().createConstantDiagonal((size, size), 1.0, self._comm)
        cycle.setMGInterpolation(2, self._spreading)
        cycle.setMGInterpolation(1, same)
        cycle.getMGSmoother(2).setOperators(matrix, self._inverses)
        for level in (0, 1):
            cycle.getMGSmoother(level).setOperators(self._second)
        schwarz = cycle.getMGSmoother(1).getPC()
        schwarz.setType("asm")
        schwarz.setASMLocalSubdomains(len(self._groups), self._groups)
        with options.applied(_defaults() | options.given), options.reporting():
            cycle.setFromOptions()
            cycle.setUp()
        self._result, self._load = matrix.createVecs()

    def __call__(self, load: Floats) -> Floats:
        self._load.array_w[:] = load
        self._cycle.apply(self._load, self._result)
        return self._result.array_r

    def _block_diagonal(self, blocks: list[Floats], first_column: int) -> PETSc.Mat:
        heights, widths = np.array([block.shape for block in blocks], np.int64).reshape(-1, 2).T
        lengths, ends = widths.repeat(heights), first_column + offsets_of(widths)
        rows = (join(blocks), ranges(ends[:-1].repeat(heights), lengths), offsets_of(lengths))
        return self._matrix(csr_array(rows, (len(lengths), ends[-1] + 1)), widths.sum())

    def _matrix(self, rows: csr_array, own_columns: int) -> Any:
        sizes = ((rows.shape[0], None), (own_columns, None))
        indices = (part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices))
        return PETSc.Mat().createAIJ(sizes, csr=(*indices, rows.data), comm=self._comm)


def _defaults() -> dict[str, Any]:
    """The cycle's options, for the packages that PETSc has."""
    package = "cholmod" if has("cholmod") else "mumps" if has("mumps") else "petsc"
    return flatten_parameters(_OPTIONS) | {"mg_levels_1_sub_pc_factor_mat_solver_type": package}


def _diagonal_blocks(basis: Basis, upper: csr_array) -> list[Floats]:
    """The matrix among the functions of each owned element."""
    counts = basis.elements.counts[basis.domain.partition.span]
    firsts, most = basis.firsts.repeat(counts), counts.repeat(counts)
    # Its entries come first in their rows, which may lack those that are zero.
    lengths = np.minimum(most, np.diff(upper.indptr))
    at, rows = ranges(upper.indptr[:-1], lengths), np.arange(len(lengths)).repeat(lengths)
    columns = upper.indices[at] - basis.partition.owned.start - firsts[rows]
    kept, dense = columns < most[rows], np.zeros((len(lengths), counts.max(initial=0)))
    dense[rows[kept], columns[kept]] = upper.data[at[kept]]
    blocks = (dense[first : first + n, :n] for first, n in zip(basis.firsts, counts, strict=True))
    return [block + block.T - np.diag(block.diagonal()) for block in blocks]


def _slow(element: Element, block: Floats) -> Floats:
    """The moments [moment, function] of the functions that relaxing with `block` leaves.

    Each is 1 at one rim node and 0 at the others', so they add up to the function 1, and each
    lives on one conductor.
    """
    energy, rim = element.energy, element.rim
    try:
        factors = cho_factor(energy[:rim, :rim], check_finite=False)
        rims = -cho_solve(factors, energy[:rim, rim:], check_finite=False)
        loose = energy[rim:, rim:] + energy[rim:, :rim] @ rims
        ratios, functions = eigh(loose, block, check_finite=False)
    except np.linalg.LinAlgError:  # at an extreme contrast
        ratios = np.zeros(0)
    if (count := min(int((ratios < _SLOW).sum()), rim)) < 2:
        return element.moments.sum(axis=1, keepdims=True)
    values = rims @ functions[:, :count]
    nodes = qr(values.T * np.sqrt(energy.diagonal()[:rim]), mode="r", pivoting=True)[1][:count]
    return functions[:, :count] @ np.linalg.inv(values[nodes])


def _groups(basis: Basis, firsts: Integers) -> list[PETSc.IS]:
    """The second level's unknowns in each of this rank's groups. Element K has `firsts[K]` on."""
    mesh, owned = basis.domain.mesh, np.array(basis.domain.owned, np.int64)
    (most, layers), groups = _GROUPS[mesh.dimension], []
    for run in np.array_split(owned, max(-(-len(owned) // most), 1)):
        members = np.unique(mesh.neighbourhoods(run, layers).indices)
        numbers = ranges(firsts[members], firsts[members + 1] - firsts[members])
        groups.append(PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), PETSc.COMM_SELF))
    return groups

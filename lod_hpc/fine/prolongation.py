"""Between a solver's basis and Firedrake's fine space: P itself, and users' own forms."""

from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, vstack

from lod_hpc.errors import InputError
from lod_hpc.fine.answer import Solver
from lod_hpc.fine.operator import FineOperator
from lod_hpc.geometry.cells import Cell
from lod_hpc.parallel.memory import check_more
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.grid import Grid
from lod_hpc.problem.matching import Match, home, match
from lod_hpc.problem.sources import Source
from lod_hpc.problem.taping import check_not_taped
from lod_hpc.support.arrays import Floats, Integers, join

_BYTES_PER_ENTRY = 36  # of an assembled P, with the copies on the way


def matrix(grid: Grid, solver: Solver) -> PETSc.Mat:
    """P, without its entries. Collective."""
    fine = home(grid)
    sizes = ((fine.space.dof_dset.size, fine.space.dim()), solver.sizes)
    return PETSc.Mat().createPython(sizes, _Products(grid, fine, solver), grid.ranks.public)


def assembled_matrix(grid: Grid, solver: Solver) -> PETSc.Mat:
    """P as a sparse matrix. Each node's row comes from one element around it. Collective."""
    grid = grid.opened
    fine, ranks, owned = home(grid), grid.ranks, grid.node_partition.owned
    numbers = join([grid.numbering.of(element) for element in grid.owned], np.int64)
    nodes, firsts = np.unique(numbers, return_index=True)
    is_taken = np.zeros(len(numbers), bool)
    is_taken[firsts[(nodes >= owned.start) & (nodes < owned.stop)]] = True
    taken = grid.split(is_taken)
    entries = int(np.dot(solver.row_lengths(), [here.sum() for here in taken.values()]))
    if ranks.max(entries) > np.iinfo(PETSc.IntType).max:
        raise InputError("P outgrows PETSc's integers. Use more ranks, or leave out `assembled`.")
    check_more(_BYTES_PER_ENTRY * entries, ranks)

    with ranks.together():
        blocks = [solver.rows(element)[here] for element, here in taken.items()]
        own = vstack([csr_array((0, solver.sizes[1])), *blocks], format="csr")
        del blocks
    arrays = (*(a.astype(PETSc.IntType, copy=False) for a in (own.indptr, own.indices)), own.data)
    sizes = ((len(owned), grid.numbering.size), solver.sizes)
    unsorted = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=ranks.public)
    del own, arrays
    # Firedrake has an order of its own for the nodes, and divides them differently among the ranks.
    rows = grid.split(is_taken * (owned.start + np.cumsum(is_taken) - 1))
    order = np.rint(fine.degrees_of_freedom(lambda e: rows[e] * grid.sharing(e)))
    wanted = PETSc.IS().createGeneral(order.astype(PETSc.IntType), ranks.public)
    result = unsorted.createSubMatrix(wanted)
    unsorted.destroy()
    wanted.destroy()
    return result


def own_part(vector: PETSc.Vec | ArrayLike, solver: Solver, ranks: Ranks) -> Floats:
    """This rank's part of a distributed Vec, or of a whole array. Collective."""
    own, size = solver.sizes
    if isinstance(vector, PETSc.Vec):
        if not ranks.max(vector.sizes != (own, size)):
            return vector.array_r.copy()
        vector = vector.array_r if vector.comm.size == 1 else ranks.concatenate(vector.array_r)
    whole = np.array(vector, float)
    if whole.shape != (size,):
        raise InputError(f"the space has {size} basis functions, and the vector {whole.shape}.")
    first = ranks.comm.exscan(own) or 0
    return whole[first : first + own]


def operator_of(form: ufl.BaseForm | PETSc.Mat, domain: Domain) -> FineOperator:
    """A bilinear form, or its matrix on the fine space, divided among the elements. Collective."""
    grid = domain.grid.opened
    if isinstance(form, PETSc.Mat):
        found, whole = home(grid), form
        sizes = (found.space.dof_dset.size, found.space.dim())
        if grid.ranks.max(form.sizes != (sizes, sizes)) or "aij" not in form.getType():
            raise InputError("the matrix must be an assembled one on space.function_space.")
    else:
        found, whole = _assembled(form, grid)
    # The rows and columns of this rank's elements, whoever owns them.
    numbers = np.unique(found.numbers)
    wanted = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), PETSc.COMM_SELF)
    (fetched,) = whole.createSubMatrices([wanted], [wanted])
    local = csr_array(fetched.getValuesCSR()[::-1], fetched.size)
    for part in (fetched, wanted, *([whole] if isinstance(form, ufl.Form) else [])):
        part.destroy()
    places, inside = grid.split(np.searchsorted(numbers, found.numbers)), np.full(len(numbers), -1)

    def on(element: int) -> csr_array:
        """Each entry goes in equal shares to the elements that have both of its nodes."""
        nodes, lattice = places[element], grid.mesh.lattice(element)
        rows = local[nodes]
        inside[nodes] = np.arange(len(nodes))
        columns = inside[rows.indices]
        inside[nodes] = -1
        # Only rim nodes have neighbours outside the element, or share an entry with it.
        rim = slice(rows.indptr[lattice.rim])
        entity = np.repeat(np.arange(len(lattice.entity_sizes)), lattice.entity_sizes)
        of_row = np.repeat(entity[: lattice.rim], np.diff(rows.indptr[: lattice.rim + 1]))
        holder = _least_holder(lattice.cell)[of_row, entity[columns[rim]]]
        rows.data[rim] *= (columns[rim] >= 0) / grid.mesh.valence[grid.mesh.entities[element]][
            holder
        ]
        return csr_array((rows.data, columns.clip(0), rows.indptr), (len(nodes), len(nodes)))

    return FineOperator(domain, on, is_symmetric=not grid.ranks.max(_is_skew(local)))


def _assembled(form: ufl.BaseForm, grid: Grid) -> tuple[Match, PETSc.Mat]:
    spaces = [argument.function_space() for argument in form.arguments()]
    found = match(grid, spaces[0].mesh())
    if not found or any(space != found.space for space in spaces):
        raise InputError("the form's test and trial functions must be of space.function_space.")
    if isinstance(form, ufl.Form) and any(
        "interior" in i.integral_type() for i in form.integrals()
    ):
        raise InputError("the form has an integral over interior facets. Use dx and ds only.")
    check_not_taped(getattr(form, "a", form), "form")
    return found, fd.assemble(form, mat_type="aij").petscmat


def _is_skew(matrix: csr_array) -> bool:
    """Each entry is judged by the smaller of its two rows, so that no penalty can hide it."""
    skew = (matrix - matrix.T).tocoo()
    if not skew.nnz:
        return False
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    return bool((abs(skew.data) > 1e-14 * np.minimum(sizes[skew.row], sizes[skew.col])).any())


@cache
def _least_holder(cell: Cell) -> Integers:
    """For two entities of a cell, the least entity that holds both. They ascend in size."""
    corners = np.array([sum(1 << corner for corner in entity) for entity in cell.entities])
    return ((corners[:, None] | corners)[:, :, None] & ~corners == 0).argmax(axis=2)


@dataclass
class _Products:
    """The methods that petsc4py calls."""

    grid: Grid
    fine: Match
    solver: Solver

    def mult(self, _: PETSc.Mat, coarse: PETSc.Vec, nodal: PETSc.Vec) -> None:
        nodal.array_w[:] = self.fine.degrees_of_freedom(self.solver.expand(coarse.array_r))

    def multTranspose(self, _: PETSc.Mat, nodal: PETSc.Vec, coarse: PETSc.Vec) -> None:
        coarse.array_w[:] = self.solver.restrict(Source(self.grid, self.fine.loads(nodal.array_r)))

"""How large a program's matrices and functions will be, and whether they fit. All collective."""

from collections.abc import Callable
from typing import NamedTuple

from lod_hpc.fine.solver import fine_bytes
from lod_hpc.offline.galerkin import check_indices
from lod_hpc.parallel.memory import Footprint, check_more
from lod_hpc.space import MultiscaleSpace

_ENTRY = 12  # bytes of an entry of a sparse matrix


class MatrixSize(NamedTuple):
    """The `rows` and `entries` of a whole Galerkin matrix, and the bytes of its Cholesky factor."""

    rows: float
    entries: float
    factor_bytes: float

    @property
    def bytes(self) -> float:
        """Those of the matrix itself."""
        return _ENTRY * self.entries

    def check(self, ranks: int) -> None:
        """Refuse a matrix that PETSc's integers cannot index on so many `ranks`."""
        check_indices(self.rows, self.entries / ranks)


def matrix_size(space: MultiscaleSpace, rows: float | None = None) -> MatrixSize:
    """That of `space.assemble(form)`, or what it would be with so many basis functions."""
    domain, rows = space.plan.domain, rows or space.coarse_dofs
    if not space.is_multiscale:
        factor = fine_bytes(domain, is_factorised=True) * domain.ranks.size
        return MatrixSize(rows, 3**domain.mesh.dimension * rows, factor)
    # Two basis functions meet if their elements are near enough.
    reach = 2 * space.plan.layers + space.plan.scheme.is_adapted + 1
    entries = float((rows / domain.mesh.size) ** 2 * domain.mesh.patch_sizes(reach).sum())
    return MatrixSize(rows, entries, 8 * min(rows**2 / 2, 6 * entries))


def function_bytes(space: MultiscaleSpace, count: float, written: bool = True) -> float:
    """This rank's bytes for so many fine functions. Rank 0 gathers those that are `written`."""
    gathered = (count + 3) * space.fine_dofs * (written and space.comm.rank == 0)
    return 8.0 * (count * space.plan.domain.grid.offsets[-1] + gathered)


def build_within_memory(space: MultiscaleSpace, more: Callable[[], Footprint]) -> None:
    """Build the space, or raise `TooLarge` if it will not fit together with `more()`.

    `more` is asked again after the build, when the number of basis functions is known.
    """
    if not space.is_built and space.is_multiscale:
        (space.footprint() + more()).check(space.ranks)
        space.build()
    check_more(more().peak, space.ranks)

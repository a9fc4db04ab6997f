"""The lowest eigenpairs of a pencil. Both ways invert K, which keeps the digits of low values.

LAPACK gets dense matrices on rank 0. ARPACK holds only its vectors there, and has all ranks
multiply and solve.
"""

from collections.abc import Callable, Sequence

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import eigh
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from lod_hpc.applications.pencil import Pencil
from lod_hpc.errors import SolverError
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import Ranks

_LARGEST_DENSE = 1500
_Pairs = tuple[Floats, Floats]


def solver_bytes(size: float, count: int) -> float:
    """What rank 0 needs for `count` eigenpairs of a pencil of this `size`."""
    return 8 * size * (3 * size if _is_dense(size, count) else 5 * count + 40)


def lowest(pencil: Pencil, count: int, shift: float) -> _Pairs:
    """The values, and this rank's rows of their vectors. K + `shift` M must be definite."""
    ranks = pencil.ranks
    cuts = np.cumsum(ranks.concatenate(np.array([pencil.own])))[:-1]
    if 4 * count > pencil.size or (_is_dense(pencil.size, count) and not pencil.options.given):
        found = _by_lapack(pencil, count, shift)
    else:
        found = _by_arpack(pencil, count, shift, cuts)
    values, vectors = found or (None, None)
    parts = None if vectors is None else np.split(vectors, cuts)
    return ranks.comm.bcast(values), np.array(ranks.comm.scatter(parts))


def _is_dense(size: float, count: int) -> bool:
    return 4 * count > size or size <= _LARGEST_DENSE * min(max(count / 50, 1), 3)


def _by_lapack(pencil: Pencil, count: int, shift: float) -> _Pairs | None:
    stiffness, mass = (_on_root(matrix, pencil.ranks) for matrix in (pencil.K, pencil.M))
    with pencil.ranks.together():
        if pencil.ranks.rank:
            return None
        stiffness += shift * mass
        top = (pencil.size - count, pencil.size - 1)
        inverses, vectors = eigh(
            mass.T, stiffness.T, subset_by_index=top, overwrite_a=True, overwrite_b=True
        )
        return 1 / inverses[::-1] - shift, (vectors / np.sqrt(inverses))[:, ::-1]


def _on_root(matrix: PETSc.Mat, ranks: Ranks) -> Floats:
    """Each rank makes its own rows dense, so that no index counts the entries of all."""
    rows = csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1])).toarray()
    return rows if ranks.size == 1 else np.vstack([*ranks.exchange({0: rows}).values()] or [[]])


def _by_arpack(pencil: Pencil, count: int, shift: float, cuts: np.ndarray) -> _Pairs | None:
    comm, size = pencil.ranks.comm, pencil.size
    # ARPACK's test of convergence is absolute for tiny numbers, so take the units out.
    unit = pencil.K.norm() / pencil.M.norm()
    tasks: Sequence[Callable[[Floats], Floats]] = (
        lambda vector: pencil.times(pencil.M, vector),
        lambda load: unit * pencil.solve(shift, load),
    )
    pencil.solve(shift, np.zeros(pencil.own))  # so that a failure to factorise is everybody's

    def operator(task: int) -> LinearOperator:
        def apply(whole: Floats) -> Floats:
            _, own = comm.scatter([(task, part) for part in np.split(whole.ravel(), cuts)])
            return np.concatenate(comm.gather(tasks[task](own)) or [])

        return LinearOperator((size, size), apply, dtype=float)

    found, failure = None, None
    if comm.rank:
        while order := comm.scatter(None):
            comm.gather(tasks[order[0]](order[1]))
    else:
        start = np.random.default_rng(0).standard_normal(size)
        mass, inverse = operator(0), operator(1)
        try:
            # A few more than asked, so that no copy of a multiple eigenvalue is missed at the end.
            wanted = min(count + 3, size - 1)
            values, vectors = eigsh(inverse, wanted, mass, 0, OPinv=inverse, v0=start, tol=1e-11)
            first = np.argsort(values)[:count]
            found = unit * values[first] - shift, vectors[:, first]
        except ArpackError as error:
            failure = str(error)
        comm.scatter([None] * comm.size)
    if failure := comm.bcast(failure):
        raise SolverError(f"the eigensolver did not converge: {failure}. Ask for fewer.")
    return found

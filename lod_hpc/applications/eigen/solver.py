"""The lowest eigenpairs of a pencil. Both ways invert K, which keeps the digits of low values.

LAPACK gets dense matrices on rank 0. ARPACK holds only its vectors there, and has all ranks
multiply and solve.

Lanczos' method starts from one vector, so it finds further copies of a multiple eigenvalue only by
round-off. It is therefore started again, orthogonal to what it has found, until nothing is lower.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import eigh
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from lod_hpc.applications.pencil import Pencil
from lod_hpc.errors import InputError, SolverError
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import Footprint, Ranks

_LARGEST_DENSE = 1500
_TOLERANCE, _SEARCH_TOLERANCE = 1e-11, 1e-5
_Product = Callable[[Floats], Floats]
_Pairs = tuple[Floats, Floats]


def solver_footprint(size: float, count: int, ranks: Ranks) -> Footprint:
    """This rank's memory for `count` eigenpairs of a pencil of this `size`."""
    if not _is_dense(size, count) and size * max(2 * count + 1, 20) >= 2**31:
        raise InputError(
            f"{count} modes of {size:,.0f} unknowns outgrow the 32-bit indices of ARPACK. Ask for "
            "fewer eigenvalues, or use a multiscale space with fewer unknowns."
        )
    on_root = 8 * size * (3 * size if _is_dense(size, count) else 6 * count + 40)
    return Footprint({"the eigensolver": on_root * (ranks.rank == 0)})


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
    comm = pencil.ranks.comm
    # ARPACK's test of convergence is absolute for tiny numbers, so take the units out.
    unit = pencil.K.norm() / pencil.M.norm()
    tasks: Sequence[_Product] = (
        lambda vector: pencil.times(pencil.M, vector),
        lambda load: unit * pencil.solve(shift, load),
    )
    pencil.solve(shift, np.zeros(pencil.own))  # so that a failure to factorise is everybody's

    def on_all_ranks(task: int, whole: Floats) -> Floats:
        _, own = comm.scatter([(task, part) for part in np.split(whole.ravel(), cuts)])
        return np.concatenate(comm.gather(tasks[task](own)) or [])

    found, failure = None, None
    if comm.rank:
        while order := comm.scatter(None):
            comm.gather(tasks[order[0]](order[1]))
    else:
        try:
            mass, inverse = partial(on_all_ranks, 0), partial(on_all_ranks, 1)
            values, vectors = _verified(mass, inverse, pencil.size, count)
            found = unit * values - shift, vectors
        except ArpackError as error:
            failure = str(error)
        comm.scatter([None] * comm.size)
    if failure := comm.bcast(failure):
        raise SolverError(f"the eigensolver did not converge: {failure}. Ask for fewer.")
    return found


def _verified(mass: _Product, inverse: _Product, size: int, count: int) -> _Pairs:
    """The `count` lowest pairs, with every copy of a multiple eigenvalue."""
    random, values, vectors = np.random.default_rng(0), np.empty(0), np.empty((size, 0))

    def deflated(load: Floats) -> Floats:
        """K⁻¹ without the terms u uᵀ/λ of the pairs that are known."""
        return inverse(load) - vectors @ (load @ vectors / values)

    def search(wanted: int, tolerance: float) -> _Pairs:
        M, solve = (LinearOperator((size, size), f, dtype=float) for f in (mass, deflated))
        start = random.standard_normal(size)
        return eigsh(solve, wanted, M, 0, OPinv=solve, v0=start, tol=tolerance)

    wanted = count
    while wanted:
        more = search(wanted, _TOLERANCE)
        values, vectors = np.append(values, more[0]), np.hstack([vectors, more[1]])
        first = np.argsort(values)[:count]
        values, vectors = values[first], vectors[:, first]
        is_missing = 0 < search(1, _SEARCH_TOLERANCE)[0][0] < (1 - 1e-9) * values[-1]
        wanted = min(count, 4) * is_missing
    return values, vectors

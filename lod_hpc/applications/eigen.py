"""The lowest eigenpairs of −div(A∇u) = λu, by LAPACK or ARPACK on rank 0."""

import time
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import eigh
from scipy.sparse import csr_array, vstack
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from lod_hpc.algebra.petsc import LinearSolver, Options, sequential_matrix
from lod_hpc.errors import InputError, SolverError
from lod_hpc.fields.tensors import as_matrices
from lod_hpc.fine.function import FineFunction
from lod_hpc.problem.domain import Domain
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats

_LARGEST_DENSE = 1500


@dataclass(frozen=True)
class Eigenpairs:
    """Ascending eigenvalues, and their modes of unit L² norm."""

    values: Floats
    modes: tuple[FineFunction, ...]
    space: MultiscaleSpace

    def __repr__(self) -> str:
        return f"Eigenpairs(values={np.array2string(self.values, precision=6, threshold=8)})"

    def reference(self) -> Floats:
        """The same eigenvalues on the fine mesh."""
        fine = self.space.vary(method="fine")
        values = eigenpairs(fine, len(self.values)).values
        self.space.seconds["reference"] += fine.seconds["assemble"] + fine.seconds["online"]
        return values


def eigenpairs(space: MultiscaleSpace, count: int) -> Eigenpairs:
    """The `count` lowest eigenpairs in the space, with u = 0 on its Dirichlet sides."""
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"count must be a whole number from 1 on, not {count!r}.")
    if space.method == "adapted":
        space.build()  # which settles how many basis functions there are
    if count > space.coarse_dofs:
        raise InputError(
            f"the space has {space.coarse_dofs} basis functions, so no {count} eigenvalues. "
            "Ask for fewer, or use more coarse elements or a higher degree."
        )
    domain, forms = space.plan.domain, space.operators
    stiffness, mass = (
        _on_root(space.assemble(form), domain) for form in (forms.stiffness(), forms.mass())
    )
    options = space.plan.asked.options("reference_" if space.method == "fine" else "coarse_")
    shift, found, start = _shift(domain), None, time.perf_counter()
    with domain.ranks.together():
        if domain.ranks.rank == 0:
            found = _lowest(stiffness, mass, count, shift, options)
    values, vectors = domain.ranks.comm.bcast(found)
    # A sign that is the same on any number of ranks, and positive for the first mode.
    probe = space.assemble("1 + 0.3*cos(7*x)").array_r
    vectors *= np.where(domain.ranks.concatenate(probe) @ vectors < 0, -1, 1)
    modes = tuple(space.expand(vector) for vector in vectors.T)
    for index, mode in enumerate(modes):
        mode.name = f"mode_{index + 1}"
    space.seconds["online"] += time.perf_counter() - start
    return Eigenpairs(values, modes, space)


def _on_root(matrix: PETSc.Mat, domain: Domain) -> csr_array:
    rows = csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))
    matrix.destroy()
    return csr_array(vstack(list(domain.ranks.exchange({0: rows}).values()) or [rows]))


def _shift(domain: Domain) -> float:
    """Without a Dirichlet side the first eigenvalue is zero. This is about the second's least."""
    if domain.boundary.sides:
        return 0.0
    matrices = (as_matrices(a, domain.mesh.dimension) for a in domain.coefficients.values())
    least = min((np.diagonal(a, axis1=1, axis2=2).min() for a in matrices), default=np.inf)
    return float(-domain.ranks.max(-least) / np.ptp(domain.mesh.bounds, axis=0).max() ** 2)


def _lowest(
    stiffness: csr_array, mass: csr_array, count: int, shift: float, options: Options
) -> tuple[Floats, Floats]:
    """Both ways invert the stiffness, which keeps the digits of the lowest eigenvalues."""
    size = stiffness.shape[0]
    shifted = stiffness + shift * mass
    if 4 * count > size or (size <= _LARGEST_DENSE and not options.given):
        inverses, vectors = eigh(
            mass.toarray(), shifted.toarray(), subset_by_index=(size - count, size - 1)
        )
        return 1 / inverses[::-1] - shift, (vectors / np.sqrt(inverses))[:, ::-1].copy()
    # ARPACK's test of convergence is absolute for tiny numbers, so take the units out.
    unit = shifted.diagonal().sum() / mass.diagonal().sum()
    solver = LinearSolver(sequential_matrix(shifted / unit), options)
    inverse = LinearOperator(
        (size, size), lambda load: solver.solve(load.reshape(-1, 1)), dtype=float
    )
    start = np.random.default_rng(0).standard_normal(size)
    try:
        # A few more than asked, so that no copy of a multiple eigenvalue is missed at the end.
        values, vectors = eigsh(
            shifted, min(count + 3, size - 1), mass, sigma=0, OPinv=inverse, v0=start, tol=1e-11
        )
    except ArpackError as error:
        raise SolverError(f"the eigensolver did not converge: {error}. Ask for fewer.") from error
    finally:
        solver.destroy()
    order = np.argsort(values)[:count]
    return unit * values[order] - shift, vectors[:, order]

"""The lowest eigenpairs of −div(A∇u) = λu, by LAPACK or ARPACK on rank 0."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array, triu, vstack
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from lod_hpc.algebra.petsc import LinearSolver, Options, sequential_matrix
from lod_hpc.errors import InputError, SolverError
from lod_hpc.fields.tensors import as_matrices
from lod_hpc.fine.function import FineFunction
from lod_hpc.fine.solver import FineSystem
from lod_hpc.offline import memory
from lod_hpc.offline.galerkin import galerkin_matrix, move_rows
from lod_hpc.offline.system import holders_of
from lod_hpc.online.operators import combination
from lod_hpc.parallel.scatter import Scatter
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

    def reference(self) -> Floats:
        """The same eigenvalues on the fine mesh, by shift-and-invert on rank 0."""
        domain, count = self.space._domain, len(self.values)
        ranks, values = domain.ranks, None
        with self.space._profile.phase("reference"):
            needed = ranks.size * memory.reference_bytes(domain) + 32 * count * self.space.fine_dofs
            memory.check_more(needed * (ranks.rank == 0), ranks)
            system, parts = FineSystem(domain), []
            for form, diagonal in (
                (domain.stiffness, 1),
                (lambda e: domain.space(e).mass.tocoo(), 0),
            ):
                matrix = system.assemble(form, system.fixed, diagonal)
                rows = csr_array(
                    matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1])
                )
                parts.append(list(ranks.exchange({0: rows}).values()))
                matrix.destroy()
            shift, options = _shift(domain), self.space._settings.options("reference_")
            with ranks.together():
                if ranks.rank == 0:
                    stiffness, mass = (csr_array(vstack(rows)) for rows in parts)
                    free = mass.diagonal() > 0
                    values = _lowest(
                        stiffness[free][:, free], mass[free][:, free], count, shift, options
                    )[0]
        return ranks.comm.bcast(values)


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
    offline, domain = space._offline, space._domain
    basis, ranks, root = offline.basis, domain.ranks, holders_of(offline.basis, distributed=False)

    def condensed_mass(element: int) -> Floats:
        extension = offline.elements[element].interior.extend(
            np.eye(len(offline.elements[element].energy))
        )
        return extension.T @ (domain.space(element).mass @ extension)

    with offline.profile.phase("online"):
        mass = galerkin_matrix(basis, root, offline.profile, condensed_mass)
        stiffness = move_rows(
            np.array(offline.system.holders.owned, int), offline.system.upper(), root
        )
        values, vectors, shift = None, np.empty((0, count)), _shift(domain)
        with ranks.together():
            if ranks.rank == 0:
                matrices = [csr_array(upper + triu(upper, 1).T) for upper in (stiffness, mass)]
                options = offline.settings.options("coarse_")
                values, vectors = _lowest(matrices[0], matrices[1], count, shift, options)
                # A sign that is the same on any number of ranks, and positive for the first mode.
                probe = 1 + 0.3 * np.cos(np.arange(domain.mesh.size) ** 2.0)
                vectors *= np.where(probe @ vectors[offline.elements.first_columns[:-1]] < 0, -1, 1)
        own = Scatter(root, np.array(basis.partition.owned, np.int64)).gather(vectors)
        modes = [combination(offline, own[:, k], f"mode_{k + 1}") for k in range(count)]
    return Eigenpairs(ranks.comm.bcast(values), tuple(modes), space)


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

"""Factors of the complex symmetric Galerkin matrix K − ω²M − iωB, for one frequency after another.

A small matrix is nearly full. Each rank then factorises whole copies for its own frequencies with
LAPACK. Otherwise all ranks factorise together with MUMPS, on a real matrix of twice the size.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import get_lapack_funcs, lu_solve
from scipy.sparse import csr_array, kron, triu, vstack

from lod_hpc.algebra.petsc import LinearSolver, Options
from lod_hpc.errors import SolverError
from lod_hpc.parallel.partition import Partition
from lod_hpc.support.arrays import Complexes, Floats, Integers
from lod_hpc.toolkit.harmonic.columns import by_parts

_LARGEST_DENSE, _ALWAYS_DENSE, _FULL = 9000, 300, 0.1
_KEPT_BYTES, _MOST_KEPT = (
    300e6,
    8,
)  # of dense factors on a rank, which lets estimates work in batches
_MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}
_INVERSE_ITERATIONS = 5


class Factors(ABC):
    """Holds those of up to `capacity` frequencies. All methods are collective.

    Vectors are this rank's rows [row, column]. `which` has the frequency's index for each column.
    """

    capacity = 1

    def __init__(self, triangles: Sequence[csr_array], partition: Partition) -> None:
        self._partition, self._ranks, self._mass = partition, partition.ranks, triangles[1]
        self._stiffness = triangles[0]
        self._is_damped = bool(self._ranks.max(triangles[2].count_nonzero()))
        self.frequencies: Floats = np.empty(0)

    @abstractmethod
    def factorise(self, frequencies: Floats) -> None:
        """Replace the factors by those of these frequencies, of which there may be none."""

    @abstractmethod
    def solve(self, loads: Complexes, which: Integers) -> Complexes:
        """Z⁻¹ `loads`."""

    def nearest_eigenvalues(self) -> Floats:
        """Without damping, about the λ of Kx = λMx next to each ω², by inverse iteration."""
        which, rows = np.arange(len(self.frequencies)), np.array(self._partition.owned)
        start = np.cos(rows**2.0) * np.sqrt(abs(self._diagonal(self._mass)))
        loads = start[:, None].repeat(len(which), axis=1)
        for _ in range(_INVERSE_ITERATIONS):
            vectors = self.solve(loads + 0j, which).real
            before, loads = loads, self._times_mass(vectors)
            squares, overlaps = self._ranks.sum(
                [(vectors * f).sum(axis=0) for f in (loads, before)]
            )
            loads /= np.sqrt(squares)
        return self.frequencies**2 + np.copysign(squares**-0.5, overlaps)

    def squares(self, vectors: Complexes, frequency: float) -> Floats:
        """x̄ᵀ(K + ω²M)x for each column x."""
        upper = self._stiffness + frequency**2 * self._mass
        images = 2 * by_parts(upper.__matmul__, self._ranks.concatenate(vectors))
        images -= self._diagonal(upper)[:, None] * vectors
        return self._ranks.sum((vectors.conj() * images).real.sum(axis=0)).clip(0)

    def _times_mass(self, vectors: Floats) -> Floats:
        upper, span = self._mass, self._partition.span
        products = (
            upper @ self._ranks.concatenate(vectors) + self._ranks.sum(upper.T @ vectors)[span]
        )
        return products - self._diagonal(upper)[:, None] * vectors

    def _diagonal(self, rows: csr_array) -> Floats:
        return rows.diagonal(self._partition.owned.start)


class DenseFactors(Factors):
    """The frequency k belongs to the rank k modulo their number."""

    def __init__(self, triangles: Sequence[csr_array], partition: Partition) -> None:
        super().__init__(triangles, partition)
        self._whole = [vstack(self._ranks.allgather(rows), format="csr") for rows in triangles]
        self.capacity = self._ranks.size * _kept(partition.cuts[-1])
        self._factors: dict[int, tuple[Floats, tuple[Complexes, Integers]]] = {}

    def factorise(self, frequencies: Floats) -> None:
        self.frequencies, self._factors = frequencies, {}
        with self._ranks.together():
            for index in range(self._ranks.rank, len(frequencies), self._ranks.size):
                self._factors[index] = self._factorised(frequencies[index])

    def solve(self, loads: Complexes, which: Integers) -> Complexes:
        loads = self._ranks.concatenate(loads)
        solutions = np.zeros(loads.shape, complex)
        with self._ranks.together():
            for index in self._factors.keys() & set(which.tolist()):
                scale, factors = self._factors[index]

                def solved(given: Floats, factors: object = factors) -> Floats:
                    return lu_solve(factors, given, check_finite=False)

                scaled = scale * loads[:, which == index]
                found = solved(scaled) if self._is_damped else by_parts(solved, scaled)
                solutions[:, which == index] = scale * found
        return by_parts(self._ranks.sum, solutions)[self._partition.span]

    def _factorised(self, frequency: float) -> tuple[Floats, tuple[Complexes, Integers]]:
        """Scaled to a unit diagonal of K + ω²M, without which pivoting would follow the units."""
        stiffness, mass, damping = self._whole
        scale = (stiffness.diagonal() + frequency**2 * mass.diagonal())[:, None] ** -0.5
        upper = stiffness - frequency**2 * mass
        upper = upper - 1j * frequency * damping if self._is_damped else upper
        upper.data *= scale[upper.indices, 0] * scale[:, 0].repeat(np.diff(upper.indptr))
        matrix = (upper + upper.T).toarray()
        np.fill_diagonal(matrix, upper.diagonal())
        *factors, failed = get_lapack_funcs("getrf", (matrix,))(matrix.T, overwrite_a=True)
        if failed:
            raise SolverError(
                f"ω = {frequency:.10g} is a resonance, so no solution exists. Move it."
            )
        return scale, (factors[0], factors[1])


class SparseFactors(Factors):
    """With R = K − ω²M, (R − iωB)(x + iy) = f + ig is [R, ωB; ωB, −R] (x, y) = (f, −g)."""

    def __init__(
        self, triangles: Sequence[csr_array], partition: Partition, options: Options
    ) -> None:
        super().__init__(triangles, partition)
        self._triangles, self._options = triangles, options
        self._solver: LinearSolver | None = None

    def factorise(self, frequencies: Floats) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self.frequencies, self._solver = frequencies, None
        if len(frequencies):
            matrix = self._real_form(*frequencies)
            self._solver = LinearSolver(matrix, self._options, _MUMPS, definite=False)

    def solve(self, loads: Complexes, which: Integers) -> Complexes:
        assert self._solver is not None
        if not self._is_damped:
            return by_parts(self._solver.solve, loads)
        pairs = np.stack([loads.real, -loads.imag], axis=1).reshape(-1, loads.shape[1])
        pairs = self._solver.solve(pairs)
        return pairs[::2] + 1j * pairs[1::2]

    def _real_form(self, frequency: float) -> PETSc.Mat:
        stiffness, mass, damping = self._triangles
        upper = stiffness - frequency**2 * mass
        if self._is_damped:
            terms = (upper, [[1, 0], [0, -1]]), (damping, [[0, frequency], [frequency, 0]])
            both = sum(kron(rows, csr_array(pattern), format="csr") for rows, pattern in terms)
            upper = csr_array(triu(both, 2 * self._partition.owned.start))
        upper.sort_indices()
        indices = [part.astype(PETSc.IntType) for part in (upper.indptr, upper.indices)]
        sizes, comm = (upper.shape, upper.shape), self._ranks.public
        matrix = PETSc.Mat().createSBAIJ(sizes, 1, csr=(*indices, upper.data), comm=comm)
        if self._options.given:
            matrix.convert("aij")  # which all solvers take
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix


def factors_for(triangles: Sequence[csr_array], partition: Partition, options: Options) -> Factors:
    """The kind that suits these matrices. Collective."""
    entries = 2 * partition.ranks.sum(triangles[0].nnz)
    if is_dense(partition.cuts[-1], entries) and not options.given:
        return DenseFactors(triangles, partition)
    return SparseFactors(triangles, partition, options)


def is_dense(size: float, entries: float) -> bool:
    """Whether a matrix is best factorised as a full one."""
    return size <= _ALWAYS_DENSE or (size <= _LARGEST_DENSE and entries > _FULL * float(size) ** 2)


def dense_bytes(size: float, frequencies: int) -> float:
    """The full factors on a rank that has so many frequencies."""
    return 16.0 * size**2 * min(_kept(size), frequencies)


def _kept(size: float) -> int:
    return int(np.clip(_KEPT_BYTES / (16.0 * max(size, 1) ** 2), 1, _MOST_KEPT))

"""The stiffness and the mass of a space: what spectra and time stepping both work with."""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from types import TracebackType

import numpy as np
from firedrake.petsc import PETSc

from lod_hpc.errors import LodWarning
from lod_hpc.solution import Solution
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import (
    Data,
    FineFunction,
    Footprint,
    LinearSolver,
    Medium,
    Source,
    SourceData,
    build_within_memory,
    lumped,
    matrix_size,
    on_medium,
)

_CORRECTION_TOLERANCE = 0.05
_MATRICES = 6  # K, M, their triangles, and the copies that are assembled or factorised
# The fine mass matrix is nearly its diagonal, so that factors would be wasted on it.
_FINE_MASS = {"pc_type": "jacobi", "ksp_rtol": 1e-14}


class FineForms:
    """The `stiffness` and the `mass` on a space's fine mesh. All methods are collective."""

    def __init__(self, space: MultiscaleSpace, density: Data, is_lumped: bool = False) -> None:
        self.space, self.ranks, self.is_lumped = space, space.ranks, is_lumped
        self.stiffness, self.mass = space.operators.stiffness(), space.operators.mass(density)
        self.mass = lumped(self.mass) if is_lumped else self.mass

    def correction(self, residual: Source) -> Solution:
        """A⁻¹ `residual` on the fine mesh, to a few per cent. Its energy is r·A⁻¹r."""
        load = on_medium(self.space, self.balanced(residual))
        return self.space.solve(load, correct_source=False).improved(_CORRECTION_TOLERANCE)

    def balanced(self, source: Source, beside: float = 0.0) -> Source:
        """The source less what would fill a domain from which nothing escapes.

        `beside` is the inflow of wells and sides that will act together with it.
        """
        if not self.space.is_singular:
            return source
        total, before = self.ranks.sum(source.integrals())
        source -= (total + beside) / self.capacity * self._uniform
        total, after = self.ranks.sum(source.integrals())
        if after < 1e-13 * before and not beside:
            return 0.0 * source
        return source - (total + beside) / self.capacity * self._uniform  # round-off

    def without_mean(self, function: FineFunction) -> FineFunction:
        """Where constants have no energy, the function less the constant that has the same ∫ρu."""
        if not self.space.is_singular:
            return function
        mean = self.total(self.mass @ function) / self.capacity
        return function - mean * self.space.interpolate(1.0)

    def total(self, source: Source) -> float:
        """The integral of a source."""
        return float(self.ranks.sum(source.integrals()[0]))

    def products(self, source: Source, functions: Sequence[FineFunction]) -> Floats:
        """(f, v) for the source f and each of the functions v."""
        loads = source.loads.items()
        return self.ranks.sum([sum(load @ v.on(e) for e, load in loads) for v in functions])

    @cached_property
    def capacity(self) -> float:
        """∫ρ."""
        return self.total(self._uniform)

    @cached_property
    def _uniform(self) -> Source:
        return self.mass @ self.space.interpolate(1.0)


class Pencil(FineForms):
    """K = PᵀAP and M = PᵀρP, distributed. A vector is this rank's part of it, as an array.

    There are `size` basis functions, `own` of them here. Leaving a `with` block frees the matrices.
    """

    def __init__(self, space: MultiscaleSpace, density: Data, is_lumped: bool = False) -> None:
        super().__init__(space, density, is_lumped)
        self.is_fine, self.options = not space.is_multiscale, space.plan.options
        with quietly():  # about the trace of mass that a `Medium` leaves where nothing conducts
            self.K, self.M = space.assemble(self.stiffness), space.assemble(self.mass)
        self.own, self.size = self.K.sizes[0]
        self._given, self._product = self.K.createVecs()
        self._solver: tuple[float, LinearSolver] | None = None
        self._triangles: dict[int, PETSc.Mat] = {}
        self._mass_solver: LinearSolver | None = None

    def __enter__(self) -> "Pencil":
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        if kind is None or self.ranks.size == 1:  # as an error may be this rank's alone
            made = [self._mass_solver, self._solver and self._solver[1], *self._triangles.values()]
            for part in filter(None, [*made, self.K, self.M, self._given, self._product]):
                part.destroy()

    def times(self, matrix: PETSc.Mat, vector: Floats) -> Floats:
        """K or M times a vector. Reading the matrix is what takes time, so half of it is used."""
        if matrix.handle not in self._triangles:
            self._triangles[matrix.handle] = matrix.convert("sbaij", PETSc.Mat())
        self._given.array_w[:] = vector
        self._triangles[matrix.handle].mult(self._given, self._product)
        return self._product.array_r.copy()

    def solve(self, shift: float, load: Floats) -> Floats:
        """(K + `shift` M)⁻¹ `load`. The factors are kept until the shift changes."""
        if self._solver is None or abs(self._solver[0] - shift) > 1e-10 * abs(shift):
            if self._solver is not None:
                self._solver[1].destroy()
            matrix = self.K.copy()
            matrix.axpy(shift, self.M, PETSc.Mat.Structure.UNKNOWN)
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._solver = shift, LinearSolver(matrix, self.options)
        return self._solver[1].solve(load[:, None])[:, 0]

    def solve_mass(self, load: Floats) -> Floats:
        """M⁻¹ `load`."""
        if self._mass_solver is None:
            matrix = self.M.copy()
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            defaults = _FINE_MASS if self.is_fine else {}
            self._mass_solver = LinearSolver(matrix, self.options, defaults)
        return self._mass_solver.solve(load[:, None])[:, 0]

    def restrict(self, source: SourceData) -> Floats:
        """Pᵀb."""
        with quietly():
            vector = self.space.assemble(source)
        own = vector.array_r.copy()
        vector.destroy()
        return own

    def expand(self, vector: Floats) -> FineFunction:
        """Px."""
        self._given.array_w[:] = vector
        return self.space.expand(self._given)

    def project(self, function: FineFunction) -> Floats:
        """The vector of the function's best approximation in the norm of the mass."""
        return self.solve_mass(self.restrict(self.mass @ function))

    def dot(self, first: Floats, second: Floats) -> Floats:
        """The product of two vectors, or of a vector with columns."""
        return self.ranks.sum(np.dot(first, second))


def pencil_footprint(space: MultiscaleSpace, medium: Medium) -> Footprint:
    """This rank's memory for a `Pencil` with the factors that it makes. Collective."""
    size, ranks = matrix_size(space, medium.unknowns(space)), space.comm.size
    size.check(ranks)
    # The fine mass matrix is not factorised, and the user may have chosen to iterate.
    is_direct = space.plan.options.given.get("pc_type", "lu") in ("lu", "cholesky")
    factors = (1 + space.is_multiscale) * size.factor_bytes if is_direct else 2 * size.bytes
    parts = {"the stiffness and mass matrices": _MATRICES * size.bytes, "their factors": factors}
    return Footprint({purpose: whole / ranks for purpose, whole in parts.items()})


def build(space: MultiscaleSpace, medium: Medium, more: Footprint) -> None:
    """Build the space, unless it will not fit in memory with its pencil and `more`."""
    build_within_memory(space, lambda: pencil_footprint(space, medium) + more)


@contextmanager
def timed(space: MultiscaleSpace, phase: str) -> Iterator[None]:
    """Count the block's time under `phase`, in place of what the space counts there itself."""
    before, start = dict(space.seconds), time.perf_counter()
    yield
    for name in ("online", "estimate", "assemble"):
        space.seconds.pop(name, None)
        space.seconds.update({name: before[name]} if name in before else {})
    built = space.seconds.get("offline", 0.0) - before.get("offline", 0.0)
    space.seconds[phase] += time.perf_counter() - start - built


@contextmanager
def quietly() -> Iterator[None]:
    """Without the warnings about intermediate results, but with those about pyadjoint's tape."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!pyadjoint)", LodWarning)
        yield

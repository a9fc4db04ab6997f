"""Krylov solvers, stopped by the error in energy."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from lod_hpc.algebra.petsc import LinearSolver, Options, Product, shell_matrix
from lod_hpc.errors import SolverError
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.arrays import Floats

MOST_STEPS = 5000
# The multigrid's norm of a residual is up to some three times below the error's energy norm.
_SAFETY = 0.25
_LARGEST_REDUCTION = 1e-12  # of one solve, before its residual must be computed anew
_PATIENCE = 100  # steps in which the residual must halve
_FLEXIBLE_CG = {"ksp_type": "fcg", "ksp_fcg_mmax": 1, "ksp_norm_type": "natural"}
_RULES = {"ksp_type", "ksp_rtol", "ksp_atol", "ksp_norm_type"}
_Test = Callable[[float, Floats], bool]  # of the residual's norm and the values so far


class Correction(NamedTuple):
    """A solution for a residual, its energy, and the steps that it took, perhaps in vain."""

    values: Floats
    energy: float
    steps: int
    has_stalled: bool = False


class Iteration:
    """Solves with `matrix`, by flexible CG with a `cycle`, or else as `LinearSolver` does.

    In place of a matrix it takes the product with one. Then it has as few work vectors as can be,
    unless `options` ask for PETSc's solver. If they say when to stop, or name a Krylov method,
    PETSc's own rule holds.
    """

    def __init__(
        self,
        matrix: PETSc.Mat | Product,
        cycle: Product | None,
        options: Options,
        ranks: Ranks,
        track: Callable[[range], Iterator[int]] = iter,
    ) -> None:
        self._ranks, self._track = ranks, track
        self.is_steered = bool(cycle) and not options.given.keys() & _RULES
        defaults = _FLEXIBLE_CG if cycle and "ksp_type" not in options.given else {}
        self._solver_of = partial(LinearSolver, options=options, defaults=defaults, cycle=cycle)
        self._matrix, self._lean_cycle = matrix, None if options.given else cycle
        self._solver = self._solver_of(matrix) if isinstance(matrix, PETSc.Mat) else None
        self.is_direct = bool(self._solver and self._solver.is_direct)

    def solve(
        self, load: Floats, allowed: Callable[[Floats], float], most_steps: int = MOST_STEPS
    ) -> Correction:
        """Until the error's energy is about that which is `allowed` for the values so far."""
        bar, shown = self._track(range(100)), 0

        def is_done(norms: list[float], values: Floats) -> bool:
            nonlocal shown
            norm = norms[-1]
            goal = max(_SAFETY * max(allowed(values), 0) ** 0.5, _LARGEST_REDUCTION * norms[0])
            if norm <= goal or len(norms) > most_steps:
                return True
            while norm < norms[0] and shown < 100 * math.log(norm / norms[0], goal / norms[0]):
                shown = next(bar, 99) + 1
            return False

        return self._run(load, is_done)

    def probe(self, load: Floats) -> Correction:
        """Just far enough that the energy, which rises with each step, is nearly the final one."""
        energies = []

        def is_done(norms: list[float], values: Floats) -> bool:
            energies.append(self._ranks.sum(load @ values))
            has_settled = energies[len(energies) * 2 // 3 - 1] > 0.9 * energies[-1]
            return norms[-1] <= (0.1 if has_settled else 1e-4) * norms[0]

        return self._run(load, is_done)

    def destroy(self) -> None:
        """Free the solver and its matrix. Collective."""
        if self._solver:
            self._solver.destroy()

    def _run(self, load: Floats, is_done: Callable[[list[float], Floats], bool]) -> Correction:
        if not self._ranks.max(load.any()):
            return Correction(np.zeros(len(load)), 0.0, 0)
        norms: list[float] = []

        def test(norm: float, values: Floats) -> bool:
            norms.append(norm)
            return is_done(norms, values) or _has_stalled(norms)

        if self._lean_cycle and not self._solver:
            values, steps = _flexible_cg(self._matrix, self._lean_cycle, load, test, self._ranks)
        else:
            values, steps = self._by_petsc(load, test if self.is_steered else None)
        return Correction(values, abs(self._ranks.sum(load @ values)), steps, _has_stalled(norms))

    def _by_petsc(self, load: Floats, is_done: _Test | None) -> tuple[Floats, int]:
        if self._solver:
            return self._solver.iterate(load, is_done)
        sizes = len(load), int(self._ranks.sum(len(load)))
        solver = self._solver_of(shell_matrix(self._matrix, sizes, self._ranks.public))
        try:
            return solver.iterate(load, is_done)
        finally:
            solver.destroy()


def _flexible_cg(
    product: Product, cycle: Product, load: Floats, is_done: _Test, ranks: Ranks
) -> tuple[Floats, int]:
    """The steps of `_FLEXIBLE_CG` with five vectors. PETSc's nine would set a scan's memory."""
    values, residual, steps = np.zeros(len(load)), load.copy(), 0
    last, forces, energy = np.zeros(len(load)), np.zeros(len(load)), 1.0
    while True:
        direction = cycle(residual)
        square, shared = ranks.sum([direction @ residual, direction @ forces])
        if not math.isfinite(square):
            raise SolverError("the iteration overflows in double precision. Lower the contrast.")
        if is_done(math.sqrt(abs(square)), values):
            return values, steps
        last *= shared / energy
        direction -= last
        del last, forces
        last, forces = direction, product(direction)
        work, energy = ranks.sum([last @ residual, last @ forces])
        if not (work and energy):  # by underflow; the caller's estimate judges what there is
            return values, steps
        last *= work / energy
        forces *= work / energy
        values += last
        residual -= forces
        energy, steps = work * (work / energy), steps + 1


def _has_stalled(norms: list[float]) -> bool:
    return len(norms) > _PATIENCE and 2 * min(norms[-_PATIENCE:]) > min(norms[:-_PATIENCE])

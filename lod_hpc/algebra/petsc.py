"""PETSc solvers under the option prefixes `patch_`, `coarse_` and `reference_`."""

import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import flatten_parameters
from scipy.sparse import csr_array

from lod_hpc.errors import InputError, SolverError
from lod_hpc.support.arrays import Floats
from lod_hpc.support.choices import SOLVER_PREFIXES

SolverParameters = Mapping[str, object]
Product = Callable[[Floats], Floats]  # on this rank's part of a vector
_SOLVER_OPTION = re.compile(r"(\w+_)?(ksp|pc|mat|mg)_")
_PACKAGES = ("mumps", "superlu", "superlu_dist", "mkl_pardiso", "pastix", "strumpack")
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class Options:
    """The user's options for one prefix.

    As in Firedrake, a script's command line beats its `parameters`. Both beat the rest of PETSc's
    database, such as $PETSC_OPTIONS.
    """

    def __init__(self, prefix: str, parameters: SolverParameters | None = None) -> None:
        flat = flatten_parameters(dict(parameters or {}))
        if stray := [name for name in flat if not name.startswith(SOLVER_PREFIXES)]:
            raise InputError(
                f"the solver parameter '{stray[0]}' belongs to no solver. Start it with "
                "patch_, coarse_ or reference_."
            )
        # PETSc also swallows a script's own flags, such as --patch_size.
        database = {
            name: value
            for name, value in PETSc.Options().getAll().items()
            if _SOLVER_OPTION.match(name.removeprefix(prefix)) and f"--{name}" not in sys.argv
        }
        typed = {name: value for name, value in database.items() if f"-{name}" in sys.argv}
        self.prefix = prefix
        self.given = {
            name.removeprefix(prefix): value
            for name, value in (database | flat | typed).items()
            if name.startswith(prefix)
        }

    def check(self, definite: bool = True) -> None:
        """Refuse an unknown or missing solver now, on a tiny system, not after the long work."""
        if not self.given:
            return
        types = {name: value for name, value in self.given.items() if name.endswith("_type")}
        types = {"pc_type": "cholesky" if definite else "lu"} | types
        matrix = sequential_matrix(csr_array([[2.0, -1.0], [-1.0, 2.0]]))
        solver = PETSc.KSP().create(PETSc.COMM_SELF)
        with _inserted(self.prefix, types), self.reporting(InputError):
            solver.setOptionsPrefix(self.prefix)
            solver.setOperators(matrix)
            solver.getPC().setFromOptions()
            solver.setType(types.get("ksp_type", "preonly"))
            if types["pc_type"] in ("cholesky", "lu"):  # which look for their package only now
                solver.getPC().setUp()
        for name, package in types.items():
            is_packaged = name.endswith("mat_solver_type") and package in _PACKAGES
            if is_packaged and not PETSc.Sys.hasExternalPackage(package):
                raise InputError(f"this PETSc has no {package}. Change {self.prefix}{name}.")
        solver.destroy()
        matrix.destroy()

    @contextmanager
    def reporting(self, kind: type[Exception] = SolverError) -> Iterator[None]:
        """Turn PETSc's errors into one line."""
        try:
            yield
        except PETSc.Error as error:
            lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
            cause = "; ".join(line for line in lines[1:] if line and "() at " not in line)
            raise kind(
                f"the {self.prefix[:-1]} solver failed: {cause or lines[0]}. "
                f"Check the options that start with {self.prefix}."
            ) from None


class LinearSolver:
    """A KSP. By default it factorises; with a preconditioner that does not, it iterates.

    A `cycle` is such a preconditioner. `defaults` replace these choices, and the user's options
    replace both.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: Options,
        defaults: Mapping[str, Any] | None = None,
        preconditioning: PETSc.Mat | None = None,
        definite: bool = True,
        cycle: Product | None = None,
    ) -> None:
        self._matrix, self._options = matrix, options
        kind = "python" if cycle else "cholesky" if definite else "lu"
        chosen = {"pc_type": kind, **(defaults or {}), **options.given}
        direct = chosen["pc_type"] in ("cholesky", "lu")
        self._settings = {
            "ksp_type": "preonly" if direct else "cg" if definite else "gmres",
            "ksp_rtol": 1e-12,
            "ksp_atol": 1e-300,
        } | chosen
        if direct and "dense" not in matrix.getType():
            alone = definite and matrix.comm.size == 1 and chosen["pc_type"] == "cholesky"
            self._settings.setdefault("pc_factor_mat_solver_type", "cholmod" if alone else "mumps")
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(options.prefix)
        self._ksp.setOperators(matrix, preconditioning)
        with _inserted(options.prefix, self._settings), options.reporting():
            self._ksp.setFromOptions()
            if cycle and chosen["pc_type"] == "python":
                self._ksp.getPC().setPythonContext(_Shell(cycle))
            self._ksp.setUp()
        self._solution, self._load = matrix.createVecs()
        self.is_direct = self._ksp.getType() == "preonly"

    def solve(self, loads: Floats) -> Floats:
        """The solutions for this rank's rows of `loads` [row, column]."""
        settings = self._settings if self._options.given else {}
        with _inserted(self._options.prefix, settings), self._options.reporting():
            if self.is_direct and loads.shape[1] > 1 and not self._options.given:
                return solve_block(self._ksp, loads)
            solutions = np.empty(loads.shape)
            for column in range(loads.shape[1]):
                self._load.array_w[:] = loads[:, column]
                self._ksp.solve(self._load, self._solution)
                check_convergence(self._ksp)
                if self.is_direct and self._options.given:
                    self._check_residual()
                solutions[:, column] = self._solution.array_r
            return solutions

    def iterate(
        self, load: Floats, is_done: Callable[[float, Floats], bool] | None = None
    ) -> tuple[Floats, int]:
        """One solution and its steps. `is_done` sees the residual's norm and the iterate."""

        def test(ksp: PETSc.KSP, _: int, norm: float) -> int:
            assert is_done is not None
            reasons = ksp.ConvergedReason
            if not np.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            has_ended = is_done(norm, self._solution.array_r)
            return reasons.CONVERGED_RTOL if has_ended else reasons.CONVERGED_ITERATING

        self._ksp.setConvergenceTest(test if is_done else None)
        try:
            return self.solve(load[:, None])[:, 0], self._ksp.getIterationNumber()
        finally:
            self._ksp.setConvergenceTest(None)

    @contextmanager
    def loosened(self, tolerance: float) -> Iterator[None]:
        """Iterate only to this relative tolerance inside the block."""
        before = self._ksp.rtol
        self._ksp.rtol = max(tolerance, before)
        try:
            yield
        finally:
            self._ksp.rtol = before

    def destroy(self) -> None:
        """Free the solver and its matrix. Collective."""
        for part in (self._ksp, self._solution, self._load, self._matrix):
            part.destroy()

    def _check_residual(self) -> None:
        """PETSc calls any one application of a preconditioner converged."""
        residual = self._load.duplicate()
        self._matrix.mult(self._solution, residual)
        residual.axpy(-1, self._load)
        scale = self._matrix.norm(PETSc.NormType.INFINITY) * self._solution.norm()
        size = residual.norm()
        residual.destroy()
        if not size <= 1e-9 * (scale + self._load.norm()):
            raise SolverError(
                f"the {self._options.prefix[:-1]} solver did not converge: its preconditioner is "
                f"not exact. Set {self._options.prefix}ksp_type to an iterative method."
            )


@dataclass
class _Shell:
    """A product under the names by which petsc4py calls a matrix and a preconditioner."""

    product: Product

    def mult(self, _: object, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self.product(given.array_r)

    apply = mult


def shell_matrix(product: Product, sizes: tuple[int, int], comm: PETSc.Comm) -> PETSc.Mat:
    """A square matrix without entries. `sizes` are this rank's rows, and all."""
    return PETSc.Mat().createPython((sizes, sizes), _Shell(product), comm).setUp()


def solve_block(ksp: PETSc.KSP, loads: Floats) -> Floats:
    """Solve for all columns of `loads` [row, column] at once."""
    given, solved = np.asfortranarray(loads), np.empty(loads.shape, order="F")
    sizes = (ksp.getOperators()[0].getSizes()[0], (None, loads.shape[1]))
    blocks = [PETSc.Mat().createDense(sizes, array=a, comm=ksp.comm) for a in (given, solved)]
    ksp.matSolve(*blocks)
    for block in blocks:
        block.destroy()
    check_convergence(ksp)
    return solved


def check_convergence(ksp: PETSc.KSP) -> None:
    """A solver that did not converge is an error."""
    if (reason := ksp.getConvergedReason()) < 0:
        prefix = ksp.getOptionsPrefix()
        raise SolverError(
            f"the {prefix[:-1]} solver did not converge ({_REASONS[reason]} after "
            f"{ksp.getIterationNumber()} iterations). Change the options that start with {prefix}."
        )


def sequential_matrix(matrix: csr_array) -> PETSc.Mat:
    """A symmetric SciPy matrix as PETSc's."""
    matrix.sum_duplicates()
    arrays = (
        matrix.indptr.astype(PETSc.IntType),
        matrix.indices.astype(PETSc.IntType),
        matrix.data,
    )
    result = PETSc.Mat().createAIJ(matrix.shape, csr=arrays, comm=PETSc.COMM_SELF)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result


@contextmanager
def _inserted(prefix: str, settings: Mapping[str, Any]) -> Iterator[None]:
    """Put settings into PETSc's global database for the block only."""
    database = PETSc.Options()
    known = database.getAll() if settings else {}
    before = {name: known[prefix + name] for name in settings if prefix + name in known}
    # Setting an option again would make PETSc forget that it was used, and warn of it at exit.
    settings = {
        name: value for name, value in settings.items() if (name, value) not in before.items()
    }
    for name, value in settings.items():
        database[prefix + name] = value
    try:
        yield
    finally:
        for name in settings:
            del database[prefix + name]
            if name in before:
                database[prefix + name] = before[name]

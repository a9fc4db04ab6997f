"""PETSc solvers under the option prefixes `patch_`, `coarse_` and `reference_`."""

import copy
import math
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
_MOST_INDICES = np.iinfo(PETSc.IntType).max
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

    @property
    def choose_method(self) -> bool:
        """Whether they name the solver or limit its steps, which a monitor, for one, does not."""
        return not self.given.keys().isdisjoint(("pc_type", "ksp_type", "ksp_max_it"))

    def inner(self, prefix: str) -> "Options":
        """Those for a part of the solver, which continue with `prefix`."""
        inner = copy.copy(self)
        inner.prefix = self.prefix + prefix
        inner.given = {
            n.removeprefix(prefix): v for n, v in self.given.items() if n.startswith(prefix)
        }
        return inner

    def check(self, definite: bool = True, comm: Any = PETSc.COMM_SELF) -> None:
        """Refuse now, not after the long work, a solver that is unknown, missing or sequential.

        It is tried on a tiny system on the ranks of `comm`. Collective.
        """
        if not self.given:
            return
        types = {name: value for name, value in self.given.items() if name.endswith("_type")}
        for name, package in types.items():
            if name.endswith("mat_solver_type") and package in _PACKAGES and not has(package):
                raise InputError(f"this PETSc has no {package}. Change {self.prefix}{name}.")
        matrix = PETSc.Mat().createAIJ(((2, None), (2, None)), nnz=1, comm=comm)
        matrix.assemble()
        matrix.shift(1.0)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        types = _settings(matrix, {"pc_type": "cholesky" if definite else "lu"} | types, definite)
        solver = PETSc.KSP().create(comm)
        with self.applied(types), self.reporting(InputError):
            for name, value in types.items():  # those of inner solvers too
                if name.endswith(("ksp_type", "pc_type")):
                    (solver if name.endswith("ksp_type") else solver.getPC()).setType(str(value))
            solver.setOptionsPrefix(self.prefix)
            solver.setOperators(matrix)
            solver.getPC().setFromOptions()
            if types["pc_type"] in ("cholesky", "lu", "icc", "ilu"):  # which seek their package now
                solver.getPC().setUp()
        solver.destroy()
        matrix.destroy()

    @contextmanager
    def applied(self, settings: Mapping[str, Any]) -> Iterator[None]:
        """Put settings into PETSc's global database, under the prefix and for the block only."""
        database, wanted = PETSc.Options(), {self.prefix + n: v for n, v in settings.items()}
        known = database.getAll() if settings else {}
        # Setting an option again would make PETSc forget that it was used, and warn of it at exit.
        changed = [name for name, value in wanted.items() if (name, value) not in known.items()]
        for name in changed:
            database[name] = wanted[name]
        try:
            yield
        finally:
            for name in changed:
                del database[name]
                if name in known:
                    database[name] = known[name]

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
        factorised = matrix if preconditioning is None else preconditioning
        self._settings, self._is_definite = _settings(factorised, chosen, definite), definite
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(options.prefix)
        self._ksp.setOperators(matrix, preconditioning)
        with options.applied(self._settings), options.reporting():
            self._ksp.setFromOptions()
            if cycle and chosen["pc_type"] == "python":
                self._ksp.getPC().setPythonContext(_Shell(cycle))
            self._ksp.setUp()
        self._solution, self._load = matrix.createVecs()
        self.is_direct = self._ksp.getType() in ("preonly", "none")

    def solve(self, loads: Floats) -> Floats:
        """The solutions for this rank's rows of `loads` [row, column]."""
        settings = self._settings if self._options.given else {}
        with self._options.applied(settings), self._options.reporting():
            if self.is_direct and loads.shape[1] > 1 and not self._options.given:
                return solve_block(self._ksp, loads)
            solutions = np.empty(loads.shape)
            for column in range(loads.shape[1]):
                self._load.array_w[:] = loads[:, column]
                self._ksp.solve(self._load, self._solution)
                check_convergence(self._ksp)
                # PETSc also says "converged" of a fixed number of steps, whatever they achieve.
                is_tested = _REASONS[self._ksp.reason].startswith(
                    ("CONVERGED_RTOL", "CONVERGED_ATOL")
                )
                if self._options.given and not is_tested and self._load.norm():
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
        """Refuse a large backward error. Scaling by the diagonal lets poor conductors count too."""
        residual, roots = self._load.duplicate(), self._load.duplicate()
        if self._matrix.getType() == "python":
            roots.set(self._load.norm() / (self._solution.norm() or 1.0))
        elif self._is_definite:
            self._matrix.getDiagonal(roots)
        else:
            roots.set(self._matrix.norm(PETSc.NormType.INFINITY))
        roots.sqrtabs()
        self._matrix.mult(self._solution, residual)
        residual.axpy(-1, self._load)
        residual.pointwiseDivide(residual, roots)
        roots.pointwiseMult(roots, self._solution)
        is_exact = residual.norm() <= 1e-9 * roots.norm()
        residual.destroy()
        roots.destroy()
        if not is_exact:
            prefix = self._options.prefix
            raise SolverError(
                f"the {prefix[:-1]} solver did not converge: it stopped without testing its "
                f"residual, which is large. Set {prefix}ksp_type to an iterative method, and leave "
                "its norm and its test of convergence as they are."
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


def has(package: str) -> bool:
    """Whether PETSc was built with this optional package."""
    names = (package, "suitesparse") if package == "cholmod" else (package,)
    return any(map(PETSc.Sys.hasExternalPackage, names))


def _settings(matrix: PETSc.Mat, chosen: Mapping[str, Any], definite: bool) -> dict[str, Any]:
    """All options of a KSP, given those that are `chosen`, which name its preconditioner."""
    kind = chosen["pc_type"]
    is_direct = kind in ("cholesky", "lu")
    method = "preonly" if is_direct else "cg" if definite else "gmres"
    settings = {"ksp_type": method, "ksp_rtol": 1e-12, "ksp_atol": 1e-300, **chosen}
    if not is_direct or "dense" in matrix.getType() or "pc_factor_mat_solver_type" in chosen:
        return settings
    is_alone = matrix.comm.size == 1
    if definite and is_alone and kind == "cholesky" and has("cholmod") and _fits(matrix):
        return settings | {"pc_factor_mat_solver_type": "cholmod"}
    if has("mumps"):
        return settings | {"pc_factor_mat_solver_type": "mumps"}
    # PETSc's own factorisations are sequential, and its Cholesky does not reorder by default.
    if is_alone:
        return {
            "pc_factor_mat_ordering_type": "natural" if matrix.type == "seqsbaij" else "nd"
        } | settings
    return settings | {"pc_type": "redundant", "redundant_pc_type": kind}


def _fits(matrix: PETSc.Mat) -> bool:
    """Whether PETSc's integers, which are CHOLMOD's too, can count the entries of the factor.

    Nested dissection multiplies a matrix's entries by under log₂ n in 2D, and under ∛n in 3D.
    """
    size, entries = matrix.size[0], matrix.getInfo()["nz_used"]
    growth = math.log2(size + 1) if entries <= 9 * size else size ** (1 / 3)
    return min(size**2, growth * entries) <= _MOST_INDICES

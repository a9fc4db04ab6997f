"""The multiscale space: built once, solved in as often as wanted."""

from __future__ import annotations  # so that help() shows the names of types, not their unions

import math
import os
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import numpy as np
import ufl
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape, get_working_tape, stop_annotating
from scipy.sparse import csr_array, triu, vstack

from lod_hpc.algebra.petsc import SolverParameters
from lod_hpc.correctors.slow_modes import SlowModes
from lod_hpc.discretisation import Discretisation, Multiscale, discretise
from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fine import prolongation, zeros
from lod_hpc.fine.answer import Problem
from lod_hpc.fine.function import FineFunction, interpolate
from lod_hpc.fine.operator import FineOperator
from lod_hpc.flow.wells import refuse_derivatives
from lod_hpc.forms.meshes import as_matrix
from lod_hpc.geometry.box import Counts
from lod_hpc.geometry.well import Well
from lod_hpc.gradients.block import Recording, Solve
from lod_hpc.gradients.inputs import Inputs, TapedOperator, other_inputs, source_inputs
from lod_hpc.methods import REVISION
from lod_hpc.offline import planning
from lod_hpc.offline.defaults import CONTRAST_THRESHOLD
from lod_hpc.offline.meshing import MeshLike
from lod_hpc.offline.model import CoarseModel
from lod_hpc.offline.plan import Parameters
from lod_hpc.offline.statistics import statistics
from lod_hpc.online.operators import Operators, check_moments
from lod_hpc.parallel.folders import check_writable_by_all
from lod_hpc.parallel.memory import INTERPRETER, Footprint
from lod_hpc.parallel.ranks import ranks_of
from lod_hpc.problem.bores import Bores
from lod_hpc.problem.coefficient import sample_density
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.data import Data
from lod_hpc.problem.dirichlet import BoundaryData, Sides
from lod_hpc.problem.mass_terms import RobinData
from lod_hpc.problem.matching import home
from lod_hpc.problem.sources import (
    Source,
    SourceData,
    as_source,
    confined_source,
    polynomial_source,
)
from lod_hpc.problem.taping import warn_unrecorded
from lod_hpc.problem.wells import Wells, split_wells
from lod_hpc.solution import Solution
from lod_hpc.storage.resuming import as_recorded
from lod_hpc.storage.spaces import load_space, save_space
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile

FileName = str | os.PathLike[str]


class MultiscaleSpace:
    """The LOD space for −div(A∇u) + cu = f. All ranks must build it and use it together.

    Args:
        mesh: the coarse mesh: a `Box`, a Firedrake mesh, a `MeshHierarchy` or a Gmsh file.
        coefficient: A, as a number, a formula, an array, a file, a value per region, a callable,
            a UFL expression or a Function. It is taken at the centre of each fine cell.
        refinement: H/h, the fine cells per coarse edge.
        degree: p. This and `oversampling` get defaults that suit the problem.
        oversampling: ℓ, the layers of elements around each patch's centre, or "ideal".
        method: "splod", "plod", "adapted", "auto" to choose among these, the baselines "lod"
            and "coarse", or "fine" for the plain fine problem, which has no offline stage.
        polynomials: "coordinate" for degree p in each coordinate, as in the paper, or "total" for
            total degree p, which has the same order with fewer unknowns. The default is
            "coordinate" if a degree or a method is given, and otherwise the cheaper one.
        reaction: c ≥ 0, a scalar in any form that the coefficient takes.
        robin: H ≥ 0 by side, for the condition A∇u·n = H (G − u). `solve` takes G.
        dirichlet_sides: the sides on which values are given: by default all, or none if `robin`
            is given. The remaining sides are Neumann sides.
        patch_solver: "condensed", or "saddle" for the paper's form word for word.
        coarse_solve: "root", "distributed", or "auto" to choose by the matrix's size.
        solver_parameters: PETSc options that start with `patch_`, `coarse_` or `reference_`.
        checkpoint: a folder that records finished patches, from which a new build goes on.
        keep_correctors: keep the patch solutions, for `vary` between sp-LOD and p-LOD.
        progress: show the progress of long phases on stderr.
        build: with False, leave the long work to `build` or to the first solve.
        comm: the ranks that take part: those of a Firedrake mesh, and otherwise all.

    Attributes:
        plan: all that was asked and chosen. `plan.open` names the parameters that were chosen.
        contrast: the largest contrast inside one coarse element.
        fine_dofs: the number of fine nodes.
        is_multiscale: False for the fine method, which has no offline stage.
        ranks: `comm` with sums, maxima and blocks that fail on all ranks together.
        is_singular: whether solutions are determined only up to a constant, because there is no
            Dirichlet side, Robin side or reaction.
        seconds: this rank's time so far, by phase.
    """

    def __init__(
        self,
        mesh: MeshLike,
        coefficient: Data,
        refinement: Counts | None = None,
        degree: int | None = None,
        oversampling: int | str | None = None,
        method: str = "auto",
        *,
        polynomials: str | None = None,
        reaction: Data | None = None,
        robin: RobinData | None = None,
        dirichlet_sides: Sides | None = None,
        patch_solver: str = "condensed",
        coarse_solve: str = "auto",
        solver_parameters: SolverParameters | None = None,
        checkpoint: FileName | None = None,
        keep_correctors: bool = False,
        progress: bool = False,
        build: bool = True,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        profile = Profile(progress)
        with profile.phase("offline", "setup"), stop_annotating():
            solvers = (patch_solver, coarse_solve, dict(solver_parameters or {}))
            folder = None if checkpoint is None else Path(checkpoint)
            asked = Parameters(
                degree, oversampling, method, *solvers, folder, keep_correctors, polynomials
            )
            ranks = ranks_of(getattr(mesh, "comm", comm))
            problem = (mesh, coefficient, refinement, dirichlet_sides)
            plan = planning.make_plan(*problem, as_recorded(asked, ranks), comm, reaction, robin)
        discretisation = discretise(replace(plan, open=plan.open | asked.open), profile)
        given = {"coefficient": coefficient, "reaction": reaction, "robin": robin}
        self._set_up(discretisation, TapedOperator(discretisation, **given), build)

    @classmethod
    def _of(cls, discretisation: Discretisation, taped: TapedOperator, build: bool = True) -> Self:
        space = cls.__new__(cls)
        cls._set_up(space, discretisation, taped, build)
        return space

    def _set_up(self, discretisation: Discretisation, taped: TapedOperator, build: bool) -> None:
        self._taped = taped
        self._discretisation, plan = discretisation, discretisation.plan
        self.plan, self._domain, self._profile = plan, plan.domain, discretisation.profile
        self.is_multiscale = plan.scheme.is_multiscale
        self._profile.shown &= plan.domain.ranks.rank == 0
        self.degree, self.oversampling, self.method = plan.degree, plan.oversampling, plan.method
        self.polynomials = plan.domain.polynomials.kind
        self.contrast, self.comm = plan.contrast, plan.domain.ranks.public
        self.ranks = plan.domain.ranks
        self.dirichlet_sides = tuple(plan.domain.boundary.sides)
        self.robin_sides, self.is_singular = tuple(plan.domain.terms.sides), plan.domain.is_singular
        self.fine_dofs, self.seconds = plan.domain.grid.numbering.size, self._profile.seconds
        if build:
            self.build()

    def __repr__(self) -> str:
        return (
            f"MultiscaleSpace(method={self.method!r}, degree={self.degree}, "
            f"oversampling={self.oversampling!r}, elements={self._domain.mesh.size}, "
            f"fine_dofs={self.fine_dofs}, is_built={self.is_built})"
        )

    @classmethod
    def load(
        cls,
        path: FileName,
        *,
        coarse_solve: str = "auto",
        solver_parameters: SolverParameters | None = None,
        progress: bool = False,
        comm: MPI.Intracomm | None = None,
    ) -> MultiscaleSpace:
        """The space that `save` wrote, on any number of ranks."""
        profile = Profile(progress)
        with profile.phase("offline", "load"):
            asked = Parameters(coarse_solve=coarse_solve, solver_parameters=solver_parameters or {})
            model = load_space(Path(path), asked, comm)
        discretisation = Multiscale(model.plan, profile, model)
        return cls._of(discretisation, TapedOperator(discretisation))

    def save(self, path: FileName) -> None:
        """Store the space in one HDF5 file."""
        check_writable_by_all(Path(path), self._domain.ranks)
        model = self._model()
        with self._profile.phase("save"):
            save_space(Path(path), model)

    def build(self) -> None:
        """Do the offline stage, unless it is done."""
        self._discretisation.build()

    def vary(
        self,
        *,
        degree: int | None = None,
        oversampling: int | str | None = None,
        method: str | None = None,
        polynomials: str | None = None,
        dirichlet_sides: Sides | None = None,
        coefficient: Data | None = None,
        reaction: Data | None = None,
        robin: RobinData | None = None,
        reuse: float = 0.0,
        resolve: float | None = None,
        density: Data = 1.0,
        checkpoint: FileName | None = None,
        tentative: bool = False,
        build: bool = True,
    ) -> MultiscaleSpace:
        """A space that differs in these arguments, and shares what work it can with this one.

        Args:
            coefficient: a new A. Only what depends on the elements where it differs is computed.
            reaction: a new c, likewise.
            robin: all Robin sides with their new H, likewise.
            reuse: also keep the patches in which A has changed by less than this share since they
                were solved, up to a common factor. The error estimate stays true.
            resolve: add the elements' own modes of −div(A∇u) = λρu up to this λ, with the
                `density` ρ. Then no eigenvalue well below it is missing from the space.
            checkpoint: its folder, by default one inside this space's.
            tentative: the changed parameters stay open, if they were.
        """
        if not 0 <= reuse < math.inf:
            raise InputError(f"reuse must be a share from 0 on, such as 0.1, not {reuse!r}.")
        old, grid, start = self.plan, self._domain.grid, time.perf_counter()
        changes: dict[str, Any] = {"degree": degree, "oversampling": oversampling, "method": method}
        changes = {name: value for name, value in changes.items() if value is not None}
        kept: dict[str, Any] = {
            "degree": old.degree,
            "oversampling": old.oversampling,
            "method": old.method,
        }
        kept["polynomials"] = polynomials or old.asked.polynomials
        if changes.keys() & {"degree", "method"} and not tentative:
            kept["polynomials"] = kept["polynomials"] or "coordinate"  # as for a new space
        asked = replace(old.asked, **kept | changes, revision=REVISION)
        slow = None if resolve is None else SlowModes(resolve, sample_density(density, grid))
        with stop_annotating():
            plan = planning.varied(old, asked, dirichlet_sides, coefficient, slow, reaction, robin)
        if checkpoint is None and old.asked.checkpoint and plan.domain.has_operator_of(old.domain):
            name = [plan.method, plan.degree, plan.oversampling, *plan.domain.boundary.names]
            name += ["total"] * plan.domain.polynomials.is_reduced
            name += [f"{plan.slow_modes.cut:.3g}"] if plan.slow_modes else []
            checkpoint = old.asked.checkpoint / quote("-".join(map(str, name)), safe="")
        asked = as_recorded(
            replace(asked, checkpoint=Path(checkpoint) if checkpoint else None), grid.ranks
        )
        plan = replace(plan, asked=asked, open=old.open if tentative else old.open - set(changes))
        is_outgrown = plan.contrast > max(CONTRAST_THRESHOLD, 2 * old.contrast)
        if (
            is_outgrown
            and plan.scheme.is_multiscale
            and not plan.scheme.is_adapted
            and method is None
        ):
            warnings.warn(
                f"the new coefficient has a contrast of {plan.contrast:.2g} in an element, where "
                f"{plan.method} can be far off. Check the estimate, or use the adapted method.",
                LodWarning,
                stacklevel=2,
            )
        successor = self._discretisation.successor(plan, reuse)
        successor.profile.seconds["offline"] += time.perf_counter() - start
        taped = self._taped.varied(
            successor, coefficient=coefficient, reaction=reaction, robin=robin
        )
        return self._of(successor, taped, build)

    def solve(
        self,
        source: SourceData = 0.0,
        *,
        dirichlet: BoundaryData = None,
        neumann: BoundaryData = None,
        wells: Wells | None = None,
        ambient: BoundaryData = None,
        correct_source: bool | None = None,
        projected_load: bool = False,
        tolerance: float | None = None,
    ) -> Solution[MultiscaleSpace]:
        """Solve with the source f, which takes the same forms as the coefficient.

        It may also be a linear `Form` or a `Cofunction` on the fine mesh.

        Args:
            dirichlet: the values on the Dirichlet sides: one for all, a mapping by side, or
                Firedrake's `DirichletBC` objects.
            neumann: A∇u·n on the other sides, likewise. Sides not named get zero.
            wells: `Well` objects, and pairs of a point and the rate of a source in the cells there.
            ambient: G on the Robin sides, in the forms of `dirichlet`. Sides not named get zero.
            correct_source: solve the patches for f as well, which makes a rough f as accurate as
                a smooth one. By default this is done for arrays, files, forms and
                discontinuous Functions.
            projected_load: use Π_H f for f. The order stays, and no element is factorised.
            tolerance: the energy error at which the fine method may stop, by default 1e-10.
                The other methods take theirs from `solve_to_tolerance`.
        """
        return self.solve_many(
            [source],
            dirichlet=dirichlet,
            neumann=neumann,
            wells=wells,
            ambient=ambient,
            correct_source=correct_source,
            projected_load=projected_load,
            tolerance=tolerance,
        )[0]

    def solve_many(
        self,
        sources: Iterable[SourceData],
        *,
        dirichlet: BoundaryData = None,
        neumann: BoundaryData = None,
        wells: Wells | None = None,
        ambient: BoundaryData = None,
        correct_source: bool | None = None,
        projected_load: bool = False,
        tolerance: float | None = None,
    ) -> list[Solution[MultiscaleSpace]]:
        """Solve for several sources at once. See `solve`."""
        if tolerance is not None and (self.is_multiscale or not 0 < tolerance < 1):
            raise InputError(
                "solve takes a tolerance between 0 and 1, and for the fine method only. "
                "Use solve_to_tolerance."
            )
        with self._profile.phase("online"):
            conditions, bores, others = self._conditions(dirichlet, neumann, wells, ambient)
            problems = []
            for data in sources:
                source = self._source(data, projected_load)
                corrected = source.is_rough if correct_source is None else correct_source
                problems.append(
                    Problem(source, conditions, corrected, projected_load, tolerance, bores)
                )
        return self._solve(problems, others) if problems else []

    def solve_moments(self, moments: ArrayLike) -> Any:
        """Solve by coarse work alone for the source in V_H with `moments`, and zero boundary data.

        A stack [source, element, j] gives a list of solutions.
        """
        domain, array, problems = self._domain, np.asarray(moments), []
        for one in array.reshape(-1, *array.shape[-2:]):
            owned = check_moments(domain, one)[domain.partition.span]
            source = polynomial_source(domain.polynomials, owned)
            problems.append(Problem(source, self._no_conditions, projected=True))
        solutions = self._solve(problems, Inputs())
        return solutions if array.ndim == 3 else solutions[0]

    def moments(self, source: SourceData) -> Floats:
        """The moments (f, Λ_{j,T}) of a source, as [element, j]."""
        own = as_source(source, self._domain.polynomials, projected=True).moments
        return self._domain.ranks.concatenate(np.asarray(own))

    def solve_fine(
        self,
        source: SourceData = 0.0,
        *,
        dirichlet: BoundaryData = None,
        neumann: BoundaryData = None,
        wells: Wells | None = None,
        ambient: BoundaryData = None,
    ) -> FineFunction:
        """The plain Q1 solution on the fine mesh, which needs no offline stage."""
        conditions, bores, others = self._conditions(dirichlet, neumann, wells, ambient)
        problem = Problem(self._source(source), conditions, bores=bores)
        found = self._discretisation.solve_fine(problem)
        found.recording = self._recording(problem, others, Discretisation.solve_fine)
        return found

    def check(
        self,
        source: SourceData = 0.0,
        *,
        dirichlet: BoundaryData = None,
        neumann: BoundaryData = None,
        wells: Wells | None = None,
        ambient: BoundaryData = None,
        projected_load: bool = False,
    ) -> Source:
        """Raise now what `solve` would raise for this data, before the space is built.

        Returns the source as it was read, which `solve` and `assemble` take in place of its data.
        """
        with self._profile.phase("check"):
            conditions, bores, _ = self._conditions(dirichlet, neumann, wells, ambient)
            read = self._source(source, projected_load)
            zeros.check_source(self._domain, read, projected_load)
            if bores:
                Bores(self._domain, bores)
            if conditions.must_balance and all(well.pressure is None for well in bores):
                rates = np.array([well.rate for well in bores], float) / self.comm.size
                conditions.excess(*read.integrals() + np.array([rates.sum(), abs(rates).sum()]))
        return read

    def confined(self, source: SourceData) -> Source:
        """The source without its share in the cells where A is zero, or that zeros cut off."""
        return confined_source(source, self._domain)

    def differences(
        self,
        *,
        mesh: FileName | None = None,
        coefficient: Data | None = None,
        dirichlet_sides: Sides | None = None,
        reaction: Data | None = None,
        robin: RobinData | None = None,
    ) -> list[str]:
        """Those of the arguments that this space was not built with. `mesh` is a Gmsh file."""
        return planning.differences(
            self._domain, mesh, coefficient, dirichlet_sides, reaction, robin
        )

    def interpolate(self, data: Data) -> FineFunction:
        """The fine function with the values of `data` at the nodes."""
        return interpolate(self._domain, data)

    def element_containing(self, point: ArrayLike) -> int:
        """The number of the coarse element at `point`. It does not depend on the ranks."""
        return int(self._domain.grid.locate(np.reshape(point, (1, -1)))[0][0])

    def coarse_matrix(self) -> csr_array:
        """The whole Galerkin matrix, on every rank. Its rows go element by element."""
        upper = vstack(self._domain.ranks.allgather(self._model().system.upper()))
        return csr_array(upper + triu(upper, 1).T)

    @property
    def function_space(self) -> WithGeometry:
        """The fine Firedrake space, on which `solution.function` lives."""
        return home(self._domain.grid).space

    @property
    def coefficient(self) -> Function:
        """A on the mesh of `function_space`, for forms: a scalar or a matrix in each cell."""
        values = home(self._domain.grid).cell_function(self._domain.coefficients, "coefficient")
        if (taped := self._taped.inputs().copies.get("coefficient")) is not None:
            values.assign(taped)
        return as_matrix(values) if len(values.ufl_shape) == 1 else values

    def prolongation(self, assembled: bool = False) -> PETSc.Mat:
        """P, from coarse vectors to the degrees of freedom of `function_space`.

        It and its transpose are applied element by element. If `assembled`, it is a sparse matrix,
        as `ptap` and `getValuesCSR` need it, which takes much more memory than the space itself.
        """
        make = prolongation.assembled_matrix if assembled else prolongation.matrix
        self.warn_if_taped()
        return make(self._domain.grid, self._discretisation.solver)

    def assemble(
        self, form: ufl.BaseForm | FineOperator | PETSc.Mat | SourceData
    ) -> PETSc.Mat | PETSc.Vec:
        """PᵀAP for a bilinear form or a matrix on `function_space`, and Pᵀb for any source.

        The basis vanishes on the Dirichlet sides, so no boundary condition need be applied.
        """
        self.warn_if_taped(form)
        solver = self._discretisation.solver
        with self._profile.phase("assemble"):
            is_bilinear = isinstance(form, ufl.BaseForm) and len(form.arguments()) == 2
            if is_bilinear or isinstance(form, PETSc.Mat):
                form = prolongation.operator_of(form, self._domain)
            elif not isinstance(form, FineOperator):
                form = as_source(form, self._domain.polynomials)
            zeros.check_form(self._domain, form)
            if isinstance(form, FineOperator):
                return solver.matrix(form)
            own = solver.restrict(form)
            return PETSc.Vec().createWithArray(own.copy(), solver.sizes, comm=self.comm)

    def expand(self, vector: PETSc.Vec | ArrayLike) -> FineFunction:
        """The combination of the basis with a coarse vector: a Vec, or the whole as an array."""
        own = prolongation.own_part(vector, self._discretisation.solver, self._domain.ranks)
        return FineFunction(self._domain, self._discretisation.solver.expand(own))

    def warn_if_taped(self, source: object = None) -> None:
        """Warn that pyadjoint does not record work in this basis, if it follows A or `source`."""
        if annotate_tape() and (self._taped.inputs() or getattr(source, "taped", None)):
            warn_unrecorded("work with the basis, as in assemble, eigenpairs, heat or helmholtz")

    def footprint(self, reference: bool = False) -> Footprint:
        """This rank's memory by purpose, for the build, one solve and perhaps a fine solve."""
        return self._discretisation.footprint(reference)

    def estimate_memory(self, reference: bool = False) -> int:
        """The peak of that `footprint` on the largest rank, in bytes."""
        return int(self._domain.ranks.max(self.footprint(reference).peak))

    def check_memory(self, reference: bool = False) -> None:
        """Refuse if that estimate exceeds what is there. `build` does so by itself."""
        held = math.inf if self.is_built else INTERPRETER
        self.footprint(reference).check(self._domain.ranks, held)

    def release(self) -> None:
        """Free the fine matrix and its solver. They are made again when they are needed."""
        if "fine_solver" in vars(self._discretisation):
            self._discretisation.fine_solver.release()

    @property
    def profile(self) -> Profile:
        """Where an application records the time of its own phases, and shows their progress."""
        return self._profile

    def statistics(self) -> dict[str, Any]:
        """Seconds and flops by phase, the patches computed and restored, and each rank's share."""
        return statistics(self._domain.grid, self._profile, self._discretisation.model)

    @property
    def parameters(self) -> dict[str, Any]:
        """The grids and parameters in use, under the names of the command's flags."""
        return self.plan.describe()

    @property
    def is_built(self) -> bool:
        """Whether the offline stage is done."""
        return self._discretisation.model is not None

    @property
    def coarse_dofs(self) -> int:
        """The number of basis functions. Before the build, the adapted method's least number."""
        return self._discretisation.size

    @property
    def operators(self) -> Operators:
        """Π_H, B_H, I_H, P_H, single bubbles, correctors and basis functions, and the mass."""
        return Operators(self._domain, self._model)

    def _model(self) -> CoarseModel:
        if (model := self._discretisation.build()) is None:
            raise InputError("the fine method has no multiscale basis. Use another method.")
        return model

    @cached_property
    def _no_conditions(self) -> Conditions:
        return Conditions(self._domain)

    def _source(self, data: SourceData, projected: bool = False) -> Source:
        with stop_annotating():
            source = as_source(data, self._domain.polynomials, projected)
        if source is not data:
            source.taped = source_inputs(data, self._domain.grid, projected)
        return source

    def _conditions(self, *given: Any) -> tuple[Conditions, tuple[Well, ...], Inputs]:
        """From the arguments `dirichlet`, `neumann`, `wells` and `ambient`."""
        given = tuple(list(one) if isinstance(one, Iterator) else one for one in given)
        (dirichlet, neumann, _, ambient), (points, bores) = given, split_wells(given[2])
        with stop_annotating():
            conditions = Conditions(self._domain, dirichlet, neumann, points, ambient)
        return conditions, bores, other_inputs("boundary data or a well", given)

    def _solve(
        self, problems: Sequence[Problem], others: Inputs
    ) -> list[Solution[MultiscaleSpace]]:
        answers = self._discretisation.solve(problems)
        solutions = [Solution(self, self._discretisation, answer) for answer in answers]
        for problem, solution in zip(problems, solutions, strict=True):
            solution.recording = self._recording(problem, others, solution._likewise)  # noqa: SLF001
        return solutions

    def _recording(self, problem: Problem, others: Inputs, solve: Solve) -> Recording | None:
        """What enters a solve on pyadjoint's tape, if that runs and can follow any of its data."""
        inputs = self._taped.inputs() | others | (problem.source.taped or Inputs())
        if not (annotate_tape() and inputs):
            return None
        refuse_derivatives(problem)

        def vary(**changes: Any) -> Discretisation:
            return self.vary(**changes)._discretisation  # noqa: SLF001

        return Recording(get_working_tape(), inputs, self._taped, vary, problem, solve)

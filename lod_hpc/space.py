"""The multiscale space: built once, solved in as often as wanted."""

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, triu, vstack

from lod_hpc.correctors.element import MemoryBudget
from lod_hpc.correctors.seed import KeptRecords, Records
from lod_hpc.fine.function import FineFunction, from_values, interpolate
from lod_hpc.fine.solver import FineSolver
from lod_hpc.geometry.boundary import Side
from lod_hpc.geometry.box import Counts
from lod_hpc.offline import memory, planning
from lod_hpc.offline.description import describe, statistics
from lod_hpc.offline.elements import Elements
from lod_hpc.offline.patches import Tally
from lod_hpc.offline.settings import Settings
from lod_hpc.offline.stage import Offline
from lod_hpc.online import solving as online
from lod_hpc.online.estimator import Estimator
from lod_hpc.online.operators import Operators, check_moments
from lod_hpc.problem.conditions import Conditions, Wells
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import PolynomialSource, Source
from lod_hpc.solution import Solution
from lod_hpc.storage.checkpoint import Checkpoint
from lod_hpc.storage.spaces import load_space, save_space
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile


class MultiscaleSpace:
    """The LOD space for −div(A∇u) = f. All ranks must build it and call its methods together.

    Args:
        mesh: the coarse mesh: a `Box`, a Firedrake mesh, a `MeshHierarchy` or a Gmsh file.
        coefficient: A, as a number, a formula, an array, a file, a value per region, a callable,
            a UFL expression or a Function. It is taken at the centre of each fine cell.
        refinement: H/h, the fine cells per coarse edge.
        degree: p. This and `oversampling` get defaults that suit the problem.
        oversampling: ℓ, the layers of elements around each patch's centre, or "ideal".
        method: "splod", "plod", "adapted", or "auto" to choose by the contrast.
        dirichlet_sides: the sides on which values are given. The others are Neumann sides.
        patch_solver: "condensed", or "saddle" for the paper's form word for word.
        coarse_solve: "root", "distributed", or "auto" to choose by the matrix's size.
        solver_parameters: PETSc options that start with `patch_`, `coarse_` or `reference_`.
        checkpoint: a folder that records finished patches, from which a new build goes on.
        keep_correctors: keep the patch solutions, for `vary` between sp-LOD and p-LOD.
        progress: show the progress of long phases on stderr.
        build: with False, leave the long work to `build` or to the first solve.
        comm: the ranks that take part: those of a Firedrake mesh, and otherwise all.
    """

    def __init__(
        self,
        mesh: Any,
        coefficient: Any,
        refinement: Counts | None = None,
        degree: int | None = None,
        oversampling: int | str | None = None,
        method: str = "auto",
        *,
        dirichlet_sides: Side | Iterable[Side] = "all",
        patch_solver: str = "condensed",
        coarse_solve: str = "auto",
        solver_parameters: Mapping[str, Any] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        keep_correctors: bool = False,
        progress: bool = False,
        build: bool = True,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        profile = Profile(progress)
        with profile.phase("offline", "setup"):
            domain, settings = planning.plan(
                mesh, coefficient, refinement, dirichlet_sides, comm, degree, oversampling,
                method=method, patch_solver=patch_solver, coarse_solve=coarse_solve,
                solver_parameters=dict(solver_parameters or {}),
            )  # fmt: skip
            self._start(domain, settings, profile)
        self._checkpoint = None if checkpoint is None else Path(checkpoint)
        self._kept = KeptRecords() if keep_correctors else None
        left = {
            "degree": degree is None,
            "oversampling": oversampling is None,
            "method": method == "auto",
        }
        self._open = {name for name, is_left in left.items() if is_left}
        if build:
            self.build()

    def _start(self, domain: Domain, settings: Settings, profile: Profile) -> None:
        self.contrast = planning.local_contrast(domain)
        self._domain, self._profile, self._asked = domain, profile, settings
        self._settings = planning.settle(domain, settings, self.contrast)
        self.degree, self.oversampling = settings.degree, settings.oversampling
        self.method, self.comm = self._settings.method, domain.ranks.public
        self.dirichlet_sides = tuple(domain.boundary.sides)
        self.fine_dofs = domain.fine_numbering.size
        self.seconds = profile.seconds
        profile.shown &= domain.ranks.rank == 0
        self._checkpoint, self._kept = None, None
        self._elements: Elements | None = None
        self._built: Offline | None = None
        self._solves, self._open = 0, set()

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        coarse_solve: str = "auto",
        solver_parameters: Mapping[str, Any] | None = None,
        progress: bool = False,
        comm: MPI.Intracomm | None = None,
    ) -> "MultiscaleSpace":
        """The space that `save` wrote, on any number of ranks."""
        space, profile = cls.__new__(cls), Profile(progress)
        with profile.phase("offline", "load"):
            offline = load_space(
                Path(path), comm, profile, coarse_solve, dict(solver_parameters or {})
            )
            space._start(offline.domain, offline.settings, profile)
        space._elements, space._built = offline.elements, offline
        return space

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the space in one HDF5 file."""
        offline = self._offline
        with self._profile.phase("save"):
            save_space(Path(path), offline)

    def build(self) -> None:
        """Do the offline stage, unless it is done."""
        if self._built is not None:
            return
        domain, settings, profile = self._domain, self._settings, self._profile
        with profile.phase("offline"), ExitStack() as stack:
            with profile.phase("setup"):
                self.check_memory()
                records: list[Records] = [self._kept] if self._kept else []
                if self._checkpoint is not None:
                    checkpoint = Checkpoint(self._checkpoint, domain, settings, profile)
                    records.append(stack.enter_context(checkpoint))
            with profile.phase("elements"):
                if self._elements is None:
                    elements = Elements(domain, MemoryBudget(memory.KEPT_FACTORS))
                    elements.condense(settings.method == "adapted", profile)
                    self._elements = elements
            offline = Offline(self._elements, settings, profile)
            offline.build(records)
        self._built = offline

    def vary(
        self,
        *,
        degree: int | None = None,
        oversampling: int | str | None = None,
        method: str | None = None,
        dirichlet_sides: Side | Iterable[Side] | None = None,
        build: bool = True,
    ) -> "MultiscaleSpace":
        """A space that differs in these arguments, and shares what work it can with this one."""
        domain = planning.vary_domain(self._domain, degree, dirichlet_sides)
        layers = self.oversampling if oversampling is None else oversampling
        settings = replace(
            self._asked, degree=domain.degree, oversampling=layers, method=method or self.method
        )
        other = type(self).__new__(type(self))
        other._start(domain, settings, Profile(self._profile.shown))
        same_elements = other.degree == self.degree
        same_elements &= (other.method == "adapted") == (self.method == "adapted")
        if same_elements and self._elements is not None:
            other._elements = copy.copy(self._elements)
            other._elements.domain = domain
        if self._kept:
            same_patches = same_elements and layers == self.oversampling and domain is self._domain
            other._kept = self._kept if same_patches else KeptRecords()
        if self._checkpoint:
            name = [other.method, other.degree, layers, *domain.boundary.names]
            other._checkpoint = self._checkpoint / quote("-".join(map(str, name)), safe="")
        if build:
            other.build()
        return other

    def solve(
        self,
        source: Any = 0.0,
        *,
        dirichlet: Any = None,
        neumann: Any = None,
        wells: Wells | None = None,
        correct_source: bool | None = None,
        projected_load: bool = False,
    ) -> Solution:
        """Solve with the source f, which takes the same forms as the coefficient.

        Args:
            dirichlet: the values on the Dirichlet sides: one for all, or a mapping by side.
            neumann: A∇u·n on the other sides, likewise. Sides not named get zero.
            wells: pairs of a point and the rate of a source in the fine cell there.
            correct_source: solve the patches for f as well, which makes a rough f as accurate as
                a smooth one. By default this is done for arrays and files.
            projected_load: use Π_H f for f. The order stays, and no element is factorised.
        """
        return self.solve_many(
            [source], dirichlet=dirichlet, neumann=neumann, wells=wells,
            correct_source=correct_source, projected_load=projected_load,
        )[0]  # fmt: skip

    def solve_many(
        self,
        sources: Iterable[Any],
        *,
        dirichlet: Any = None,
        neumann: Any = None,
        wells: Wells | None = None,
        correct_source: bool | None = None,
        projected_load: bool = False,
    ) -> list[Solution]:
        """Solve for several sources at once. See `solve`."""
        with self._profile.phase("online"):
            conditions = Conditions(self._domain, dirichlet, neumann, wells)
            given = [Source(self._domain, source) for source in sources]
        return self._solve(given, conditions, correct_source, projected_load) if given else []

    def solve_moments(self, moments: ArrayLike) -> Any:
        """Solve by coarse work alone for the source in V_H with `moments`, and zero boundary data.

        A stack [source, element, j] gives a list of solutions.
        """
        domain, array = self._domain, np.asarray(moments)
        owned = [
            check_moments(domain, one)[domain.partition.span]
            for one in array.reshape(-1, *array.shape[-2:])
        ]
        solutions = self._solve(
            [PolynomialSource(domain, m) for m in owned], self._no_conditions, False, True
        )
        return solutions if array.ndim == 3 else solutions[0]

    def moments(self, source: Any) -> Floats:
        """The moments (f, Λ_{j,T}) of a source, as [element, j]."""
        return self._domain.ranks.concatenate(Source(self._domain, source).moments())

    def solve_fine(
        self,
        source: Any = 0.0,
        *,
        dirichlet: Any = None,
        neumann: Any = None,
        wells: Wells | None = None,
    ) -> FineFunction:
        """The plain Q1 solution on the fine mesh, which needs no offline stage."""
        conditions = Conditions(self._domain, dirichlet, neumann, wells)
        values = self._solve_fine(Source(self._domain, source), conditions)
        return from_values(self._domain, values, "reference")

    def check(
        self,
        source: Any = 0.0,
        *,
        dirichlet: Any = None,
        neumann: Any = None,
        wells: Wells | None = None,
    ) -> None:
        """Raise now what `solve` would raise for this data, before the space is built."""
        with self._profile.phase("check"):
            conditions = Conditions(self._domain, dirichlet, neumann, wells)
            conditions.excess(*Source(self._domain, source).integrals())

    def differences(
        self, *, mesh: Any = None, coefficient: Any = None, dirichlet_sides: Any = None
    ) -> list[str]:
        """Those of the arguments that this space was not built with. `mesh` is a Gmsh file."""
        return planning.differences(self._domain, mesh, coefficient, dirichlet_sides)

    def interpolate(self, data: Any) -> FineFunction:
        """The fine function with the values of `data` at the nodes."""
        return interpolate(self._domain, data)

    def element_containing(self, point: ArrayLike) -> int:
        """The number of the coarse element at `point`. It does not depend on the ranks."""
        return int(self._domain.locate(np.reshape(point, (1, -1)))[0][0])

    def coarse_matrix(self) -> csr_array:
        """The whole Galerkin matrix, on every rank. Its rows go element by element."""
        upper = vstack(self._domain.ranks.comm.allgather(self._offline.system.upper()))
        return csr_array(upper + triu(upper, 1).T)

    def estimate_memory(self, reference: bool = False) -> int:
        """The largest rank's peak bytes for the build, one solve and perhaps a fine solve."""
        needed = memory.estimate(self._domain, self._settings)
        return int(
            self._domain.ranks.max(needed + reference * memory.reference_bytes(self._domain))
        )

    def check_memory(self, reference: bool = False) -> None:
        """Refuse if that estimate exceeds what is there. `build` does so by itself."""
        needed = memory.estimate(self._domain, self._settings)
        memory.check_fit(
            needed + reference * memory.reference_bytes(self._domain), self._domain.ranks
        )

    def statistics(self) -> dict[str, Any]:
        """Seconds and flops by phase, the patches computed and restored, and each rank's share."""
        return statistics(
            self._domain, self._profile, self._built.tally if self._built else Tally()
        )

    @property
    def parameters(self) -> dict[str, Any]:
        """The grids and parameters in use, under the names of the command's flags."""
        return describe(self._domain, self._settings)

    @property
    def coarse_dofs(self) -> int:
        """The number of basis functions. Before the build, the adapted method's least number."""
        if self._elements is None:
            return self._domain.mesh.size * self._domain.polynomial_count
        return int(self._elements.first_columns[-1])

    @property
    def operators(self) -> Operators:
        """Π_H, B_H, I_H, P_H, and single bubbles, correctors and basis functions."""
        return Operators(self._domain, lambda: self._offline)

    @property
    def _offline(self) -> Offline:
        self.build()
        assert self._built is not None
        return self._built

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._offline)

    @cached_property
    def _no_conditions(self) -> Conditions:
        return Conditions(self._domain)

    @cached_property
    def _fine_solver(self) -> FineSolver:
        memory.check_more(memory.reference_bytes(self._domain), self._domain.ranks)
        return FineSolver(self._domain, self._settings.options("reference_"))

    def _solve_fine(self, source: Source, conditions: Conditions) -> list[Floats]:
        with self._profile.phase("reference"):
            return self._fine_solver.solve(source, conditions)

    def _solve(
        self,
        sources: Sequence[Source],
        conditions: Conditions,
        correct: bool | None,
        projected: bool,
    ) -> list[Solution]:
        offline = self._offline
        self._solves += 1
        if self._solves == 2:  # so more are likely, and keeping all factors pays
            offline.elements.budget.bytes += memory.spare(self._domain.ranks)
        corrected = [source.is_rough if correct is None else correct for source in sources]
        with self._profile.phase("online"):
            results = online.solve(offline, sources, conditions, corrected, projected)
        pairs = zip(results, sources, strict=True)
        return [Solution(self, result, source, conditions, projected) for result, source in pairs]

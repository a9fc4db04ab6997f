"""What stands behind a space: the fine problem as it is, or a multiscale basis that is built."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from lod_hpc.correctors.reuse import KeptRecords, Records
from lod_hpc.fine import zeros
from lod_hpc.fine.answer import Answer, Problem, Solver
from lod_hpc.fine.function import FineFunction
from lod_hpc.fine.solver import FineSolver, fine_bytes
from lod_hpc.flow.wells import WellSolver
from lod_hpc.offline import memory
from lod_hpc.offline.elements import Elements
from lod_hpc.offline.model import CoarseModel
from lod_hpc.offline.plan import Plan
from lod_hpc.offline.stage import build_model
from lod_hpc.offline.updating import update_model
from lod_hpc.online.solver import MultiscaleSolver
from lod_hpc.parallel.memory import PYTHON, Footprint
from lod_hpc.storage.checkpoint import Checkpoint
from lod_hpc.support.profile import Profile


class Discretisation(ABC):
    """A Galerkin method for the problem of a `plan`. All methods are collective."""

    model: CoarseModel | None = None  # the coarse basis and system, once there are any

    def __init__(self, plan: Plan, profile: Profile) -> None:
        self.plan, self.profile = plan, profile

    @property
    @abstractmethod
    def solver(self) -> Solver:
        """Solves in the span of the basis."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of basis functions, as far as it is known."""

    @cached_property
    def fine_solver(self) -> FineSolver:
        """Solves the fine problem, against which errors are measured."""
        return FineSolver(self.plan.domain, self.plan.asked.options("reference_"), self.profile)

    def solve(self, problems: Sequence[Problem]) -> list[Answer]:
        """The answers to problems that share their conditions."""
        solver = self._well_solver
        with self.profile.phase("online"):
            return solver.solve(problems)

    def solve_fine(self, problem: Problem) -> FineFunction:
        """The solution of the fine problem, to full accuracy."""
        with self.profile.phase("reference"):
            exact = replace(problem, tolerance=None)
            (answer,) = self._with_wells(self.fine_solver).solve([exact])
        return FineFunction(self.plan.domain, answer.on, "reference")

    def build(self) -> CoarseModel | None:
        """Do the offline stage, if there is one."""
        return None

    def footprint(self, reference: bool) -> Footprint:
        """This rank's memory for the offline stage and a solve, and perhaps a fine one too."""
        return PYTHON + Footprint({"the fine solver": fine_bytes(self.plan.domain)})

    def successor(self, plan: Plan, reuse: float) -> "Discretisation":
        """That of a related plan, with the work that the two can share."""
        return discretise(plan, Profile(self.profile.shown))

    @cached_property
    def _well_solver(self) -> WellSolver:
        return self._with_wells(self.solver)

    def _with_wells(self, solver: Solver) -> WellSolver:
        domain = self.plan.domain
        return WellSolver(domain, partial(zeros.answers, domain, solver), self.profile.counts)


class Nodal(Discretisation):
    """The fine method."""

    @property
    def solver(self) -> Solver:
        return self.fine_solver

    @property
    def size(self) -> int:
        return self.plan.domain.grid.numbering.size


class Multiscale(Discretisation):
    """Runs the offline stage when it is first needed, from whatever work other spaces did."""

    def __init__(self, plan: Plan, profile: Profile, model: CoarseModel | None = None) -> None:
        super().__init__(plan, profile)
        self.model, self.correctors, self.reuse = model, KeptRecords(), 0.0
        self.elements: Elements | None = model.elements if model else None
        self.origin: CoarseModel | None = None  # a model that differs in the operator alone

    @cached_property
    def solver(self) -> Solver:
        return MultiscaleSolver(self.build(), self.profile)

    @property
    def size(self) -> int:
        domain = self.plan.domain
        counts = np.full(domain.mesh.size, domain.polynomials.count)
        counts = counts if self.elements is None else self.elements.counts
        return int(self.plan.scheme.first_columns(domain.mesh, domain.boundary, counts)[-1])

    def build(self) -> CoarseModel:
        if self.model is None:
            with self.profile.phase("offline"):
                if self.origin is None:
                    self.model = self._from_scratch()
                else:
                    self.model = update_model(self.origin, self.plan, self.reuse, self.profile)
            self.elements, self.origin = self.model.elements, None
        return self.model

    def footprint(self, reference: bool) -> Footprint:
        return (super().footprint(True) if reference else PYTHON) + memory.footprint(self.plan)

    def successor(self, plan: Plan, reuse: float) -> Discretisation:
        old, new = self.plan, super().successor(plan, reuse)
        if not isinstance(new, Multiscale) or _element_data(plan) != _element_data(old):
            return new
        if plan.domain.has_operator_of(old.domain):
            new.elements = self.elements
            if plan.oversampling == old.oversampling and plan.domain is old.domain:
                new.correctors = self.correctors
        elif _patch_data(plan) == _patch_data(old):
            new.origin, new.reuse = self.model, reuse
        return new

    def _from_scratch(self) -> CoarseModel:
        plan, profile = self.plan, self.profile
        with ExitStack() as stack:
            with profile.phase("setup"):
                self.footprint(False).check(plan.domain.ranks)
                records: list[Records] = [self.correctors] if plan.asked.keep_correctors else []
                if folder := plan.asked.checkpoint:
                    records.append(stack.enter_context(Checkpoint(folder, plan, profile)))
            return build_model(plan, profile, records, self.elements)


def discretise(plan: Plan, profile: Profile) -> Discretisation:
    """The discretisation that a plan asks for, not yet built."""
    return (Multiscale if plan.scheme.is_multiscale else Nodal)(plan, profile)


def _element_data(plan: Plan) -> tuple[object, ...]:
    """All but the operator that the condensed elements depend on."""
    return plan.domain.polynomials, plan.scheme.has_own_moments and plan.scheme, id(plan.slow_modes)


def _patch_data(plan: Plan) -> tuple[object, ...]:
    """All but the elements that the basis depends on."""
    return plan.scheme, plan.layers, plan.domain.boundary, plan.coarse_solve

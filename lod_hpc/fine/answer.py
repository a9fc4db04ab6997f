"""What every method offers, multiscale or fine: a solver, and its answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from lod_hpc.fine.operator import FineOperator
from lod_hpc.geometry.well import Well
from lod_hpc.problem.bores import WellResult
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """The relative energy error against the fine solution.

    Attributes:
        error: the estimate.
        limited_by: "oversampling" where a larger ℓ would help most, "resolution" where a larger p
            or a smaller H would, "iterations" for the fine method, and "round-off" where nothing
            would.
        by_element: each coarse element's share. Their squares sum to the square of `error`.
        is_reliable: False where round-off spoils the estimate itself.
    """

    error: float
    limited_by: str
    by_element: Floats = field(repr=False)
    is_reliable: bool = True


@dataclass(frozen=True)
class Problem:
    """The data of one solve. A source that is `corrected` gets patch solutions of its own."""

    source: Source
    conditions: Conditions
    corrected: bool = False
    projected: bool = False
    tolerance: float | None = None  # the energy error at which the fine method may stop
    bores: tuple[Well, ...] = ()  # whose rates the solvers must find and add to the conditions


class Answer(ABC):
    """A solution of `problem`.

    Attributes:
        coefficients: this rank's part of its vector in the solver's basis.
        energy: a(u, u).
        outflow: the net flow through each Dirichlet side.
        steps: the CG steps on the fine problem that it has had.
        wells: the rates and pressures of the problem's bores.
    """

    problem: Problem
    coefficients: Floats
    energy: float
    outflow: Floats
    steps: int = 0
    wells: tuple[WellResult, ...] = ()

    @abstractmethod
    def on(self, element: int) -> Floats:
        """The nodal values on one of this rank's elements."""

    @abstractmethod
    def estimate(self) -> Estimate:
        """Its error against the exact solution of the fine problem. Collective."""

    @abstractmethod
    def improved(self, tolerance: float, most_steps: int) -> "Answer":
        """After as many further steps as bring it below `tolerance`. Collective."""


Solve = Callable[[Sequence[Problem]], list[Answer]]


class Solver(Protocol):
    """The Galerkin method in the span of the columns of P. Vectors in it are distributed.

    All methods are collective.
    """

    def solve(self, problems: Sequence[Problem]) -> list[Answer]:
        """The answers to problems that share their conditions."""

    def matrix(self, operator: FineOperator) -> PETSc.Mat:
        """PᵀAP."""

    def restrict(self, source: Source) -> Floats:
        """This rank's part of Pᵀb."""

    def expand(self, coefficients: Floats) -> ValuesOn:
        """Px, from this rank's part of x."""

    def rows(self, element: int) -> csr_array:
        """The rows of P for the nodes of an owned element. This is not collective."""

    def row_lengths(self) -> list[int]:
        """For each owned element, the most entries in one of those rows. Call it before `rows`."""

    @property
    def sizes(self) -> tuple[int, int]:
        """The length of this rank's part of a vector, and of the whole."""

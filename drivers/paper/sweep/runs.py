"""Runs: each measures one thing in one space, and is stored under its name."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.plan import SOURCES, Oversampling, Size, Space
from sweep.store import Record

if TYPE_CHECKING:
    from lod_hpc import MultiscaleSpace

References = Callable[[Space, str], Record]


@dataclass(frozen=True)
class Run(ABC):
    """Something to measure in `space`."""

    space: Space

    @property
    def name(self) -> str:
        return f"{self.space.name}-{type(self).__name__.lower()}"

    @abstractmethod
    def measure(self, built: "MultiscaleSpace", references: References) -> Record:
        """What to store of the built space. Collective."""


@dataclass(frozen=True)
class Solve(Run):
    """The errors against the fine solution for one of the `SOURCES`."""

    source: str = "smooth"

    @property
    def name(self) -> str:
        return f"{self.space.name}-{self.source}"

    def measure(self, built: "MultiscaleSpace", references: References) -> Record:
        reference, start = references(self.space, self.source), time.process_time()
        solution = built.solve(SOURCES[self.source])
        solution.array()  # the fine values are computed on demand, and belong to the cost
        seconds = built.comm.allreduce(time.process_time() - start)
        errors = solution.errors(reference["values"])
        return {
            "source": self.source,
            "unknowns": built.coarse_dofs,
            "energy_error": errors.energy,
            "l2_error": errors.l2,
            "solve_cpu_seconds": seconds,
            "reference_cpu_seconds": reference["cpu_seconds"],
        }


def convergence_runs(
    size: Size,
    coefficient: str,
    degrees: Iterable[int],
    layers: Iterable[Oversampling],
    method: str = "splod",
) -> list[Run]:
    """The runs of one convergence curve for each p and ℓ."""
    return [
        Solve(size.space(coefficient, coarse, degree, oversampling, method))
        for oversampling in layers
        for degree in degrees
        for coarse in size.meshes_for(oversampling)
    ]


def central_element(built: "MultiscaleSpace", space: Space) -> tuple[int, Any]:
    """The element below and left of the square's centre, and its fine nodes along either axis."""
    last, refinement = space.fine // 2, space.fine // space.coarse
    nodes = np.arange(last - refinement, last + 1)
    return built.element_containing([nodes.mean() / space.fine] * 2), nodes

"""Wrappers of a patch solver that save it work, or count it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lod_hpc.correctors.patch import PatchProblem, PatchSolver, Start
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile


class Records(Protocol):
    """Correctors that were computed before."""

    def recall(self, element: int, start: Start) -> Floats | None:
        """The element's correctors, if they were recorded for this start."""

    def record(self, element: int, start: Start, values: Floats) -> None:
        """Keep the element's correctors."""


class KeptRecords:
    """Records in memory, through which sp-LOD and p-LOD share their patch solves."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[Floats, Floats]] = {}

    def recall(self, element: int, start: Start) -> Floats | None:
        probe, values = self._kept.get(element, (np.empty(0), None))
        return values if same_probe(start.probe(), probe) else None

    def record(self, element: int, start: Start, values: Floats) -> None:
        self._kept[element] = start.probe(), values


@dataclass
class Recorded:
    """Solves only what `records` lack, and adds it to them."""

    solver: PatchSolver
    records: Records
    profile: Profile

    def solve(self, problem: PatchProblem) -> Floats:
        values = self.records.recall(problem.centre, problem.start)
        if values is not None and values.shape == problem.shape:
            self.profile.counts["patches_restored"] += 1
            return values
        values = self.solver.solve(problem)
        self.records.record(problem.centre, problem.start, values)
        return values


@dataclass
class Counted:
    """Counts the problems under `name`."""

    solver: PatchSolver
    profile: Profile
    name: str

    def solve(self, problem: PatchProblem) -> Floats:
        self.profile.counts[self.name] += 1
        return self.solver.solve(problem)


@dataclass
class ReusingEqual:
    """Solves neither a problem that equals the one before it, nor one with no unknowns."""

    solver: PatchSolver
    _last: tuple[PatchProblem, Floats] | None = None

    def solve(self, problem: PatchProblem) -> Floats:
        if not problem.layout.size:
            return np.empty(problem.shape)
        if self._last is None or not _are_equal(problem, self._last[0]):
            self._last = problem, self.solver.solve(problem)
        return self._last[1]


def same_probe(first: Floats, second: Floats) -> bool:
    """Whether two probes are of the same states, up to round-off."""
    return first.shape == second.shape and np.allclose(
        first, second, 1e-9, 1e-11 * abs(first).max()
    )


def _are_equal(first: PatchProblem, second: PatchProblem) -> bool:
    ours, theirs = first.start, second.start
    return (
        (first.layout, first.members) == (second.layout, second.members)
        and first.place == second.place
        and ours.loads is theirs.loads is None
        and np.array_equal(ours.states, theirs.states)
        and (ours.balance is None) == (theirs.balance is None)
        and (ours.balance is None or np.array_equal(ours.balance, np.asarray(theirs.balance)))
    )

"""What the patch problem of one element is asked to correct, and who solves it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lod_hpc.correctors.element import Element
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.support.arrays import Floats, Integers


@dataclass
class Seed:
    """Functions v on an element K, as `states` [function, rim values and moments].

    The corrector t of v lies in W on K's patch and has a(t, w) = a_K(v, w) − (load, w) there.
    The function `columns[i]` of the result gets the combination `mixing[i]` of the v − t.
    """

    states: Floats
    columns: Integers
    mixing: Floats | None = None
    loads: Floats | None = None  # [node, function]

    def mix(self, values: Floats) -> Floats:
        """`values` by function, as values by column."""
        return values if self.mixing is None else self.mixing @ values

    def probe(self) -> Floats:
        """A few numbers that tell these states from others."""
        return self.states @ np.cos(np.arange(self.states.shape[1]) ** 2.0)


class PatchSolver(Protocol):
    """Computes element correctors."""

    flops: float

    def solve(
        self, patch: Patch, layout: Layout, elements: Mapping[int, Element], centre: int, seed: Seed
    ) -> Floats:
        """The correctors t on the skeleton, [function, variable of the layout]."""


class Records(Protocol):
    """Correctors that were computed before."""

    def recall(self, element: int, seed: Seed) -> Floats | None:
        """The element's correctors, if they were recorded for this seed."""

    def record(self, element: int, seed: Seed, values: Floats) -> None:
        """Keep the element's correctors."""


def same_probe(first: Floats, second: Floats) -> bool:
    """Whether two probes are of the same states, up to round-off."""
    return first.shape == second.shape and np.allclose(
        first, second, 1e-9, 1e-11 * abs(first).max()
    )


class KeptRecords:
    """Records in memory, through which sp-LOD and p-LOD share their patch solves."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[Floats, Floats]] = {}

    def recall(self, element: int, seed: Seed) -> Floats | None:
        probe, values = self._kept.get(element, (np.empty(0), None))
        return values if same_probe(seed.probe(), probe) else None

    def record(self, element: int, seed: Seed, values: Floats) -> None:
        self._kept[element] = seed.probe(), values

"""The problem on one patch, and what it takes to solve it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lod_hpc.algebra.scatter import Block
from lod_hpc.correctors.element import Element
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.support.arrays import Floats, Integers


@dataclass(frozen=True)
class Start:
    """The functions v that K's patch corrects, as `states` [function, rim values and moments].

    The corrector t of v lies in W on the patch and has a(t, w) = a_K(v, w) − (load, w) there.
    The function `columns[i]` of the result gets the combination `mixing[i]` of the v − t.

    Arrays [function, node] are fastest as the transposes of C-ordered ones.

    Attributes:
        loads: [node, function], for sources that are corrected.
        balance: [function, rim node], a load that cancels in the sum over the elements.
        jump: the rim values' share of a jump across periodic sides. The `block`, which must be
            continuous, leaves it out.
    """

    states: Floats
    columns: Integers
    mixing: Floats | None = None
    loads: Floats | None = None
    balance: Floats | None = None
    jump: Floats | None = None

    def mix(self, values: Floats) -> Floats:
        """`values` by function, as values by column."""
        return values if self.mixing is None else (values.T @ self.mixing.T).T

    def block(self, rim: int) -> Block:
        """The values of the columns at the `rim` nodes."""
        values = self.states[:, :rim]
        if self.jump is not None:
            values = values - np.pad(self.jump, (0, rim - len(self.jump)))
        return Block(self.columns, self.mix(values))

    def probe(self) -> Floats:
        """A few numbers that tell these states from others."""
        return self.states @ np.cos(np.arange(self.states.shape[1]) ** 2.0)


@dataclass(frozen=True)
class PatchProblem:
    """To correct the `start` of the element `centre`. `members` are in the order of `patch`."""

    centre: int
    start: Start
    patch: Patch
    layout: Layout
    members: Sequence[Element]

    @property
    def place(self) -> int:
        """Where the centre stands among the members."""
        return self.patch.place_of(self.centre)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the solution."""
        return len(self.start.states), self.layout.size


class PatchSolver(Protocol):
    """Computes element correctors."""

    def solve(self, problem: PatchProblem) -> Floats:
        """The correctors t on the skeleton, [function, variable of the layout]."""

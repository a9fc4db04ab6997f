"""What a method decides. Everything else in the offline and online stages is common to all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from lod_hpc.correctors.element import Element
from lod_hpc.correctors.patch import PatchSolver
from lod_hpc.correctors.starts import Functions, Starts
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.support.arrays import Integers, offsets_of


@dataclass(frozen=True)
class Method:
    """The moments of an element, the start that its patch corrects, and the reach of the result.

    Attributes:
        is_multiscale: whether it has an offline stage, which builds a coarse basis.
        is_adapted: whether its moments and starts depend on A, as high contrast requires.
        has_constants: whether its starts reproduce constant functions.
        has_own_moments: whether `add_moments` adds any.
        has_correctors: whether patch problems correct its starts.
        is_dual: whether it has one basis function for each moment, with that moment 1 and the
            others 0. Otherwise the moments are unknowns of the patches, as the rim values are.
        degree: the only degree of V_H that it is defined for, if there is just one.
    """

    name: ClassVar[str]
    is_multiscale: ClassVar[bool] = True
    is_adapted: ClassVar[bool] = False
    has_constants: ClassVar[bool] = True
    has_own_moments: ClassVar[bool] = False
    has_correctors: ClassVar[bool] = True
    is_dual: ClassVar[bool] = True
    degree: ClassVar[int | None] = None

    def add_moments(self, element: Element) -> None:
        """Give a fresh element the moments that it needs beside those against V_H."""

    def first_columns(self, mesh: CoarseMesh, boundary: Boundary, counts: Integers) -> Integers:
        """Where each element's basis functions begin, if the elements have `counts` moments."""
        return offsets_of(counts)

    def starts(
        self, functions: Functions, numbers: Sequence[int], elements: Mapping[int, Element]
    ) -> Starts:
        """The starts of `functions` on the elements `numbers`. By default there are none."""
        return {}

    def patch_solver(self, boundary: Boundary) -> PatchSolver | None:
        """Its own solver, if its correctors do not lie in the kernel of the moments."""
        return None

    def functions(self, count: float) -> float:
        """About how many basis functions an element with `count` moments has."""
        return count

    def wide_functions(self, count: float) -> float:
        """How many of an element's `count` basis functions reach ℓ + 1 layers, and not ℓ."""
        return 0

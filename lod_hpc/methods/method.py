"""What a method decides. Everything else in the offline and online stages is common to all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from lod_hpc.correctors.element import Element
from lod_hpc.correctors.starts import Functions, Starts


@dataclass(frozen=True)
class Method:
    """The moments of an element, the start that its patch corrects, and the reach of the result.

    Attributes:
        is_multiscale: whether it has an offline stage, which builds a coarse basis.
        is_adapted: whether its moments and starts depend on A, as high contrast requires.
        has_constants: whether its starts reproduce constant functions.
    """

    name: ClassVar[str]
    is_multiscale: ClassVar[bool] = True
    is_adapted: ClassVar[bool] = False
    has_constants: ClassVar[bool] = True

    def add_moments(self, element: Element) -> None:
        """Give a fresh element the moments that it needs beside those against V_H."""

    def starts(
        self, functions: Functions, numbers: Sequence[int], elements: Mapping[int, Element]
    ) -> Starts:
        """The starts of `functions` on the elements `numbers`. By default there are none."""
        return {}

    def wide_functions(self, count: float) -> float:
        """How many of an element's `count` basis functions reach ℓ + 1 layers, and not ℓ."""
        return 0

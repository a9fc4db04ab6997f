"""The adapted method for high contrast, whose moments and starts follow A."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lod_hpc.correctors.element import Element
from lod_hpc.correctors.modes import add_modes, lowest_eigenvalue, weights
from lod_hpc.correctors.starts import AdaptedStarts, Functions, Starts
from lod_hpc.methods.method import Method


@dataclass(frozen=True)
class Adapted(Method):
    """Adds a moment for each local mode below a cut-off, and starts from solves around vertices.

    Attributes:
        divisors: the cut-off is the lowest eigenvalue for constant A over the first of these for
            p = 0, where the modes must also do the work of the polynomials, and else the second.
        finds_fibres: whether modes also find what conducts along one axis, or within a face.
        balances_loads: whether patch loads leave out the forces that cancel around each vertex.
    """

    name, is_adapted, has_own_moments = "adapted", True, True
    divisors: tuple[float, float] = (1.5, 4.0)
    finds_fibres: bool = True
    balances_loads: bool = True

    def add_moments(self, element: Element) -> None:
        smallest, weight = weights(element.space.shape, element.coefficient)
        weight, degree = weight if self.finds_fibres else smallest, element.space.degree
        divisor = self.divisors[degree > 0]
        # λ is at least the constant coefficient's over the contrast, or no mode is low enough.
        if weight.max() > divisor * smallest.min():
            cutoff = lowest_eigenvalue(element.lattice, degree, element.space.is_total) / divisor
            add_modes(element, weight, cutoff, on_rim=self.finds_fibres)

    def starts(
        self, functions: Functions, numbers: Sequence[int], elements: Mapping[int, Element]
    ) -> Starts:
        return AdaptedStarts(functions, numbers, elements, self.balances_loads)

    def wide_functions(self, count: float) -> float:
        return count


METHOD = Adapted()
EARLIER = {1: Adapted((4.0, 4.0), finds_fibres=False, balances_loads=False)}

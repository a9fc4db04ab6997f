"""sp-LOD (Dong, Hauck and Maier), whose basis is (1 − C^ℓ) P_H b for the bubbles b."""

from collections.abc import Mapping, Sequence

from lod_hpc.correctors.element import Element
from lod_hpc.correctors.starts import Functions, Starts, averaged_starts
from lod_hpc.methods.method import Method


class SpLod(Method):
    """On the skeleton P_H b equals I_H b, which vanishes unless b has a mean."""

    name = "splod"

    def starts(
        self, functions: Functions, numbers: Sequence[int], elements: Mapping[int, Element]
    ) -> Starts:
        return averaged_starts(functions, numbers, elements, averages_means=True)

    def wide_functions(self, count: float) -> float:
        return 1


METHOD = SpLod()

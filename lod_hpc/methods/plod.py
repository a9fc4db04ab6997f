"""p-LOD (Maier 2021), whose basis is (1 − C^ℓ) b for the bubbles b."""

from collections.abc import Mapping, Sequence

from lod_hpc.correctors.element import Element
from lod_hpc.correctors.starts import Functions, Starts, averaged_starts
from lod_hpc.methods.method import Method


class PLod(Method):
    """A bubble vanishes on the skeleton, so each basis function starts from zero there."""

    name, has_constants = "plod", False

    def starts(
        self, functions: Functions, numbers: Sequence[int], elements: Mapping[int, Element]
    ) -> Starts:
        return averaged_starts(functions, numbers, elements, averages_means=False)


METHOD = PLod()

"""Extra moments for spectra and time stepping: the slow modes of poorly conducting pockets.

Among the fine functions on K whose moments vanish, solve a_K(ψ, w) = μ (ρψ, w). With a moment
(ρψ, ·) for each μ below a cut Λ, the space misses no eigenvalue far below Λ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lod_hpc.correctors.element import Element
from lod_hpc.correctors.modes import add_modes, lowest_eigenvalue, weights
from lod_hpc.support.arrays import Floats


@dataclass(frozen=True)
class SlowModes:
    """The `cut` Λ, and ρ in the fine cells of each of this rank's elements."""

    cut: float
    densities: Mapping[int, Floats] = field(repr=False)


def add_slow_modes(element: Element, density: Floats, cut: float) -> None:
    """Give a fresh element a moment for each of its modes below `cut`."""
    smallest, _ = weights(element.space.shape, element.coefficient)
    uniform = lowest_eigenvalue(element.lattice, element.space.degree)
    if uniform * smallest.min() / density.max() < cut:
        add_modes(element, density, cut)

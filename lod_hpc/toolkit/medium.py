"""What is known about the spectrum of −div(A∇u) = λρu before anything is built.

By Weyl's law, about c_d λ^(d/2) ∫ √(ρ^d / det A) of the eigenvalues lie below λ.
"""

import math

import numpy as np

from lod_hpc.correctors.slow_modes import mode_bound
from lod_hpc.errors import InputError
from lod_hpc.problem.coefficient import Densities, sample_density
from lod_hpc.problem.data import Data
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import Source
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import join

_WEYL = (1 / math.pi, 1 / (4 * math.pi), 1 / (6 * math.pi**2))  # c_d


class Medium:
    """The coefficient of a space with the `density` ρ. All methods are collective.

    Cells that do not conduct, or that such cells cut off, are no part of the medium.

    Attributes:
        densities: ρ in the fine cells of each of this rank's elements, and next to nothing in
            the cells that are no part of the medium.
        density: the same, for the arguments of that name.
    """

    def __init__(self, space: MultiscaleSpace, density: Data = 1.0) -> None:
        space.warn_if_taped()
        domain = space.plan.domain
        self.densities, self._ranks = _live_densities(density, domain), domain.ranks
        self.density: Data = self.densities
        self._dimension = dimension = domain.mesh.dimension
        # Each cell's volume in the metric in which waves have the speed 1.
        volumes = []
        for element, values in domain.floored.items():
            if values.ndim == 3:
                product = np.linalg.det(values)
            else:
                product = values.prod(axis=1) if values.ndim == 2 else values**dimension
            slowness = np.sqrt(self.densities[element] ** dimension / product)
            volumes.append(domain.space(element).cell_volumes * slowness)
        self._volumes = _WEYL[dimension - 1] * join(volumes)
        self._nodes_per_cell = space.fine_dofs / self._ranks.sum(len(self._volumes))

    def eigenvalue(self, count: float) -> float:
        """About the `count`-th eigenvalue. Fine pockets make the true one higher."""
        return float((count / self._ranks.sum(self._volumes.sum())) ** (2 / self._dimension))

    def wave_number(self, eigenvalue: float) -> float:
        """2π times the wavelengths across the domain at ω² = `eigenvalue`, if it were a cube."""
        volume = self._ranks.sum(self._volumes.sum()) / _WEYL[self._dimension - 1]
        return float(eigenvalue**0.5 * volume ** (1 / self._dimension))

    def modes_below(self, cut: float) -> float:
        """About how many eigenvalues of the fine problem are below `cut`."""
        shares = np.minimum(self._volumes * cut ** (self._dimension / 2), self._nodes_per_cell)
        return float(self._ranks.sum(shares.sum()))

    def bound(self, space: MultiscaleSpace) -> float:
        """A value below which the space surely misses no mode of its elements."""
        domain = space.plan.domain
        with self._ranks.together():
            bounds = [
                mode_bound(domain.space(element), values, self.densities[element])
                for element, values in domain.floored.items()
            ]
        return -float(self._ranks.max(-min(bounds, default=np.inf)))

    def unknowns(self, space: MultiscaleSpace) -> float:
        """The number of basis functions, which before the build is a guess."""
        slow = space.plan.slow_modes
        if space.is_built or not space.is_multiscale or slow is None:
            return space.coarse_dofs
        # V_H sees some of the modes, and pockets that are too small have none.
        return space.coarse_dofs + 0.5 * self.modes_below(slow.cut)


def on_medium(space: MultiscaleSpace, source: Source) -> Source:
    """The source without its loads on nodes outside the medium, which `solve` would refuse."""
    domain, loads = space.plan.domain, dict(source.loads)
    for element, floating in domain.floating.items():
        loads[element] = loads[element] * ~floating
    return Source(domain.grid, loads, source.is_rough)


def _live_densities(density: Data, domain: Domain) -> Densities:
    """The multiscale methods put a floor under A, so cells left out need far less than that in ρ.

    Otherwise the pores, and the islands in them, would have slow modes of their own.
    """
    if not domain.has_zeros or isinstance(density, Densities):
        return sample_density(density, domain.grid)
    if domain.has_partial_zeros:
        raise InputError(
            "the coefficient is zero along only some axes in places, where modes of any shape "
            "across them would never decay. Give those entries a small value, as with --floor."
        )
    domain.floating  # noqa: B018
    live = {element: domain.live(element) for element in domain.owned}
    given = sample_density(density, domain.grid, live)
    least = -domain.ranks.max(-join([given[e][live[e]] for e in live]).min(initial=np.inf))
    nothing = 1e-4 * least * domain.floor / domain.extremes[1]
    return Densities({e: np.where(live[e], given[e], nothing) for e in live})

"""How large a space must be to resolve the modes of −div(A∇u) = λρu up to some λ.

Before anything is built, Weyl's law tells about how many such modes there are.
"""

import math
import warnings
from typing import Any

import numpy as np

from lod_hpc.correctors.slow_modes import mode_bound
from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fields.tensors import eigenvalue_range
from lod_hpc.fine.solver import fine_bytes
from lod_hpc.offline.galerkin import check_indices
from lod_hpc.parallel.memory import check_fit, check_more
from lod_hpc.problem.coefficient import sample_density
from lod_hpc.problem.data import Data
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import join

_WEYL = (1 / math.pi, 1 / (4 * math.pi), 1 / (6 * math.pi**2))
_ENTRY = 12  # bytes of an entry of a sparse matrix
_MATRICES = 6  # K, M, their triangles, and the copies that are assembled or factorised
# Slow modes that raise the coarse matrix beyond this, and beyond the fine factors, do not pay.
_MOST_ENTRIES = 1e7


class Medium:
    """The coefficient of a space with the `density` ρ. All methods are collective."""

    def __init__(self, space: MultiscaleSpace, density: Data) -> None:
        domain, self.density = space.plan.domain, density
        self.densities, self._ranks = sample_density(density, domain.grid), domain.ranks
        self._dimension = dimension = domain.mesh.dimension
        ranges = map(eigenvalue_range, domain.coefficients.values())
        if self._ranks.max(any(least <= 0 for least, _ in ranges)):
            raise InputError(
                "the coefficient is zero in places, where every function would be a mode that "
                "never decays. Give those cells a small value, in a file with --floor or --phases."
            )
        # Each cell's volume in the metric in which waves have the speed 1.
        volumes = []
        for element, values in domain.coefficients.items():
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
                for element, values in domain.coefficients.items()
            ]
        return -float(self._ranks.max(-min(bounds, default=np.inf)))

    def unknowns(self, space: MultiscaleSpace) -> float:
        """The number of basis functions, which before the build is a guess."""
        slow = space.plan.slow_modes
        if space.is_built or space.method == "fine" or slow is None:
            return space.coarse_dofs
        # V_H sees some of the modes, and pockets that are too small have none.
        return space.coarse_dofs + 0.5 * self.modes_below(slow.cut)


def is_given(space: MultiscaleSpace) -> bool:
    """Whether the user has settled the space, so that only a tolerance may change it."""
    return space.is_built or space.method == "fine" or not space.plan.open - {"coarse"}


def is_crowded(space: MultiscaleSpace, missing: float) -> bool:
    """Whether the elements had too few inner nodes to take the slow mode `missing`."""
    return space.plan.slow_modes is not None and missing < space.plan.slow_modes.cut / 2


def resolving(
    space: MultiscaleSpace, medium: Medium, cut: float, **changes: Any
) -> MultiscaleSpace:
    """The space, not yet built, with these `changes` and the slow modes up to `cut`.

    Where they are so many that the fine problem is cheaper, an open method becomes "fine".
    """
    other = successor(space, **changes) if changes else space
    if other.method == "fine" or cut <= medium.bound(other):
        return other
    # Rounded, so that a checkpoint fits on any number of ranks.
    other = successor(other, resolve=float(f"{cut:.2g}"), density=medium.density)
    entries = _entries(other, medium.unknowns(other))
    plain = _entries(other, other.coarse_dofs)
    fine = fine_bytes(other.plan.domain) * other.comm.size / 8
    if "method" in other.plan.open and entries > max(_MOST_ENTRIES, 2 * plain, fine):
        return on_fine_mesh(other, f"about {medium.unknowns(other):,.0f} unknowns")
    return other


def on_fine_mesh(space: MultiscaleSpace, need: str) -> MultiscaleSpace:
    """The fine method in place of a multiscale space that would have this `need`."""
    warnings.warn(
        f"a multiscale space would need {need} here, so the fine problem is solved instead. "
        "Name a --method to keep to a space.",
        LodWarning,
        stacklevel=2,
    )
    return successor(space, method="fine")


def successor(space: MultiscaleSpace, **changes: Any) -> MultiscaleSpace:
    """The varied space, not yet built, which inherits what is open and the time spent so far."""
    other = space.vary(**changes, tentative=True, build=False)
    for phase, seconds in space.seconds.items():
        other.seconds[phase] += seconds
    return other


def function_bytes(space: MultiscaleSpace, count: float) -> float:
    """This rank's bytes for so many fine functions, which rank 0 also gathers for an output."""
    own = space.plan.domain.grid.offsets[-1]
    return 8.0 * (count * own + (0 if space.comm.rank else (count + 3) * space.fine_dofs))


def pencil_bytes(space: MultiscaleSpace, medium: Medium) -> float:
    """This rank's bytes for K, M and their factors, beside those of a solve."""
    if space.method == "fine":
        return 1.5 * fine_bytes(space.plan.domain)
    unknowns = medium.unknowns(space)
    entries = _entries(space, unknowns)
    factors = 2 * 8 * min(unknowns**2 / 2, 6 * entries)
    return (_MATRICES * _ENTRY * entries + factors) / space.comm.size


def peak_bytes(
    space: MultiscaleSpace, medium: Medium, more: float, reference: bool = False
) -> float:
    """This rank's peak for the build, the pencil, `more` bytes and perhaps the fine problem."""
    return space.estimate_memory(reference) + pencil_bytes(space, medium) + more


def build(space: MultiscaleSpace, medium: Medium, more: float) -> None:
    """Build the space, unless it will not fit in memory with its pencil and `more` bytes."""
    ranks = space.plan.domain.ranks
    if not space.is_built:
        _check_indices(space, medium)
        check_fit(peak_bytes(space, medium, more), ranks)
        space.build()
    _check_indices(space, medium)  # now with the true number of unknowns
    check_more(pencil_bytes(space, medium) + more, ranks)


def _check_indices(space: MultiscaleSpace, medium: Medium) -> None:
    if space.method != "fine":
        unknowns = medium.unknowns(space)
        check_indices(unknowns, _entries(space, unknowns) / space.comm.size)


def _entries(space: MultiscaleSpace, unknowns: float) -> float:
    """Of the whole coarse matrix. Two functions meet if their elements are near enough."""
    mesh, reach = space.plan.domain.mesh, 2 * space.plan.layers + (space.method == "adapted") + 1
    return float((unknowns / mesh.size) ** 2 * mesh.patch_sizes(reach).sum())

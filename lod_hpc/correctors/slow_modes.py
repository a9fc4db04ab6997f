"""Extra moments for spectra and time stepping: the slow modes of poorly conducting pockets.

Among the fine functions on K whose moments vanish, solve a_K(ψ, w) = μ (ρψ, w). With a moment
(ρψ, ·) for each μ below a cut Λ, the space misses no eigenvalue far below Λ.

Unlike the adapted method's, this mass matrix is not lumped. So the moment of a mode that lives on
the rim involves inner nodes too, as every moment must.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh, qr
from scipy.sparse import csr_array

from lod_hpc.correctors.element import Element, Interior
from lod_hpc.correctors.modes import lowest_eigenvalue, weights
from lod_hpc.forms.quadrature import LocalSpace
from lod_hpc.support.arrays import Floats

_ITERATIONS, _FIRST_BLOCK = 2, 8
# A combination of moments with less of its norm on the inner nodes cannot be set by them.
_LEAST_INNER_SHARE = 0.005
_LEAST_MASS = 1e-14


@dataclass(frozen=True)
class SlowModes:
    """The `cut` Λ, and ρ in the fine cells of each of this rank's elements."""

    cut: float
    densities: Mapping[int, Floats] = field(repr=False)


def add_slow_modes(element: Element, density: Floats, cut: float) -> None:
    """Give a fresh element a moment for each of its modes below `cut`, as far as it has room."""
    if mode_bound(element.space, element.coefficient, density) < cut:
        factors, schur = element.factorise()
        mass, moments = _mass(element.space, density), element.moments
        _, modes = _lowest_modes(Interior(factors, moments), schur, mass, len(moments), cut)
        rows = _independent((mass @ modes).T, moments, element.rim)
        element.add_moments(rows * np.linalg.norm(moments[0]), factors, schur)


def slowest_missing(element: Element, density: Floats, limit: float) -> float:
    """The lowest μ that the element's moments do not see, or `limit` if that is lower."""
    if mode_bound(element.space, element.coefficient, density) >= limit:
        return limit
    factors, schur = element.factorise()
    interior, mass = Interior(factors, element.moments), _mass(element.space, density)
    return min(_lowest_modes(interior, schur, mass, element.count, 0)[0], limit)


def mode_bound(space: LocalSpace, coefficient: Floats, density: Floats) -> float:
    """No μ is below that of the element's poorest conductivity with its highest density."""
    smallest, _ = weights(space.shape, coefficient)
    uniform = lowest_eigenvalue(space.shape.lattice, space.degree, space.is_total)
    return float(uniform * smallest.min() / density.max())


def _mass(space: LocalSpace, density: Floats) -> csr_array:
    return space.weighted_mass(density) if np.ptp(density) else density[0] * space.mass


def _lowest_modes(
    interior: Interior, schur: Floats, mass: csr_array, moments: int, cut: float
) -> tuple[float, Floats]:
    """The lowest μ, and the modes below `cut` in ascending order, by inverse subspace iteration."""
    rim, size = len(schur), mass.shape[0]
    on_rim = cho_factor(interior.energy(schur)[:rim, :rim], check_finite=False)

    def invert(loads: Floats) -> Floats:
        state, inner = interior.condense(loads)
        state[:rim], state[rim:] = cho_solve(on_rim, state[:rim], check_finite=False), 0
        return interior.extend(state, inner)

    random, images = np.random.default_rng(0), np.empty((size, 0))
    while True:
        more = min(max(_FIRST_BLOCK, images.shape[1]), size - moments - images.shape[1])
        images = np.hstack([images, invert(mass @ random.standard_normal((size, more)))])
        for _ in range(_ITERATIONS):
            block = qr(images, mode="economic", check_finite=False)[0]
            images = invert(loads := mass @ block)
        # Where cells have next to no mass, the block may have more directions than carry any.
        masses, axes = eigh(loads.T @ block, check_finite=False)
        has_mass = masses > _LEAST_MASS * masses[-1]
        axes = axes[:, has_mass] / np.sqrt(masses[has_mass])
        inverses, rotation = eigh(axes.T @ (loads.T @ images) @ axes, check_finite=False)
        low = np.flatnonzero(inverses * cut > 1)[::-1]
        # The modes converge only if the block reaches well beyond them.
        if len(low) <= 0.7 * len(masses) or len(masses) == size - moments:
            return 1 / inverses[-1], images @ (axes @ rotation[:, low])


def _independent(rows: Floats, moments: Floats, rim: int) -> Floats:
    """Those of `rows` that the inner nodes can set beside `moments`, with the earlier preferred."""
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    taken, kept = qr(moments[:, rim:].T, mode="economic", check_finite=False)[0], []
    mixing = np.eye(len(moments) + len(rows))  # `taken` in terms of the moments and the kept rows
    for index, inner in enumerate(rows[:, rim:]):
        count, along = taken.shape[1], inner @ taken
        inner = inner - taken @ along
        inner -= taken @ (inner @ taken)
        combination = np.append(-mixing[:count, :count] @ along, 1)
        if (share := np.linalg.norm(inner)) > _LEAST_INNER_SHARE * np.linalg.norm(combination):
            taken = np.column_stack([taken, inner / share])
            mixing[: count + 1, count] = combination / share
            kept.append(index)
    return rows[kept]

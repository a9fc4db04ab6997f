"""Work on the fine mesh that makes eigenpairs more accurate than their space, and finds any more.

A mode u with the value λ has the residual r = λMu − Au, and the correction e = A⁻¹r.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from lod_hpc.applications.pencil import FineForms
from lod_hpc.solution import Solution
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import (
    FineFunction,
    Footprint,
    build_within_memory,
    combinations,
    function_bytes,
)

FROM_BELOW = 0.6  # the estimate may be this much of the error
_MOST_SWEEPS, _SEARCH_STEPS = 30, 8
_DEPENDENT = 1e-9  # the share of a combination's energy from which it counts as a new direction


class Block(NamedTuple):
    """Ritz pairs, with the absolute `errors` of their values, after so many `sweeps`."""

    values: Floats
    modes: tuple[FineFunction, ...]
    errors: Floats
    sweeps: int = 0


class Sweeps:
    """Improves blocks whose first `count` pairs are wanted. K + `shift` M must be definite."""

    def __init__(self, forms: FineForms, count: int, shift: float) -> None:
        self._forms, self._count, self._shift = forms, count, shift

    def relative_errors(self, block: Block) -> Floats:
        """Those of the wanted values. A spare pair whose error is large may belong among them."""
        values = block.values[: self._count]
        scales = eigenvalue_scales(values, is_first_zero=self._shift > 0)
        # A large r·A⁻¹r must not bring a value below zero.
        sizes = np.maximum(abs(block.values), scales.min())
        exact = np.sort(block.values - block.errors / (1 + block.errors / sizes))
        return np.maximum(values - exact[: self._count], block.errors[: self._count]) / scales

    def improved(self, block: Block, goal: float) -> Block:
        """Block steepest descent: solve again in the span of the modes and their corrections.

        r·A⁻¹r understates an error that consists of modes just beyond the block. So the error
        of a sweep is at least what the next sweep gains.
        """
        best, stalled, space = block, 0, self._forms.space
        if self.relative_errors(best).max() <= FROM_BELOW * goal:
            return best
        needed = function_bytes(space, 3 * len(block.modes), written=False)
        build_within_memory(space, lambda: Footprint({"the modes' corrections": needed}))
        values, modes, size = block.values, block.modes, len(block.modes)
        for sweep in range(_MOST_SWEEPS):
            corrections = list(map(self._correction, values, modes))
            span = [*modes, *map(self._forms.without_mean, corrections)]
            lower, better = self._ritz_pairs(span, size)
            errors = np.maximum([one.energy for one in corrections], values - lower)
            found = Block(values, modes, errors, block.sweeps + sweep)
            worst, least = (self.relative_errors(one).max() for one in (found, best))
            stalled = 0 if worst < 0.8 * least else stalled + 1
            best = found if worst < least or not sweep else best
            if (sweep and worst <= FROM_BELOW * goal) or stalled > 3:
                break
            values, modes = lower, better
        return best

    def with_overlooked(self, block: Block, slack: float) -> Block | None:
        """The block with one more mode, if that lowers a wanted value by more than `slack`.

        Localisation can spoil a single mode so much that it is not among the space's lowest, and
        no residual of the others shows that. This search for it is Davidson's method from a
        random start, orthogonal to the block.
        """
        forms, count = self._forms, self._count
        basis: list[FineFunction] = []
        value, found = 0.0, _noise(forms)
        direction = forms.correction(forms.mass @ found)
        for _ in range(_SEARCH_STEPS):
            shares = forms.products(forms.mass @ direction, block.modes)
            basis += combinations([direction, *block.modes], np.append(1, -shares)[:, None])
            (value,), (found,) = self._ritz_pairs(basis, 1)
            direction = self._correction(value, found)
        if value > block.values[-1]:
            return None
        values, modes = self._ritz_pairs([*block.modes, found], len(block.modes) + 1)
        gains = block.values - values[:-1]
        scales = eigenvalue_scales(values[:count], is_first_zero=self._shift > 0)
        if (gains[:count] <= np.maximum(slack * scales, block.errors[:count])).all():
            return None
        errors = np.append(np.maximum(block.errors, gains), direction.energy)
        return Block(values, modes, errors, block.sweeps + 1)

    def _correction(self, value: float, mode: FineFunction) -> Solution:
        forms = self._forms
        return forms.correction(value * (forms.mass @ mode) - forms.stiffness @ mode)

    def _ritz_pairs(
        self, functions: Sequence[FineFunction], count: int
    ) -> tuple[Floats, tuple[FineFunction, ...]]:
        """The lowest in the span of `functions`, which may be nearly dependent."""
        mass = self._forms.mass.gram(functions)
        energy = self._forms.stiffness.gram(functions) + self._shift * mass
        norms = np.sqrt(np.where(energy.diagonal() > 0, energy.diagonal(), np.inf))
        weights, axes = eigh((energy + energy.T) / 2 / np.outer(norms, norms))
        kept = weights > _DEPENDENT
        orthonormal = axes[:, kept] / np.sqrt(weights[kept]) / norms[:, None]
        inverses, rotation = eigh(orthonormal.T @ mass @ orthonormal)
        inverses, rotation = inverses[::-1][:count], rotation[:, ::-1][:, :count]
        mixing = orthonormal @ rotation / np.sqrt(inverses)
        leading = abs(mixing * np.sqrt(mass.diagonal())[:, None]).argmax(axis=0)
        mixing *= np.sign(mixing[leading, range(len(inverses))])
        values, mixing = self._forms.ranks.comm.bcast((1 / inverses - self._shift, mixing))
        return values, combinations(functions, mixing)


def eigenvalue_scales(values: Floats, is_first_zero: bool) -> Floats:
    """What errors are relative to: each value, but the last one in place of a zero."""
    scales = np.abs(values)
    if is_first_zero:
        scales[0] = scales[-1] if len(scales) > 1 else 1
    return scales


def _noise(forms: FineForms) -> FineFunction:
    """Irregular nodal values, which do not depend on the ranks."""
    sizes = forms.space.parameters["size"]

    def values(*coordinates: Floats) -> Floats:
        waves = zip((129.898, 782.33, 377.19), coordinates, sizes, strict=False)
        return 43758.5 * np.sin(sum(k * x / size for k, x, size in waves)) % 1 - 0.5

    return forms.space.interpolate(values)

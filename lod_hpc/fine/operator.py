"""Bilinear forms on the fine space, held element by element."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy.sparse import sparray

from lod_hpc.fine.function import FineFunction
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats


@dataclass(frozen=True)
class FineOperator:
    """The sum of the matrices `on` each element, [test node, trial node].

    `operator @ function` is a source, and `space.assemble(operator)` its Galerkin matrix.
    """

    domain: Domain = field(repr=False)
    on: Callable[[int], sparray] = field(repr=False)
    is_symmetric: bool = True

    @property
    def is_stiffness(self) -> bool:
        """Whether it is a(u, v), which the elements hold in condensed form already."""
        return self.on == self.domain.stiffness

    def __matmul__(self, function: FineFunction) -> Source:
        with self.domain.ranks.together():
            loads = {e: self._times(e, function.on(e)) for e in self.domain.owned}
        return Source(self.domain.grid, loads)

    def gram(self, functions: Sequence[FineFunction]) -> Floats:
        """The form of each pair of `functions`, [test, trial]. Collective."""
        total = np.zeros((len(functions),) * 2)
        with self.domain.ranks.together():
            for element in self.domain.owned:
                values = np.array([function.on(element) for function in functions])
                images = np.array([self._times(element, row) for row in values])
                if self.is_stiffness:  # which saves digits at high contrast
                    values -= values.mean(axis=1, keepdims=True)
                total += values @ images.T
        return self.domain.ranks.sum(total)

    def _times(self, element: int, values: Floats) -> Floats:
        if self.is_stiffness:
            return self.domain.forces(element, values)
        return self.on(element) @ values


def mass_operator(domain: Domain, densities: Mapping[int, Floats] | None = None) -> FineOperator:
    """(ρu, v), with ρ = 1 by default."""
    if densities is None:
        return FineOperator(domain, lambda element: domain.space(element).mass)

    @cache
    def on(element: int) -> sparray:
        space, density = domain.space(element), densities[element]
        return space.weighted_mass(density) if np.ptp(density) else density[0] * space.mass

    return FineOperator(domain, on)

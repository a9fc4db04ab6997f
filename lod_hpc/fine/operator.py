"""Bilinear forms on the fine space, held element by element."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from operator import add

import numpy as np
from scipy.sparse import sparray

from lod_hpc.errors import InputError
from lod_hpc.fine.function import FineFunction
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats


@dataclass(frozen=True)
class FineOperator:
    """The sum of the matrices `on` each element, [test node, trial node].

    `operator @ function` is a source, and `space.assemble(operator)` its Galerkin matrix.
    Operators on one mesh can be added, subtracted and scaled.
    """

    domain: Domain = field(repr=False)
    on: Callable[[int], sparray] = field(repr=False)
    is_symmetric: bool = True

    @property
    def is_stiffness(self) -> bool:
        """Whether it is a(u, v), which the elements hold in condensed form already."""
        return self.on == self.domain.stiffness

    def __add__(self, other: "FineOperator") -> "FineOperator":
        if not isinstance(other, FineOperator):
            return NotImplemented
        if other.domain.grid is not self.domain.grid:
            raise InputError("the operators belong to unrelated spaces. Take both from one space.")
        terms = _Sum(self._terms + other._terms)
        return FineOperator(self.domain, terms, self.is_symmetric and other.is_symmetric)

    def __sub__(self, other: "FineOperator") -> "FineOperator":
        return self + -other

    def __mul__(self, factor: float) -> "FineOperator":
        terms = _Sum(tuple((float(factor) * weight, term) for weight, term in self._terms))
        return FineOperator(self.domain, terms, self.is_symmetric)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "FineOperator":
        return self * (1 / float(divisor))

    def __neg__(self) -> "FineOperator":
        return self * -1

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
                    values = self.domain.operator(element).without_kernel(values)
                total += values @ images.T
        return self.domain.ranks.sum(total)

    @property
    def _terms(self) -> tuple[tuple[float, "FineOperator"], ...]:
        return self.on.terms if isinstance(self.on, _Sum) else ((1.0, self),)

    def _times(self, element: int, values: Floats) -> Floats:
        if isinstance(self.on, _Sum):
            parts = (w * FineOperator._times(term, element, values) for w, term in self._terms)
            return reduce(add, parts)
        if self.is_stiffness:
            return self.domain.forces(element, values)
        return self.on(element) @ values


@dataclass(frozen=True)
class _Sum:
    """An element's matrix of Σ weight × operator. No term is a sum itself."""

    terms: tuple[tuple[float, FineOperator], ...]

    def __call__(self, element: int) -> sparray:
        return reduce(add, (weight * term.on(element) for weight, term in self.terms))


def mass_operator(domain: Domain, densities: Mapping[int, Floats] | None = None) -> FineOperator:
    """(ρu, v), with ρ = 1 by default."""
    if densities is None:
        return FineOperator(domain, lambda element: domain.space(element).mass)

    @cache
    def on(element: int) -> sparray:
        space, density = domain.space(element), densities[element]
        return space.weighted_mass(density) if np.ptp(density) else density[0] * space.mass

    return FineOperator(domain, on)

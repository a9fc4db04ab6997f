"""Bilinear forms on the fine space, held element by element."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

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

    def __matmul__(self, function: FineFunction) -> Source:
        with self.domain.ranks.together():
            loads = {
                element: self.on(element) @ function.on(element) for element in self.domain.owned
            }
        return Source(self.domain.grid, loads)


def mass_operator(domain: Domain, densities: Mapping[int, Floats] | None = None) -> FineOperator:
    """(ρu, v), with ρ = 1 by default."""
    if densities is None:
        return FineOperator(domain, lambda element: domain.space(element).mass)
    return FineOperator(domain, lambda e: domain.space(e).weighted_mass(densities[e]))

"""The source f, at the quadrature points of this rank's elements."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lod_hpc.fields.sampling import check_scalar
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats


class Source:
    """A source from the user's `data`. One that `is_rough` is given cell by cell."""

    def __init__(self, domain: Domain, data: Any) -> None:
        self.domain, self._field = domain, domain.field(data, "source")
        self.is_rough = self._field.is_cellwise

    def densities(self) -> Iterator[Floats]:
        """f on each owned element. The call is collective, and the iteration is not."""
        return self._checked(self._field.sample(self.domain.owned, self._points))

    def moments(self) -> Floats:
        """(f, Λ_j) as [owned element, function]. Collective."""
        domain, densities = self.domain, self.densities()
        moments = np.empty((len(domain.owned), domain.polynomial_count))
        with domain.ranks.together():
            for index, density in enumerate(densities):
                moments[index] = domain.space(domain.owned[index]).project(density)
        return moments

    def integrals(self) -> Floats:
        """The integrals of f and |f| over this rank's elements. Collective."""
        densities, integrals = self.densities(), np.zeros(2)
        with self.domain.ranks.together():
            for element, density in zip(self.domain.owned, densities, strict=True):
                weights = self.domain.space(element).weights
                integrals += density @ weights, np.abs(density) @ weights
        return integrals

    def _points(self, index: int) -> Floats:
        element = self.domain.owned[index]
        space = self.domain.space(element)
        points = space.shape.centres if self.is_rough else space.points
        return self.domain.mesh.origin(element) + points

    def _checked(self, samples: Iterator[Floats]) -> Iterator[Floats]:
        for index, values in enumerate(samples):
            if values.ndim != 1 or not np.isfinite(values).all():
                check_scalar(values, "source", self._field, self._points(index))
            cells = self.domain.space(self.domain.owned[index]).cells
            yield values[cells] if self.is_rough else values


class PolynomialSource(Source):
    """The function in V_H with the given moments on the owned elements."""

    def __init__(self, domain: Domain, moments: Floats) -> None:
        self.domain, self._moments, self.is_rough = domain, moments, False

    def densities(self) -> Iterator[Floats]:
        pairs = zip(self.domain.owned, self._moments, strict=True)
        return (self.domain.space(element).density(moments) for element, moments in pairs)

    def moments(self) -> Floats:
        return self._moments

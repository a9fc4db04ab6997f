"""The paper's operators, one by one, for study. All are collective.

An element of V_H is given by its moments [element, j] against the orthonormal Λ_{j,T}.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.correctors.bubbles import bubbles
from lod_hpc.correctors.seed import Seed
from lod_hpc.errors import InputError
from lod_hpc.fine.function import FineFunction, from_values, interpolate
from lod_hpc.offline.stage import Offline
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, join


class Operators:
    """`space.operators`. A function v may be anything that `space.interpolate` takes."""

    def __init__(self, domain: Domain, offline: Callable[[], Offline]) -> None:
        self._domain, self._offline = domain, offline

    def project(self, v: Any) -> Floats:
        """Π_H v, the L² projection onto V_H, as moments."""
        domain, v = self._domain, interpolate(self._domain, v)
        with domain.ranks.together():
            own = join([domain.space(element).moments @ v.on(element) for element in domain.owned])
        return domain.ranks.concatenate(own).reshape(domain.mesh.size, -1)

    def evaluate(self, moments: ArrayLike, points: ArrayLike) -> Floats:
        """The element of V_H with these moments, at `points` [point, axis]."""
        domain, moments = self._domain, check_moments(self._domain, moments)
        elements, reference = domain.locate(np.reshape(points, (-1, domain.mesh.dimension)))
        values = np.empty(len(elements))
        for element in np.unique(elements):
            at = elements == element
            values[at] = moments[element] @ domain.space(element).polynomials(reference[at])
        return values

    def bubbles(self, moments: ArrayLike) -> FineFunction:
        """B_H: the sum of the bubbles with these moments."""
        domain, moments = self._domain, check_moments(self._domain, moments)
        return FineFunction(
            domain, lambda element: moments[element] @ bubbles(domain.space(element))
        )

    def bubble(self, element: int, index: int = 0) -> FineFunction:
        """b_{j,T}, with j = `index` counted from 0."""
        moments = np.zeros((self._domain.mesh.size, self._domain.polynomial_count))
        self._check(element, index, moments.shape[1])
        moments[element, index] = 1
        return self.bubbles(moments)

    def quasi_interpolate(self, v: Any) -> FineFunction:
        """I_H v: the element means, averaged at each coarse vertex, and 0 at Dirichlet vertices."""
        domain, mesh = self._domain, self._domain.mesh
        means = self.project(v)[:, 0] / domain.ranks.concatenate(domain.root_volumes)
        averages = (mesh.stars @ means) / np.diff(mesh.stars.indptr)
        is_free = ~domain.boundary.fixed[mesh.entities[:, : mesh.cells.shape[1]]]
        corners = averages[mesh.cells] * is_free
        return FineFunction(domain, lambda e: mesh.cell.hats(mesh.shape(e).reference) @ corners[e])

    def stabilise(self, v: Any) -> FineFunction:
        """P_H v = I_H v + B_H (v − I_H v): a projection with the kernel of Π_H."""
        v = interpolate(self._domain, v)
        smooth = self.quasi_interpolate(v)
        rest = self.bubbles(self.project(v) - self.project(smooth))
        return FineFunction(self._domain, lambda element: smooth.on(element) + rest.on(element))

    def corrector(self, element: int, v: Any) -> FineFunction:
        """C_T^ℓ v: in W on the patch of T = `element`, with a(C v, w) = a_T(v, w) there."""
        domain, offline, v = self._domain, self._offline(), interpolate(self._domain, v)
        self._check(element)
        elements, seeds, inner = offline.elements, {}, {}
        with domain.ranks.together():
            if element in domain.owned:
                load = (domain.stiffness(element) @ v.on(element))[:, None]
                nothing = np.zeros((1, len(elements[element].energy)))
                seeds[element] = Seed(nothing, np.array([0]), loads=load)
                inner[element] = elements[element].interior.condense(load)[1]
        blocks, values = offline.corrector().correct(seeds), []
        with domain.ranks.together():
            for number, block in zip(domain.owned, blocks, strict=True):
                state = np.append(block.values.sum(axis=0), np.zeros(elements[number].count))
                values.append(elements[number].interior.extend(state[:, None], inner.get(number)))
        return from_values(domain, [part[:, 0] for part in values])

    def basis_function(self, element: int, index: int = 0) -> FineFunction:
        """The multiscale basis function of Λ_{j,T}. The adapted method's extra ones follow."""
        offline = self._offline()
        self._check(element)
        self._check(element, index, offline.elements.counts[element])
        column = offline.elements.first_columns[element] + index
        return combination(offline, np.equal(offline.basis.partition.owned, column) * 1.0)

    def _check(self, element: int, index: int = 0, count: int = 1) -> None:
        if not 0 <= element < self._domain.mesh.size:
            raise InputError(f"there is no element {element}. Find one with element_containing.")
        if not 0 <= index < count:
            raise InputError(f"there is no moment {index}. Use an index from 0 to {count - 1}.")


def combination(offline: Offline, coefficients: Floats, name: str = "u") -> FineFunction:
    """The combination of the basis with a coarse vector. Collective."""
    weights, first = offline.basis.weights(coefficients[:, None]), offline.domain.owned.start

    def values_on(element: int) -> Floats:
        state = offline.basis.state(element - first, weights)
        return offline.elements[element].interior.extend(state)[:, 0]

    return FineFunction(offline.domain, values_on, name)


def check_moments(domain: Domain, moments: ArrayLike) -> Floats:
    """`moments` as a finite array [element, j]."""
    array, shape = np.array(moments, float), (domain.mesh.size, domain.polynomial_count)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"moments must be finite, in the shape {shape}; these have {array.shape}.")
    return array

"""The paper's operators, one by one, for study. All are collective.

An element of V_H is given by its moments [element, j] against the orthonormal Λ_{j,T}.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.correctors.bubbles import bubbles
from lod_hpc.correctors.patch import Start
from lod_hpc.correctors.slow_modes import slowest_missing
from lod_hpc.errors import InputError
from lod_hpc.fine.function import FineFunction, interpolate
from lod_hpc.fine.operator import FineOperator, mass_operator
from lod_hpc.offline.model import CoarseModel
from lod_hpc.offline.patches import correct
from lod_hpc.online.estimator import Estimator
from lod_hpc.problem.coefficient import sample_density
from lod_hpc.problem.data import Data
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats, join
from lod_hpc.support.profile import Profile

BATCH = 36  # residuals at once: enough for dense products to run at full speed


class Operators:
    """`space.operators`. A function v may be anything that `space.interpolate` takes."""

    def __init__(self, domain: Domain, model: Callable[[], CoarseModel]) -> None:
        self._domain, self._model = domain, model

    def __repr__(self) -> str:
        return f"Operators(degree={self._domain.polynomials.degree})"

    @property
    def model(self) -> CoarseModel:
        """The condensed elements, the basis and the coarse system. It is for the toolkit."""
        return self._model()

    def stiffness(self) -> FineOperator:
        """a(u, v), which `space.assemble` takes, and which `@` applies to a function."""
        return FineOperator(self._domain, self._domain.stiffness)

    def mass(self, density: Data | None = None) -> FineOperator:
        """(ρu, v), likewise. The density ρ is 1 by default."""
        densities = None if density is None else sample_density(density, self._domain.grid)
        return mass_operator(self._domain, densities)

    def point_load(self, point: ArrayLike) -> Source:
        """v ↦ v(`point`), so that `space.assemble` gives the basis functions' values there."""
        grid = self._domain.grid
        loads = grid.split(np.zeros(grid.offsets[-1]))
        for element, _, cells, hats in grid.fine_cells(*grid.locate(np.reshape(point, (1, -1)))):
            loads[element][grid.mesh.lattice(element).cells[cells]] = hats
        return Source(grid, loads)

    def slowest_missing_mode(self, limit: float, density: Data = 1.0) -> float:
        """The lowest μ of a_K(ψ, w) = μ (ρψ, w) that no moment sees, if it is below `limit`.

        The space has no use for eigenvalues, or rates of change, that are not well below it.
        """
        domain, elements = self._domain, self._model().elements
        densities = sample_density(density, domain.grid)
        with domain.ranks.together():
            for number in domain.owned:
                limit = slowest_missing(elements[number], densities[number], limit)
        return -float(domain.ranks.max(-limit))

    def residual_energies(self, operator: FineOperator, vectors: Floats, factors: Floats) -> Floats:
        """r·A⁻¹r for the residuals r = (factor × `operator` − A) P x of many coarse vectors x.

        `vectors` has this rank's rows, and they must solve the Galerkin problem Pᵀr = 0.
        """
        model, energies = self._model(), []
        basis, elements, estimator = model.basis, model.elements, Estimator(model)
        for first in range(0, len(factors), BATCH):
            batch = slice(first, first + BATCH)
            states = basis.combine(basis.weights(np.ascontiguousarray(vectors[:, batch])))
            residuals, missed = -elements.apply(states), np.zeros(states.shape[1])
            with elements.ranks.together():
                for number, span in zip(elements.owned, elements.spans, strict=True):
                    interior = elements[number].interior
                    loads = operator.on(number) @ interior.extend(states[span] * factors[batch])
                    condensed, inner = interior.condense(loads)
                    residuals[span] += condensed
                    missed += np.einsum("ij,ij->j", inner, inner)
            energies.append(estimator.errors(residuals, elements.ranks.sum(missed))[1])
        return join(energies)

    def project(self, v: Data) -> Floats:
        """Π_H v, the L² projection onto V_H, as moments."""
        domain, v = self._domain, interpolate(self._domain, v)
        with domain.ranks.together():
            own = join([domain.space(element).moments @ v.on(element) for element in domain.owned])
        return domain.ranks.concatenate(own).reshape(domain.mesh.size, -1)

    def evaluate(self, moments: ArrayLike, points: ArrayLike) -> Floats:
        """The element of V_H with these moments, at `points` [point, axis]."""
        domain, moments = self._domain, check_moments(self._domain, moments)
        elements, reference = domain.grid.locate(np.reshape(points, (-1, domain.mesh.dimension)))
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
        moments = np.zeros((self._domain.mesh.size, self._domain.polynomials.count))
        self._check(element, index, moments.shape[1])
        moments[element, index] = 1
        return self.bubbles(moments)

    def quasi_interpolate(self, v: Data) -> FineFunction:
        """I_H v: the element means, averaged at each coarse vertex, and 0 at Dirichlet vertices."""
        domain, mesh = self._domain, self._domain.mesh
        means = self.project(v)[:, 0] / domain.ranks.concatenate(domain.polynomials.root_volumes)
        averages = (mesh.stars @ means) / np.diff(mesh.stars.indptr)
        is_free = ~domain.boundary.fixed[mesh.entities[:, : mesh.cells.shape[1]]]
        corners = averages[mesh.cells] * is_free
        return FineFunction(domain, lambda e: mesh.cell.hats(mesh.shape(e).reference) @ corners[e])

    def stabilise(self, v: Data) -> FineFunction:
        """P_H v = I_H v + B_H (v − I_H v): a projection with the kernel of Π_H."""
        v = interpolate(self._domain, v)
        smooth = self.quasi_interpolate(v)
        return smooth + self.bubbles(self.project(v) - self.project(smooth))

    def corrector(self, element: int, v: Data) -> FineFunction:
        """C_T^ℓ v: in W on the patch of T = `element`, with a(C v, w) = a_T(v, w) there."""
        domain, model, v = self._domain, self._model(), interpolate(self._domain, v)
        self._check(element)
        if not model.plan.scheme.has_correctors:
            return 0.0 * interpolate(domain, v)
        elements, starts, inner = model.elements, {}, {}
        with domain.ranks.together():
            if element in domain.owned:
                load = (domain.stiffness(element) @ v.on(element))[:, None]
                nothing = np.zeros((1, len(elements[element].energy)))
                starts[element] = Start(nothing, np.array([0]), loads=load)
                inner[element] = elements[element].interior.condense(load)[1]
        blocks, values = correct(model.plan, elements, starts, Profile()), {}
        with domain.ranks.together():
            for number, block in zip(domain.owned, blocks, strict=True):
                state = block.values.sum(axis=0)
                state = np.pad(state, (0, len(elements[number].energy) - len(state)))
                values[number] = elements[number].interior.extend(state[:, None], inner.get(number))
        return FineFunction(domain, lambda number: values[number][:, 0])

    def basis_function(self, element: int, index: int = 0) -> FineFunction:
        """The multiscale basis function of Λ_{j,T}. The adapted method's extra ones follow."""
        model = self._model()
        self._check(element)
        if not model.basis.is_dual:
            raise InputError(
                f"the basis of {model.plan.method} belongs to the vertices, not to the moments. "
                "Give space.expand a unit vector."
            )
        self._check(element, index, model.elements.counts[element])
        column = model.basis.first_columns[element] + index
        return FineFunction(
            self._domain, model.basis.expand(np.equal(model.basis.partition.owned, column) * 1.0)
        )

    def _check(self, element: int, index: int = 0, count: int = 1) -> None:
        if not 0 <= element < self._domain.mesh.size:
            raise InputError(f"there is no element {element}. Find one with element_containing.")
        if not 0 <= index < count:
            raise InputError(f"there is no moment {index}. Use an index from 0 to {count - 1}.")


def check_moments(domain: Domain, moments: ArrayLike) -> Floats:
    """`moments` as a finite array [element, j]."""
    array, shape = np.array(moments, float), (domain.mesh.size, domain.polynomials.count)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"moments must be finite, in the shape {shape}; these have {array.shape}.")
    return array

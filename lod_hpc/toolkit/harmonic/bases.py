"""The real bases in which the problem is solved: the nodal one, and the enriched multiscale one.

An absorbing side acts on the multiscale space like the Neumann load iωβu, which the space is not
built for. So each element on such a side adds one function for each polynomial q on its absorbing
facets: the response to the load βq among the functions whose moments vanish.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Protocol

import numpy as np
from scipy.sparse import block_array, csr_array, triu

from lod_hpc.correctors.element import Element, MemoryBudget
from lod_hpc.correctors.patch import Start
from lod_hpc.fields.tensors import diagonal
from lod_hpc.fine.operator import FineOperator
from lod_hpc.fine.system import ElementSystem
from lod_hpc.forms.quadrature import INSIDE
from lod_hpc.offline.galerkin import galerkin_matrix, move_rows
from lod_hpc.offline.model import CoarseModel
from lod_hpc.offline.patches import correct
from lod_hpc.online.estimator import Estimator
from lod_hpc.parallel.partition import Partition
from lod_hpc.problem.dirichlet import side_lifts
from lod_hpc.support.arrays import Floats, offsets_of
from lod_hpc.support.profile import Profile
from lod_hpc.toolkit.harmonic.columns import Columns, Part
from lod_hpc.toolkit.harmonic.forms import HarmonicForms

_STEP = 0.02  # σ/ω², where a smaller one would magnify the round-off in S_K
_NEGLIGIBLE = 1e-5  # of a source's largest load: where it is less, it gets no corrector
_INDEPENDENT = 1e-5  # the least singular value of an element's facet loads, over the largest


class HarmonicBasis(Protocol):
    """The columns of P. Vectors are this rank's rows of the `partition`. All is collective."""

    partition: Partition

    def triangles(self, highest: float) -> list[csr_array]:
        """This rank's rows of the upper triangles of PᵀAP, PᵀMP and PᵀBP.

        They serve for frequencies up to the `highest`.
        """

    def restrict(self, loads: Columns) -> Floats:
        """Pᵀb."""

    def expand(self, vectors: Floats) -> Floats:
        """Px, as a local array."""

    def responses(self, loads: Columns) -> Columns:
        """The parts of A⁻¹b near the loads that the basis cannot hold."""

    def smooth(self, residuals: Floats) -> tuple[Floats, Floats]:
        """About A⁻¹r for a local array with Pᵀr = 0, and the energy of its parts in elements."""

    def lifts(self) -> Floats:
        """For each Dirichlet side, the function that is 1 there, by which its flux is tested."""


class NodalBasis:
    """That of the fine method."""

    def __init__(self, forms: HarmonicForms) -> None:
        self._forms, self._grid = forms, forms.domain.grid
        self._system = ElementSystem(forms.domain)
        self.partition = self._system.partition

    def triangles(self, highest: float) -> list[csr_array]:
        forms, domain, found = self._forms, self._forms.domain, []

        def damping(element: int) -> csr_array:
            return forms.dampings.get(element, csr_array((domain.mesh.lattice(element).size,) * 2))

        for on in (domain.stiffness, forms.mass.on, damping):
            matrix = self._system.assemble(FineOperator(domain, on))
            rows = csr_array(matrix.getValuesCSR()[::-1], self._system.sizes)
            found.append(csr_array(triu(rows, self.partition.owned.start)))
            matrix.destroy()
        return found

    def restrict(self, loads: Columns) -> Floats:
        local, split = loads.combined(np.eye(loads.count)), self._grid.split
        return np.column_stack([self._system.restrict(split(column)) for column in local.T])

    def expand(self, vectors: Floats) -> Floats:
        local = np.empty((self._grid.offsets[-1], vectors.shape[1]))
        for column, vector in zip(local.T, vectors.T, strict=True):
            column[:] = np.concatenate([[], *self._system.expand(vector).values()])
        return local

    def responses(self, loads: Columns) -> Columns:
        return Columns(self._grid, loads.count, {})

    def smooth(self, residuals: Floats) -> tuple[Floats, Floats]:
        return np.zeros(residuals.shape), np.zeros(residuals.shape[1])

    def lifts(self) -> Floats:
        domain = self._forms.domain
        local = np.zeros((self._grid.offsets[-1], len(domain.boundary.sides)))
        views = self._grid.split(local)
        for element, (sides, rims) in side_lifts(domain, 0).items():
            if element in views:
                views[element][: rims.shape[1], sides] = rims.T
        return local


class EnrichedBasis:
    """The multiscale basis, and after it the functions of the absorbing facets."""

    def __init__(self, forms: HarmonicForms, model: CoarseModel, profile: Profile) -> None:
        self._forms, self._model, self._profile = forms, model, profile
        self._basis, self._elements, self._grid = model.basis, model.elements, forms.domain.grid
        self._estimator, ranks = Estimator(model), forms.domain.ranks
        with ranks.together():
            touching = sorted(forms.dampings) if model.plan.scheme.has_correctors else []
            loads = {element: self._facet_loads(element) for element in touching}
        ends = offsets_of([load.shape[1] for load in loads.values()])
        firsts = offsets_of(ranks.concatenate(ends[-1:]))
        ends += firsts[ranks.rank]
        parts = {e: (np.arange(*ends[i : i + 2]), loads[e]) for i, e in enumerate(loads)}
        self._added = int(firsts[-1])
        self._facet_rims = self._rims_for(Columns(self._grid, self._added, parts))
        self._size = self._basis.size + self._added
        self.partition = Partition(ranks, np.arange(ranks.size + 1) * self._size // ranks.size)

    def triangles(self, highest: float) -> list[csr_array]:
        forms, elements = self._forms, self._elements

        def mass(number: int) -> Floats:
            """E_KᵀM_K E_K is the derivative of S_K along A_K + σM_K. A difference quotient takes a
            quarter of the time of the product, and adds σ/ω² of the space's own error."""
            element, density = elements[number], forms.densities[number]
            width = element.space.volume ** (1 / forms.domain.mesh.dimension)
            slowest = diagonal(element.coefficient).min() / density.max() / width**2
            step = _STEP * max(highest**2, 0.1 * slowest)
            weights = dict(element.operator.weights)
            weights[INSIDE] = weights.get(INSIDE, 0) + step * density
            shifted = Element(
                replace(element.operator, weights=weights), MemoryBudget(0), element.extra
            )
            return (shifted.energy - element.energy) / step

        def damping(number: int) -> Floats:
            rim = elements[number].rim
            return np.pad(forms.dampings[number][:rim, :rim].toarray(), (0, elements[number].count))

        kept = cache(mass)  # where the facet functions need it again
        return [
            self._triangle(lambda number: elements[number].energy, list(elements.owned)),
            self._triangle(
                lambda n: (kept if n in self._facet_rims else mass)(n), [*elements.owned]
            ),
            self._triangle(damping, sorted(forms.dampings)),
        ]

    def restrict(self, loads: Columns) -> Floats:
        elements = self._elements
        states = np.zeros((elements.state_size, loads.count))
        added = np.zeros((self._added, loads.count))
        with elements.ranks.together():
            for number, (columns, values) in loads.parts.items():
                condensed = elements[number].interior.condense(values)[0]
                states[self._span(number), columns] = condensed
                if number in self._facet_rims:
                    rows, rims = self._facet_rims[number]
                    added[np.ix_(rows, columns)] += rims.T @ condensed[: len(rims)]
        tested = elements.ranks.concatenate(self._basis.test(states)[0])
        return np.vstack([tested, elements.ranks.sum(added)])[self.partition.span]

    def expand(self, vectors: Floats) -> Floats:
        basis = self._basis
        coarse, added = np.split(self._grid.ranks.concatenate(vectors), [basis.size])
        states = basis.combine(basis.weights(coarse[basis.partition.span]))
        for number, (rows, rims) in self._facet_rims.items():
            states[self._span(number)][: len(rims)] += rims @ added[rows]
        return self._extended(states, {})

    def responses(self, loads: Columns) -> Columns:
        sizes, parts = np.zeros(loads.count), {}
        for columns, values in loads.parts.values():
            sizes[columns] = np.maximum(sizes[columns], abs(values).max(axis=0))
        sizes = self._grid.ranks.max(sizes)
        for number, (columns, values) in loads.parts.items():
            matters = abs(values).max(axis=0) > _NEGLIGIBLE * sizes[columns]
            parts[number] = columns[matters], values[:, matters]
        loads, found = Columns(self._grid, loads.count, parts), {}
        all_rims = self._rims_for(loads)
        with self._grid.ranks.together():
            for number, (columns, rims) in all_rims.items():
                element, inner = self._elements[number], None
                interior, zeros = element.interior, len(element.energy) - len(rims)
                state = np.pad(rims, [(0, zeros), (0, 0)])
                if number in loads.parts:
                    some, values = loads.parts[number]
                    inner = np.zeros((len(values) - element.rim, len(columns)))
                    inner[:, np.searchsorted(columns, some)] = interior.condense(values)[1]
                found[number] = columns, interior.extend(state, inner)
        return Columns(self._grid, loads.count, found)

    def smooth(self, residuals: Floats) -> tuple[Floats, Floats]:
        elements, inner, count = self._elements, {}, residuals.shape[1]
        states, energies = np.empty((elements.state_size, count)), np.zeros(count)
        with elements.ranks.together():
            for number, load in self._grid.split(residuals).items():
                states[self._span(number)], inner[number] = elements[number].interior.condense(load)
                energies += np.einsum("ij,ij->j", inner[number], inner[number])
        energies = elements.ranks.sum(energies)
        return self._extended(self._estimator.errors(states, energies)[0], inner), energies

    def lifts(self) -> Floats:
        basis = self._basis
        if not basis.lifts:
            return np.zeros((self._grid.offsets[-1], 0))
        return self._extended(basis.combine(basis.lift_weights(np.eye(basis.lifts))), {})

    def _facet_loads(self, number: int) -> Floats:
        """(βq, v) for the element's polynomials q, as far as these loads are independent.

        That is judged on the nodes that no other element has, so it holds among all elements.
        """
        domain, space = self._forms.domain, self._forms.domain.space(number)
        loads = self._forms.dampings[number] @ space.polynomials(space.shape.reference).T
        is_own = (self._grid.sharing(number) == 1) & ~domain.fixed(number) & loads.any(axis=1)
        _, sizes, mixing = np.linalg.svd(loads[is_own], full_matrices=False)
        is_kept = sizes > _INDEPENDENT * sizes.max(initial=0)
        return loads @ (mixing[is_kept].T / sizes[is_kept])

    def _rims_for(self, loads: Columns) -> dict[int, Part]:
        """The states of the loads' responses on their patches, less moments that must vanish."""
        elements, starts = self._elements, {}
        for number, (columns, values) in loads.parts.items():
            nothing = np.zeros((len(columns), len(elements[number].energy)))
            starts[number] = Start(nothing, columns, loads=values)
        if not elements.ranks.max(len(starts)):
            return {}
        blocks = correct(self._model.plan, elements, starts, Profile(self._profile.shown))
        pairs = zip(elements.owned, blocks, strict=True)
        return {n: (block.columns, block.values.T) for n, block in pairs if len(block.columns)}

    def _triangle(self, form: Callable[[int], Floats], numbers: list[int]) -> csr_array:
        """That of the sum over the elements `numbers` of a `form` on their states."""
        basis, added = self._basis, self._added
        plain = galerkin_matrix(basis, basis.partition, self._profile, form, numbers)
        coupling, among = np.zeros((len(basis.reach), added)), np.zeros((added, added))
        with self._grid.ranks.together():
            near = [number for number in numbers if number in self._facet_rims]
            for number, (places, states) in zip(near, basis.states(near), strict=True):
                columns, rims = self._facet_rims[number]
                images = form(number)[:, : len(rims)] @ rims
                coupling[np.ix_(places, columns)] += states @ images
                among[np.ix_(columns, columns)] += rims.T @ images[: len(rims)]
        rows = np.append(basis.reach, basis.size + np.arange(added))
        blocks = (
            csr_array((len(rows), basis.size)),
            csr_array(np.vstack([coupling, np.triu(among)])),
        )
        plain.resize(plain.shape[0], self._size)
        own = np.array(basis.partition.owned, np.int64)
        further = move_rows(rows, block_array([blocks], format="csr"), self.partition)
        return move_rows(own, plain, self.partition) + further

    def _extended(self, states: Floats, inner: dict[int, Floats]) -> Floats:
        local = np.empty((self._grid.offsets[-1], states.shape[1]))
        with self._grid.ranks.together():
            for number, view in self._grid.split(local).items():
                interior = self._elements[number].interior
                view[:] = interior.extend(states[self._span(number)], inner.get(number))
        return local

    def _span(self, number: int) -> slice:
        return self._elements.spans[number - self._elements.owned.start]

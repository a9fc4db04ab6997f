"""The condensed elements of one rank: its own, and those that it borrows from its neighbours."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg.blas import dsymv

from lod_hpc.correctors.element import Element, MemoryBudget, dissection_of, interior_bytes
from lod_hpc.correctors.slow_modes import add_slow_modes
from lod_hpc.fields.tensors import same_values
from lod_hpc.forms.operator import ElementOperator
from lod_hpc.offline.plan import Plan
from lod_hpc.parallel.memory import Footprint
from lod_hpc.problem.domain import Polynomials
from lod_hpc.support.arrays import Floats, Integers, offsets_of, ranges
from lod_hpc.support.profile import Profile

# What the build may spend on keeping the elements' factors. A second solve lifts this limit.
KEPT_FACTORS = 2.0**30
# Measured bytes: of an element's Python objects, and of Firedrake's kept mesh for a node in 2D.
_OBJECTS, _MESH_NODE = 9e3, 1200


def kept_factors(dimension: int) -> float:
    """In 3D memory is scarcer, and the factors take little of the time."""
    return KEPT_FACTORS / 4 if dimension == 3 else KEPT_FACTORS


class Elements(dict[int, Element]):
    """Elements by number. Making them is collective.

    A local state has the states of the owned elements end to end, the i-th in `spans[i]`.
    The basis functions of element K are the columns from `first_columns[K]` on.
    """

    def __init__(
        self, polynomials: Polynomials, own: Mapping[int, Element], budget: MemoryBudget
    ) -> None:
        self.polynomials, self.grid, self.budget = polynomials, polynomials.grid, budget
        self.ranks, self.owned = self.grid.ranks, self.grid.owned
        self.update((number, own[number]) for number in self.owned)
        rims = np.array([element.rim for element in self.values()], np.int64)
        counts = np.array([element.count for element in self.values()], np.int64)
        self.counts = self.ranks.concatenate(counts)
        self.first_columns = offsets_of(self.counts)
        offsets = offsets_of(rims + counts)
        self.spans = [slice(*ends) for ends in pairwise(offsets)]
        self.state_size = int(offsets[-1])
        self.moment_places = ranges(offsets[:-1] + rims, counts)
        # Where a local state has the moments against V_H, [owned element, function].
        self.polynomial_places = (offsets[:-1] + rims)[:, None] + np.arange(polynomials.count)

    def require(self, numbers: Integers) -> None:
        """Fetch those of the elements `numbers` that other ranks own. Collective."""
        missing = np.array([number for number in numbers.tolist() if number not in self], np.int64)
        parts = self.grid.partition.split(missing)
        asked = self.ranks.exchange({rank: missing[at].tolist() for rank, at in parts.items()})
        with self.ranks.together():
            replies = {
                rank: [_portable(self[number]) for number in wanted]
                for rank, wanted in asked.items()
            }
        for rank, reply in self.ranks.exchange(replies).items():
            shared: dict[int, Element] = {}
            for number, (values, weights, extra, energy) in zip(
                missing[parts[rank]].tolist(), reply, strict=True
            ):
                operator = ElementOperator(self.polynomials.on(number), values, weights)
                new = Element(operator, self.budget, extra, energy)
                self[number] = shared.setdefault(id(energy), new)

    def apply(self, states: Floats) -> Floats:
        """S_K times each element's part of a local state."""
        result = np.empty_like(states)
        for number, span in zip(self.owned, self.spans, strict=True):
            energy, state = self[number].energy, states[span]
            if state.shape[1:] == (1,):  # then memory is the limit, and dsymv reads half as much
                result[span, 0] = dsymv(1.0, energy.T, state[:, 0])
            else:
                result[span] = energy @ state
        return result

    @cached_property
    def one(self) -> Floats:
        """The local state of the function 1."""
        state = np.ones(self.state_size)
        for number, span in zip(self.owned, self.spans, strict=True):
            state[span][self[number].rim :] = self[number].moments.sum(axis=1)
        return state


def _portable(element: Element) -> tuple[Floats, Mapping[int, Floats], Floats, Floats]:
    """All that another rank needs to know of an element."""
    return element.coefficient, element.operator.weights, element.extra, element.energy


def condense_elements(
    plan: Plan,
    profile: Profile,
    ready: Mapping[int, Element] | None = None,
    budget: MemoryBudget | None = None,
) -> Elements:
    """Find the extra moments and S_K of the owned elements that are not `ready`. Collective."""
    domain, slow, ready = plan.domain, plan.slow_modes, ready or {}
    budget = budget or MemoryBudget(kept_factors(domain.mesh.dimension))
    with domain.ranks.together():
        fresh = {
            number: Element(domain.operator(number, floored=True), budget)
            for number in domain.owned
            if number not in ready
        }
        shared = share_equal(fresh, slow.densities if slow else None)
        distinct = {element: number for number, element in shared.items()}
        for element, number in profile.track(distinct.items(), "elements", len(distinct)):
            add_all_modes(plan, number, element)
            element.energy  # noqa: B018
            profile.flops["elements"] += dissection_of(element.lattice).flops
    return Elements(domain.polynomials, {**ready, **shared}, budget)


def element_footprint(plan: Plan, count: float, halo: float) -> Footprint:
    """What elements with `count` moments allocate, if each owned one brings `halo` borrowed."""
    domain, mesh = plan.domain, plan.domain.mesh
    sizes = np.array([(a.rim, a.size, interior_bytes(a, int(count))) for a in mesh.lattices], float)
    rims, nodes, factors = sizes[mesh.lattice_index[domain.partition.span]].T
    shapes, points = {mesh.shape(element) for element in domain.owned}, 3**mesh.dimension
    # For each node: a column of B_K, and quadrature points with their weights.
    quadrature = 8 * (count + points * (mesh.dimension + 1)) * sum(s.lattice.size for s in shapes)
    parts = {
        "quadrature and Firedrake's meshes": quadrature
        + _MESH_NODE * points / 9 * sizes[:, 1].sum(),
        "the coefficient and one load": (2 * 8 * nodes + _OBJECTS).sum(),
        "the elements' factors": min(factors.sum(), kept_factors(mesh.dimension)),
        "the condensed element matrices": (1 + halo) * (8 * (rims + count) ** 2).sum(),
    }
    return Footprint(parts)


def add_all_modes(plan: Plan, number: int, element: Element) -> None:
    """Give the fresh element `number` the extra moments that the plan asks for."""
    plan.scheme.add_moments(element)
    if slow := plan.slow_modes:
        add_slow_modes(element, slow.densities[number], slow.cut)


def share_equal(
    elements: Mapping[int, Element], densities: Mapping[int, Floats] | None = None
) -> dict[int, Element]:
    """The elements, with one object for equal ones, so that their work is done once."""
    seen: dict[object, list[int]] = defaultdict(list)

    def are_equal(first: int, second: int) -> bool:
        return (
            np.array_equal(elements[first].extra, elements[second].extra)
            and elements[first].operator.equals(elements[second].operator)
            and (not densities or same_values(densities[first], densities[second]))
        )

    shared = {}
    for number, element in elements.items():
        similar = seen[element.operator.key]
        equal = next((other for other in similar if are_equal(other, number)), number)
        if equal == number:
            similar.append(number)
        shared[number] = elements[equal]
    return shared

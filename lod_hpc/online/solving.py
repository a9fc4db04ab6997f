"""The online stage: solutions for a batch of sources under the same conditions.

A solution is a combination of the basis plus a particular part, which has zero moments. That
part carries the Dirichlet data, and the response in W to wells, fluxes and rough sources.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lod_hpc.correctors.seed import Seed
from lod_hpc.offline.elements import Elements
from lod_hpc.offline.patches import starts
from lod_hpc.offline.stage import Offline
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats


@dataclass
class Loads:
    """Condensed loads as local states [entry, source].

    Of each load's inner part (see `Interior.condense`), `inner` has what the solution includes,
    by element, and `missed` [owned element, source] has the energy of the rest. `rough` has the
    nodal loads that get correctors.
    """

    states: Floats
    smooth: Floats  # the part of `states` that gets no correctors
    missed: Floats
    inner: dict[int, Floats] = field(default_factory=dict)
    rough: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def zero(cls, elements: Elements, count: int) -> "Loads":
        """Room for `count` loads."""
        states, smooth = (np.zeros((elements.state_size, count)) for _ in range(2))
        return cls(states, smooth, np.zeros((len(elements.domain.owned), count)))

    def column(self, index: int) -> "Loads":
        """One of the loads."""
        inner = {number: part[:, [index]] for number, part in self.inner.items()}
        states, smooth, missed = (a[:, [index]] for a in (self.states, self.smooth, self.missed))
        return Loads(states, smooth, missed, inner)


@dataclass
class Result:
    """One solution. `weights` and the local state `particular` have one column."""

    coefficients: Floats
    weights: Floats
    particular: Floats | None
    energy: float
    outflow: Floats  # by Dirichlet side
    loads: Loads | None = None


def condense_loads(
    elements: Elements, sources: Sequence[Source], conditions: Conditions, corrected: Sequence[bool]
) -> Loads:
    """E_Kᵀ of the fine loads. Collective."""
    domain, count = elements.domain, len(sources)
    loads = Loads.zero(elements, count)
    streams, integrals = [source.densities() for source in sources], np.zeros((2, count))
    with domain.ranks.together():
        for index, number in enumerate(domain.owned):
            space, densities = domain.space(number), np.column_stack([next(s) for s in streams])
            if not domain.boundary.sides:
                integrals += space.weights @ densities, space.weights @ np.abs(densities)
            _add_load(loads, elements, index, space.load(densities), corrected, conditions)
    _balance(loads, elements, conditions, integrals)
    return loads


def solve(
    offline: Offline,
    sources: Sequence[Source],
    conditions: Conditions,
    corrected: Sequence[bool],
    projected: bool,
) -> list[Result]:
    """Solve for `sources`, or with `projected` for their Π_H f. Collective."""
    elements, basis, ranks = offline.elements, offline.basis, offline.domain.ranks
    if projected:
        moments = np.stack([source.moments() for source in sources], axis=-1)
        by_side = conditions.dirichlet.by_side
        if by_side is not None and not by_side.any() and not ranks.max(len(conditions.loads)):
            return _solve_coarse(offline, moments, conditions)
        loads = _projected_loads(elements, moments, conditions)
    else:
        loads = condense_loads(elements, sources, conditions, corrected)

    particular = _particular(offline, loads, conditions)
    with ranks.together():
        remaining = loads.states - (0 if particular is None else elements.apply(particular))
    coefficients = offline.system.solve(basis.test(remaining)[0])
    return results(offline, coefficients, particular, loads)


def results(
    offline: Offline, coefficients: Floats, particular: Floats | None, loads: Loads
) -> list[Result]:
    """Add the energies and the flows to solutions for `loads`. Collective."""
    elements, basis, ranks = offline.elements, offline.basis, offline.domain.ranks
    weights = basis.weights(coefficients)
    with ranks.together():
        states = basis.combine(weights) + (0 if particular is None else particular)
        forces = elements.apply(states)
    inner_energy = sum((part**2).sum(axis=0) for part in loads.inner.values())
    energies = ranks.sum((states * forces).sum(axis=0) + inner_energy)
    # The residual on a side's lift is the flow through that side.
    outflow = basis.test(loads.states - forces)[1]
    outflow = _conserved(offline, outflow, _totals(elements, loads.states))
    return [
        Result(
            coefficients[:, k], weights[:, [k]], None if particular is None else particular[:, [k]],
            energies[k], outflow[:, k], loads.column(k),
        )
        for k in range(len(energies))
    ]  # fmt: skip


def _solve_coarse(offline: Offline, moments: Floats, conditions: Conditions) -> list[Result]:
    """The basis is dual to the Λ_j, so the loads are the moments, and no element is visited."""
    elements, domain, basis = offline.elements, offline.domain, offline.basis
    integrals = domain.root_volumes[:, None] * moments[:, 0]
    for total, size in zip(integrals.sum(axis=0), _magnitudes(elements, moments), strict=True):
        conditions.excess(total, size)
    loads = np.zeros((len(basis.partition.owned), moments.shape[2]))
    loads[basis.firsts[:, None] + np.arange(moments.shape[1])] = moments
    coefficients = offline.system.solve(loads)
    weights = basis.weights(coefficients)
    sums = [(loads * coefficients).sum(axis=0), integrals.sum(axis=0)]
    energies, totals, *outflow = domain.ranks.sum([*sums, *-offline.lift_coupling.T @ coefficients])
    flows = _conserved(offline, np.reshape(outflow, (-1, len(totals))), totals)
    return [
        Result(coefficients[:, k], weights[:, [k]], None, energies[k], flows[:, k])
        for k in range(len(totals))
    ]


def _projected_loads(elements: Elements, moments: Floats, conditions: Conditions) -> Loads:
    domain, count = elements.domain, moments.shape[2]
    loads = Loads.zero(elements, count)
    with domain.ranks.together():
        for number, load in conditions.loads.items():
            nothing = np.zeros((len(load), count))
            _add_load(loads, elements, number - domain.owned.start, nothing, [False], conditions)
    loads.states[elements.polynomial_places] += moments
    totals = domain.root_volumes @ moments[:, 0]
    _balance(loads, elements, conditions, np.array([totals, _magnitudes(elements, moments)]))
    return loads


def _add_load(
    loads: Loads,
    elements: Elements,
    index: int,
    source: Floats,
    corrected: Sequence[bool],
    conditions: Conditions,
) -> None:
    """Condense the nodal loads [node, source] and those of the conditions on one element."""
    number = elements.domain.owned[index]
    extra = conditions.loads.get(number)
    if extra is None and not source.any():
        return
    both = source if extra is None else np.column_stack([source, extra])
    states, inner = elements[number].interior.condense(both)
    count, chosen = source.shape[1], np.array(corrected)
    loads.missed[index] = (inner[:, :count] ** 2).sum(axis=0) * ~chosen
    loads.states[elements.spans[index]] = states[:, :count] + (
        0 if extra is None else states[:, -1:]
    )
    loads.smooth[elements.spans[index]] = states[:, :count] * ~chosen
    if extra is not None or chosen.any():
        loads.rough[number] = source * chosen + (0 if extra is None else extra[:, None])
        loads.inner[number] = inner[:, :count] * chosen + (0 if extra is None else inner[:, -1:])


def _balance(loads: Loads, elements: Elements, conditions: Conditions, integrals: Floats) -> None:
    excess = [conditions.excess(*pair) for pair in integrals.T]
    loads.states[elements.polynomial_places[:, 0]] -= np.outer(elements.domain.root_volumes, excess)


def _particular(offline: Offline, loads: Loads, conditions: Conditions) -> Floats | None:
    """The local states of the particular parts, or None if they vanish."""
    elements, dirichlet = offline.elements, conditions.dirichlet
    count, total = loads.states.shape[1], None
    seeds: dict[int, Seed] = {}
    if dirichlet.by_side is None:
        lifts = {e: (np.array([0]), data[None]) for e, data in dirichlet.values().items()}
        for number, lift in starts(elements, offline.settings.method, lifts, False).items():
            seeds[number] = Seed(lift.states, np.arange(count), np.ones((count, 1)))
    elif dirichlet.by_side.any():
        weights = offline.basis.lift_weights(dirichlet.by_side[:, None])
        total = offline.basis.combine(weights).repeat(count, axis=1)
    for number, rough in loads.rough.items():
        start = seeds[number].states if number in seeds else np.zeros(len(elements[number].energy))
        seeds[number] = Seed(np.tile(start, (count, 1)), np.arange(count), loads=rough)
    if elements.ranks.max(len(seeds)):
        total = np.zeros_like(loads.states) if total is None else total
        for block, span in zip(offline.corrector().correct(seeds), elements.spans, strict=True):
            total[span][: block.values.shape[1], block.columns] += block.values.T
    return total


def _totals(elements: Elements, loads: Floats) -> Floats:
    """Each load on the function 1: all that is put in. Collective."""
    one = np.ones(elements.state_size)
    for number, span in zip(elements.domain.owned, elements.spans, strict=True):
        one[span][elements[number].rim :] = elements[number].moments.sum(axis=1)
    return elements.ranks.sum(one @ loads)


def _magnitudes(elements: Elements, moments: Floats) -> Floats:
    """A bound on the integral of |Π_H f| over this rank's elements."""
    return elements.domain.root_volumes @ np.linalg.norm(moments, axis=1)


def _conserved(offline: Offline, outflow: Floats, totals: Floats) -> Floats:
    """The space of p-LOD lacks the constants, so its sides share what their flows miss."""
    if offline.settings.method != "plod" or not len(outflow):
        return outflow
    return outflow + (totals - outflow.sum(axis=0)) / len(outflow)

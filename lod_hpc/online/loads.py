"""Fine loads, condensed to the elements' states."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lod_hpc.offline.elements import Elements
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

    first: int  # this rank's first element
    states: Floats
    smooth: Floats  # the part of `states` that gets no correctors
    missed: Floats
    inner: dict[int, Floats] = field(default_factory=dict)
    rough: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def zero(cls, elements: Elements, count: int) -> "Loads":
        """Room for `count` loads."""
        states, smooth = (np.zeros((elements.state_size, count)) for _ in range(2))
        return cls(elements.owned.start, states, smooth, np.zeros((len(elements.owned), count)))

    @property
    def inner_energy(self) -> Floats | float:
        """That of this rank's inner parts, by source."""
        return sum((part**2).sum(axis=0) for part in self.inner.values())

    def uncorrected(self) -> "Loads":
        """The same for a solution that includes no inner part, if these include all."""
        missed = np.zeros_like(self.missed)
        for number, part in self.inner.items():
            missed[number - self.first] = (part**2).sum(axis=0)
        return Loads(self.first, self.states, self.states, missed)

    def column(self, index: int) -> "Loads":
        """One of the loads."""
        inner = {number: part[:, [index]] for number, part in self.inner.items()}
        states, smooth, missed = (a[:, [index]] for a in (self.states, self.smooth, self.missed))
        return Loads(self.first, states, smooth, missed, inner)


def condense_loads(
    elements: Elements,
    sources: Sequence[Source],
    conditions: Conditions,
    corrected: Sequence[bool],
    size: float = 0.0,
) -> Loads:
    """E_Kᵀ of the fine loads. Collective.

    A residual must balance only to a share of the `size` ∫|f| of this rank's source.
    """
    loads, nodal = Loads.zero(elements, len(sources)), [source.loads for source in sources]
    with elements.ranks.together():
        for index, number in enumerate(elements.owned):
            here = np.column_stack([source[number] for source in nodal])
            _add_load(loads, elements, index, here, corrected, conditions)
    if conditions.must_balance:
        _balance(
            loads,
            elements,
            conditions,
            np.array([np.add(s.integrals(), [0, size]) for s in sources]).T,
        )
    return loads


def projected_loads(elements: Elements, moments: Floats, conditions: Conditions) -> Loads:
    """The same for Π_H f with `moments` [owned element, j, source]. Collective."""
    count = moments.shape[2]
    loads = Loads.zero(elements, count)
    with elements.ranks.together():
        for number, load in conditions.loads.items():
            nothing = np.zeros((len(load), count))
            _add_load(loads, elements, number - elements.owned.start, nothing, [False], conditions)
    loads.states[elements.polynomial_places] += moments
    _balance(loads, elements, conditions, projected_integrals(elements, moments))
    return loads


def projected_integrals(elements: Elements, moments: Floats) -> Floats:
    """The integral of each Π_H f over this rank's elements, and a bound on that of |Π_H f|."""
    return elements.polynomials.root_volumes @ [moments[:, 0], np.linalg.norm(moments, axis=1)]


def _add_load(
    loads: Loads,
    elements: Elements,
    index: int,
    source: Floats,
    corrected: Sequence[bool],
    conditions: Conditions,
) -> None:
    """Condense the nodal loads [node, source] and those of the conditions on one element."""
    number = elements.owned[index]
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
    loads.states[elements.polynomial_places[:, 0]] -= np.outer(
        elements.polynomials.root_volumes, excess
    )

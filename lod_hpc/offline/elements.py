"""The condensed elements of one rank: its own, and those that it borrows from its neighbours."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from lod_hpc.correctors.element import Element, MemoryBudget, dissection_of
from lod_hpc.correctors.modes import adapt
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of, ranges
from lod_hpc.support.profile import Profile


class Elements(dict[int, Element]):
    """Elements by number. Equal ones are one object, so that their work is done once.

    A local state has the states of the owned elements end to end, the i-th in `spans[i]`.
    The basis functions of element K are the columns from `first_columns[K]` on.
    """

    def __init__(
        self, domain: Domain, budget: MemoryBudget, extras: Sequence[Floats] | None = None
    ) -> None:
        self.domain, self.ranks, self.budget = domain, domain.ranks, budget
        seen: dict[object, list[Element]] = defaultdict(list)
        for index, (number, values) in enumerate(domain.coefficients.items()):
            new = Element(domain.space(number), values, budget, extras[index] if extras else None)
            largest = values.max()
            rough = (values / largest).astype(np.float32).tobytes()
            similar = seen[new.space, hash(rough), f"{largest:.6e}"]
            self[number] = next((old for old in similar if _equal(old, new)), new)
            if self[number] is new:
                similar.append(new)
        self._lay_out()

    def condense(self, adapted: bool, profile: Profile) -> None:
        """Compute S_K for the owned elements, after finding their extra moments if `adapted`."""
        distinct = dict.fromkeys(self.values())
        with self.ranks.together():
            for element in profile.track(distinct, "elements", len(distinct)):
                if adapted:
                    adapt(element)
                element.energy  # noqa: B018
                profile.flops["elements"] += dissection_of(element.lattice).flops
        self._lay_out()

    def require(self, numbers: Integers) -> None:
        """Fetch those of the elements `numbers` that other ranks own. Collective."""
        missing = np.array([number for number in numbers.tolist() if number not in self], np.int64)
        parts = self.domain.partition.split(missing)
        asked = self.ranks.exchange({rank: missing[at].tolist() for rank, at in parts.items()})
        with self.ranks.together():
            replies = {
                rank: [(self[n].coefficient, self[n].extra, self[n].energy) for n in wanted]
                for rank, wanted in asked.items()
            }
        for rank, reply in self.ranks.exchange(replies).items():
            shared: dict[int, Element] = {}
            for number, (values, extra, energy) in zip(
                missing[parts[rank]].tolist(), reply, strict=True
            ):
                space = self.domain.space(number)
                new = Element(space, values, self.budget, extra, energy)
                self[number] = shared.setdefault(id(energy), new)

    def apply(self, states: Floats) -> Floats:
        """S_K times each element's part of a local state."""
        result = np.empty_like(states)
        for number, span in zip(self.domain.owned, self.spans, strict=True):
            result[span] = self[number].energy @ states[span]
        return result

    @cached_property
    def polynomial_places(self) -> Integers:
        """Where a local state has the moments against V_H, [owned element, function]."""
        return self._first_moments[:, None] + np.arange(self.domain.polynomial_count)

    def _lay_out(self) -> None:
        own = [self[number] for number in self.domain.owned]
        rims = np.array([element.rim for element in own], np.int64)
        counts = join([np.array(element.count) for element in own], np.int64)
        self.counts = self.ranks.concatenate(counts)
        self.first_columns = offsets_of(self.counts)
        starts = offsets_of(rims + counts)
        self.spans = [slice(*ends) for ends in pairwise(starts)]
        self.state_size = int(starts[-1])
        self._first_moments = starts[:-1] + rims
        self.moment_places = ranges(self._first_moments, counts)


def _equal(first: Element, second: Element) -> bool:
    """Equal up to the round-off of evaluating a periodic formula."""
    return np.array_equal(first.extra, second.extra) and np.allclose(
        first.coefficient, second.coefficient, rtol=1e-12, atol=0
    )

"""Who owns what: each rank has one contiguous run of elements, or of unknowns."""

from collections.abc import Callable

import numpy as np

from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.arrays import Floats, Integers


class Partition:
    """Rank r owns the items from `cuts[r]` up to `cuts[r + 1]`, which may be none."""

    def __init__(self, ranks: Ranks, cuts: Integers) -> None:
        self.ranks, self.cuts = ranks, cuts
        self.owned = range(cuts[ranks.rank], cuts[ranks.rank + 1])
        self.span = slice(self.owned.start, self.owned.stop)

    def owner(self, items: Integers) -> Integers:
        """The rank of each item."""
        return np.searchsorted(self.cuts, items, side="right") - 1

    def split(self, items: Integers) -> dict[int, Integers]:
        """For each rank that owns any of `items`, their places in that array."""
        owners = self.owner(items)
        order = np.argsort(owners, kind="stable")
        ranks, starts = np.unique(owners[order], return_index=True)
        return dict(zip(ranks.tolist(), np.split(order, starts)[1:], strict=True))


def balanced(ranks: Ranks, size: int, costs_of: Callable[[slice], Floats]) -> Partition:
    """Runs of about equal cost, for which each rank weighs an equal share. Collective."""
    costs = costs_of(Partition(ranks, np.arange(ranks.size + 1) * size // ranks.size).span)
    ends = np.append(0, np.cumsum(ranks.concatenate(costs.sum(keepdims=True))))
    middles = ends[ranks.rank] + np.cumsum(costs) - costs / 2
    below = np.searchsorted(middles, np.linspace(0, ends[-1], ranks.size + 1))
    return Partition(ranks, ranks.sum(below).astype(np.int64))

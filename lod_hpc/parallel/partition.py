"""Who owns what: each rank has one contiguous run of elements, or of unknowns."""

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


def balanced_cuts(costs: Floats, ranks: int) -> Integers:
    """Cut the items into runs of about equal cost."""
    middles = np.cumsum(costs) - costs / 2
    return np.searchsorted(middles, np.linspace(0, costs.sum(), ranks + 1))

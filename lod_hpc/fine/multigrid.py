"""Algebraic multigrid for a network, whose convergence does not depend on the contrast.

Each level merges pairs of nodes a few times over, but only where a sweep can smooth the difference
between the two. So two good conductors with a poor one between them never merge. Two steps of CG on
each coarser level make up for the piecewise constant interpolation. These are the ideas of Notay's
aggregation multigrid and its K-cycle.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from lod_hpc.parallel.network import GROUND, Network
from lod_hpc.support.arrays import Floats, Integers

Cycle = Callable[[Floats], Floats]
_LARGEST_DENSE, _LARGEST_SHARED = 300, 10_000
_OVERRATING = 5  # see network_pair; a uniform grid in 3D needs 3
_MOST_PAIRINGS, _ENOUGH_COARSENING = 3, 5


def multigrid(network: Network) -> Cycle:
    """The map from loads to values that nearly balance them. It is not linear. Collective."""
    is_divided = network.ranks.size > 1
    if is_divided and network.total <= _LARGEST_SHARED:
        return _on_each_rank(network.rows())
    if network.total <= _LARGEST_DENSE:
        return _elimination(network.rows())
    limit = _OVERRATING
    while 2 * (level := _Level(network, limit)).coarse.total > network.total:
        if is_divided and limit > 2 * _OVERRATING:  # what is left can merge only across the ranks
            return _on_each_rank(network.rows())
        limit *= 2
    return level.completed(multigrid(level.coarse))


class _Level:
    """A network, and the `coarse` one of its groups of nodes."""

    def __init__(self, network: Network, limit: int) -> None:
        self._network, self.coarse, masses = network, network, network.diagonal()
        for pairing in range(_MOST_PAIRINGS):
            pairs, sums = np.empty(self.coarse.size, np.int32), np.empty(self.coarse.size)
            count = self.coarse.call("pair", masses, limit, pairs, sums)
            self._groups: Integers = (
                np.append(pairs, np.int32(GROUND))[self._groups] if pairing else pairs
            )
            masses = sums
            self.coarse = self.coarse.merged(pairs, count)
            if _ENOUGH_COARSENING * self.coarse.total <= network.total:
                break
        # Each rank sweeps alone, and would overshoot on a strong link to another rank.
        self._steps = 1 / network.diagonal(crossing=1.5)

    def completed(self, below: Cycle) -> Cycle:
        """The cycle of this level, from that of the coarse network."""
        network, coarse = self._network, self.coarse
        is_exact = coarse.total <= _LARGEST_DENSE
        is_cheap = 2.5 * coarse.total <= network.total

        def cycle(load: Floats) -> Floats:
            values, sums = network.zeros(), np.zeros(coarse.size)
            network.call("sweep", self._steps, load, 1, values)
            network.refresh(values)
            network.call("restrict", self._groups, load, values, sums)
            change = _two_steps(coarse, below, sums) if is_cheap and not is_exact else below(sums)
            network.call("prolong", self._groups, change, values)
            network.refresh(values)
            network.call("sweep", self._steps, load, -1, values)
            return network.own(values)

        return cycle


def _two_steps(network: Network, cycle: Cycle, load: Floats) -> Floats:
    """The best combination of a cycle on the load and a cycle on what that leaves."""
    first = cycle(load)
    flows = network.flows(first)
    energy, work = network.ranks.sum([first @ flows, first @ load])
    if not energy > 0:
        return first
    rest = load - work / energy * flows
    second = cycle(rest)
    products = [second @ flows, second @ network.flows(second), second @ rest]
    shared, own, more = network.ranks.sum(products)
    new = own - shared * (shared / energy)
    share = more / new if new > 1e-10 * own else 0.0
    return (work - share * shared) / energy * first + share * second


def _on_each_rank(network: Network) -> Cycle:
    cycle = multigrid(network.whole())
    return lambda load: cycle(network.ranks.concatenate(load))[network.partition.span]


def _elimination(network: Network) -> Cycle:
    """The exact solve. Its elimination only adds positive numbers, and so loses no digits."""
    links, ground, pivots = network.links.toarray(), network.ground.copy(), np.empty(network.size)
    for node in range(network.size):
        later = slice(node + 1, None)
        pivots[node] = ground[node] + links[node, later].sum()
        links[later, node] /= pivots[node]
        links[later, later] += np.outer(links[later, node], links[node, later])
        ground[later] += links[later, node] * ground[node]
    factor = solve_triangular(-links, np.eye(network.size), lower=True, unit_diagonal=True)
    return lambda load: (factor @ load / pivots) @ factor

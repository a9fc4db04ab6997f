"""A nested dissection whose first cuts are the borders between the ranks.

Each rank eliminates the variables that only its own cliques have. Rank 0 then factorises the sum
of the Schur complements on the shared variables.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, triu

from lod_hpc.algebra.dissection import Dissection
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of


class Substructures:
    """The Cholesky factors of a matrix whose `upper` triangle is on rank 0, as `holders` says.

    Each rank gives some of its `cliques`, with their `centres`. All methods are collective.
    """

    def __init__(
        self,
        holders: Partition,
        upper: csr_array,
        cliques: Sequence[Integers],
        centres: Floats,
        leaf_size: int,
    ) -> None:
        self._ranks = ranks = holders.ranks
        used, places = np.unique(join(cliques, np.int64), return_inverse=True)
        everyones = ranks.allgather(used)
        is_shared = np.bincount(join(everyones, np.int64)) > 1
        shared, kept = [one[is_shared[one]] for one in everyones], is_shared[used]
        with ranks.together():
            parts = {r: upper[one][:, one] for r, one in enumerate(everyones) if not ranks.rank}
        (part,) = ranks.exchange(parts).values()
        del parts
        with ranks.together():
            names = np.argsort(np.argsort(~kept, kind="stable"))  # the kept variables come first
            pattern = (len(used), offsets_of(list(map(len, cliques))), names[places], centres)
            dissection = Dissection(*pattern, int(kept.sum()), leaf_size)
            self._own, schur = dissection.condense_upper(part, names)
            # The ranks that have an entry between two shared variables each add an equal part.
            having = np.column_stack([np.isin(used[kept], one) for one in shared]).astype(np.int8)
            among = part[kept][:, kept]
            among = (among + triu(among, 1).T).tocoo()
            schur[among.row, among.col] += among.data / (having @ having.T)[among.row, among.col]
        blocks = ranks.exchange({0: (schur, centres.mean(axis=0))}).values()
        self._rows = np.flatnonzero(is_shared[holders.span])
        with ranks.together():
            if not ranks.rank:
                schurs, middles = zip(*blocks, strict=True)
                variables = np.searchsorted(self._rows, join(shared, np.int64))
                pattern = (len(self._rows), offsets_of(list(map(len, shared))), variables, middles)
                self._top = Dissection(*pattern).factorise_blocks(schurs)
        self._inner, self._shared = Scatter(holders, used[~kept]), Scatter(holders, used[kept])

    def solve(self, loads: Floats) -> Floats:
        """The solutions for `loads` [variable, column], both on rank 0."""
        inner = self._inner.gather(loads)
        border = np.zeros((self._own.size - len(inner), loads.shape[1]))
        swept, condensed = self._own.forward(np.concatenate([border, inner]))
        sums, solutions = loads + self._shared.add(condensed), np.zeros(loads.shape)
        if not self._ranks.rank:
            solutions[self._rows] = self._top.solve(sums[self._rows])
        values = self._own.backward(swept, self._shared.gather(solutions))
        return solutions + self._inner.add(values[len(border) :])

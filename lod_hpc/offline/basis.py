"""The multiscale basis, by its rim values on each element. Its moments are unit vectors."""

from collections.abc import Iterable, Iterator

import numpy as np

from lod_hpc.algebra.scatter import Block
from lod_hpc.offline.elements import Elements
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.support.arrays import Floats, Integers, join


class Basis:
    """`blocks` hold the `size` basis functions and after them one lift for each Dirichlet side.

    A coarse vector is distributed with the elements. `reach` lists the basis functions that
    touch this rank's elements, and weights are coefficients for these, then for the lifts.
    """

    def __init__(self, domain: Domain, elements: Elements, blocks: list[Block]) -> None:
        self.domain, self.elements, self.blocks = domain, elements, blocks
        self.size, self.lifts = int(elements.first_columns[-1]), len(domain.boundary.sides)
        self.partition = Partition(domain.ranks, elements.first_columns[domain.partition.cuts])
        # Where each owned element's functions begin in this rank's part of a coarse vector.
        self.firsts = elements.first_columns[domain.partition.span] - self.partition.owned.start
        reached = np.unique(join([block.columns for block in blocks], np.int64))
        self.reach = reached[reached < self.size]
        columns = np.append(self.reach, self.size + np.arange(self.lifts))
        self.places = [np.searchsorted(columns, block.columns) for block in blocks]
        self._own = np.searchsorted(columns, np.arange(*self.partition.span.indices(self.size)))
        self._scatter = Scatter(self.partition, self.reach)

    def weights(self, coefficients: Floats) -> Floats:
        """The weights for a coarse vector, with none on the lifts. Collective."""
        reached = self._scatter.gather(coefficients)
        return np.concatenate([reached, np.zeros((self.lifts, *reached.shape[1:]))])

    def lift_weights(self, values: Floats) -> Floats:
        """The weights for `values` [side, column] on the Dirichlet sides."""
        return np.concatenate([np.zeros((len(self.reach), values.shape[1])), values])

    def state(self, index: int, weights: Floats) -> Floats:
        """The state of a combination on the `index`-th owned element."""
        rim = self.blocks[index].values.T @ weights[self.places[index]]
        return np.concatenate([rim, weights[self._own_places(index)]])

    def combine(self, weights: Floats) -> Floats:
        """The local state of a combination."""
        states = np.empty((self.elements.state_size, weights.shape[1]))
        states[self.elements.moment_places] = weights[self._own]
        for block, places, span in zip(self.blocks, self.places, self.elements.spans, strict=True):
            states[span][: block.values.shape[1]] = block.values.T @ weights[places]
        return states

    def test(self, loads: Floats) -> tuple[Floats, Floats]:
        """Condensed loads on the basis, as a coarse vector, and on the lifts. Collective."""
        tested = np.zeros((len(self.reach) + self.lifts, loads.shape[1]))
        tested[self._own] = loads[self.elements.moment_places]
        for block, places, span in zip(self.blocks, self.places, self.elements.spans, strict=True):
            tested[places] += block.values @ loads[span][: block.values.shape[1]]
        on_basis, on_lifts = np.split(tested, [len(self.reach)])
        return self._scatter.add(on_basis), self.elements.ranks.sum(on_lifts)

    def expand(self, coefficients: Floats) -> ValuesOn:
        """The nodal values of the combination with a coarse vector. Collective."""
        weights = self.weights(coefficients[:, None])

        def values_on(element: int) -> Floats:
            state = self.state(element - self.domain.owned.start, weights)
            return self.elements[element].interior.extend(state)[:, 0]

        return values_on

    def states(self, numbers: Iterable[int]) -> Iterator[tuple[Integers, Floats]]:
        """For these owned elements, the places in `reach` of its basis functions, and G_K."""
        for index in (number - self.domain.owned.start for number in numbers):
            block, places = self.blocks[index], self.places[index]
            count, own = np.searchsorted(places, len(self.reach)), self._own_places(index)
            rim, first = block.values.shape[1], np.searchsorted(places, own[0])
            states = np.zeros((count, rim + len(own)))
            states[:, :rim] = block.values[:count]
            states[first : first + len(own), rim:] = np.eye(len(own))
            yield places[:count], states

    def _own_places(self, index: int) -> Integers:
        number = self.domain.owned[index]
        ends = self.elements.first_columns[number : number + 2] - self.partition.owned.start
        return self._own[ends[0] : ends[1]]

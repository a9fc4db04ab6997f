"""The multiscale basis, by its values on the skeleton. A dual basis has unit vectors as moments."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.algebra.scatter import Block
from lod_hpc.offline.blocks import Blocks
from lod_hpc.offline.elements import Elements
from lod_hpc.offline.plan import Plan
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.support.arrays import Floats, Integers, join


def first_columns(plan: Plan, elements: Elements) -> Integers:
    """Where each element's basis functions begin, and where the last end."""
    return plan.scheme.first_columns(plan.domain.mesh, plan.domain.boundary, elements.counts)


def free_moments(plan: Plan, elements: Elements) -> Integers | None:
    """The numbers of moments that are unknowns, if the method has any such."""
    return None if plan.scheme.is_dual else elements.counts


class Basis:
    """`blocks` hold the `size` basis functions and after them one lift for each Dirichlet side.

    A coarse vector is distributed with the elements. `reach` lists the basis functions that
    touch this rank's elements, and weights are coefficients for these, then for the lifts.
    """

    def __init__(self, plan: Plan, elements: Elements, blocks: Sequence[Block]) -> None:
        self.domain, self.elements, self.is_dual = plan.domain, elements, plan.scheme.is_dual
        domain, self.first_columns = plan.domain, first_columns(plan, elements)
        self.blocks = Blocks.of(domain.mesh, domain.owned, blocks, free_moments(plan, elements))
        self.size, self.lifts = int(self.first_columns[-1]), len(domain.boundary.sides)
        self.partition = Partition(domain.ranks, self.first_columns[domain.partition.cuts])
        # Where each owned element's functions begin in this rank's part of a coarse vector.
        self.firsts = self.first_columns[domain.partition.span] - self.partition.owned.start
        columns = np.unique(join(self.blocks.columns, np.int64))
        self.reach = columns[columns < self.size]
        columns = np.append(self.reach, self.size + np.arange(self.lifts))
        self.places = [np.searchsorted(columns, here) for here in self.blocks.columns]
        self._piece_places = np.searchsorted(columns, self.blocks.pieces.columns).astype(np.int32)
        self._own = np.searchsorted(columns, np.arange(*self.partition.span.indices(self.size)))
        # The places in a local state that the blocks leave out, and the weights that stand there.
        self._units = elements.moment_places[: None if self.is_dual else 0]
        self._own = self._own[: len(self._units)]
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
        rim = self.blocks.combine(index, self._piece_places, weights)
        return np.concatenate([rim, weights[self._own_places(index)]])

    def combine(self, weights: Floats) -> Floats:
        """The local state of a combination."""
        states = self._to_rims @ self.blocks.pieces.multiply(self._piece_places, weights)
        states[self._units] = weights[self._own]
        return states

    def test(self, loads: Floats) -> tuple[Floats, Floats]:
        """Condensed loads on the basis, as a coarse vector, and on the lifts. Collective."""
        tested = np.zeros((len(self.reach) + self.lifts, loads.shape[1]))
        tested[self._own] = loads[self._units]
        self.blocks.pieces.add_transposed(self._piece_places, tested, self._to_rims.T @ loads)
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
        """For these owned elements, the places in `reach` of their basis functions, and G_Kᵀ."""
        for index in (number - self.domain.owned.start for number in numbers):
            places, own = self.places[index], self._own_places(index)
            count, first = np.searchsorted(places, [len(self.reach), own[:1].sum()])
            states = self.blocks.values(index, self.blocks.columns[index][:count], len(own))
            states[len(states) - len(own) :, first : first + len(own)] = np.eye(len(own))
            yield places[:count], states.T

    @cached_property
    def integrals(self) -> Floats:
        """This rank's part of the integrals of the basis functions. Collective."""
        load = np.zeros((self.elements.state_size, 1))
        load[self.elements.polynomial_places[:, 0], 0] = self.domain.polynomials.root_volumes
        return self.test(load)[0][:, 0]

    @cached_property
    def _to_rims(self) -> csr_array:
        """From the rows of the blocks' pieces to the rim values in a local state."""
        rows, size = self.blocks.rows, self.elements.state_size
        places = np.delete(np.arange(size), self._units)
        shape = (size, self.blocks.pieces.row_starts[-1])
        return csr_array((np.ones(len(rows)), (places, rows)), shape)

    def _own_places(self, index: int) -> Integers:
        number = self.domain.owned[index]
        ends = self.first_columns[number : number + 2] - self.partition.owned.start
        return self._own[ends[0] : ends[1]]

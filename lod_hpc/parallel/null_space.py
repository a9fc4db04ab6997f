"""The null space of a problem whose solution is determined only up to a constant."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.arrays import Floats


@dataclass(frozen=True)
class NullSpace:
    """The constant functions, in the unknowns of one solver. Its methods are collective.

    Loads must sum to zero, and solutions are given the mean zero. To make the matrix definite, one
    unknown is held by a spring, which a balanced load leaves slack. Vectors are [unknown, column].

    Attributes:
        one: this rank's part of the function 1.
        integrals: this rank's part of the load of the source 1.
    """

    ranks: Ranks
    one: Floats
    integrals: Floats

    def balanced(self, loads: Floats) -> Floats:
        """The loads less the uniform source that has the same sum."""
        return loads - np.outer(self.integrals, self._per_volume(self.one @ loads))

    def centred(self, values: Floats) -> Floats:
        """The functions less their means."""
        return values - np.outer(self.one, self._per_volume(self.integrals @ values))

    def mean_free(
        self, solve: Callable[[Floats], Floats], spring: Floats
    ) -> Callable[[Floats], Floats]:
        """The map from the solutions with the `spring` to the Galerkin solutions of mean zero.

        It adds the responses to a uniform source and to a force at the spring, so that the mean
        and the spring's force vanish. So it also serves a space that lacks the function 1.
        """
        functionals = np.column_stack([self.integrals, spring > 0])
        responses = solve(functionals.copy())
        system = self.ranks.sum(functionals.T @ responses)
        system[1, 1] -= 1 / self.ranks.sum(spring.sum())
        return lambda x: x - responses @ np.linalg.solve(system, self.ranks.sum(functionals.T @ x))

    def _per_volume(self, sums: Floats) -> Floats:
        totals = self.ranks.sum(np.append(sums, self.one @ self.integrals))
        return totals[:-1] / totals[-1]


def spring_for(diagonal: Floats, ranks: Ranks | None = None) -> Floats:
    """What to add to a singular matrix's `diagonal`: its largest entry once more.

    With `ranks` the diagonal is distributed, and the call is collective.
    """
    spring, own = np.zeros(len(diagonal)), diagonal.max(initial=0)
    is_here = not ranks or ranks.rank == np.argmax(ranks.allgather(own))
    if is_here and len(diagonal):
        spring[diagonal.argmax()] = own
    return spring

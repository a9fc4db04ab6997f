"""Iterative refinement: solve for the error from a residual that is computed without a matrix."""

from abc import ABC, abstractmethod
from typing import Self

FROM_BELOW = 0.85  # an estimate by CG comes from below, and is within a tenth


class Refinable(ABC):
    """An approximate solution that can estimate and correct its error. All is collective.

    Attributes:
        steps: the CG iterations that it has had.
        has_stagnated: whether a further round of refinement has gained nothing.
    """

    steps: int
    has_stagnated = False

    @property
    @abstractmethod
    def error(self) -> float:
        """The estimated relative error in the energy norm."""

    @abstractmethod
    def refined(self, tolerance: float, most_steps: int) -> Self:
        """The solution after one round."""

    @property
    def error_energy(self) -> float:
        """The energy of the error, in any unit that stays the same from round to round."""
        return self.error**2

    @property
    def can_improve(self) -> bool:
        """False if it is known that another round would gain nothing."""
        return not self.has_stagnated

    def improved(self, tolerance: float, most_steps: int) -> Self:
        """Refine until the error is below `tolerance`, or its energy no longer halves."""
        best, last = self, self.steps + most_steps
        while best.error > FROM_BELOW * tolerance and best.steps < last and best.can_improve:
            better = best.refined(tolerance, last - best.steps)
            if not better.error_energy < 0.5 * best.error_energy and better.steps < last:
                better = min(best, better, key=lambda one: one.error_energy)
                better.has_stagnated = True
            best = better
        return best

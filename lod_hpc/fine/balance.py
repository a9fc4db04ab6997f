"""Where the sources go: through the sides, and into the reaction."""

import warnings
from dataclasses import dataclass

import numpy as np

from lod_hpc.errors import LodWarning
from lod_hpc.fine.answer import Answer
from lod_hpc.fine.zeros import FlatAnswer
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.support.arrays import Floats

_LARGEST_BIOT = 1e10  # beyond this, u − G on a Robin side has few digits left


class Losses:
    """What a function u loses through the mass terms. To make them is collective.

    Attributes:
        net: ∫H(u − G) on each Robin side, and last ∫cu.
        gross: the same integrals of the absolute values.
    """

    def __init__(self, domain: Domain, conditions: Conditions, function: ValuesOn) -> None:
        terms, mesh, level = domain.terms, domain.mesh, conditions.level
        flows, squares = np.zeros((2, len(terms.sides) + 1)), np.zeros(3)
        with domain.ranks.together():
            for index, facets in enumerate(terms.sides.values()):
                for facet in domain.grid.own_facets(facets).tolist():
                    nodes, rule = domain.facet_rule(facet)
                    weights = rule.weights * terms.robin[facet][rule.cells]
                    rise = rule.values @ (function(int(mesh.facet_element[facet]))[nodes] - level)
                    jump = rise - conditions.ambient.get(facet, 0.0)
                    flows[:, index] += weights @ jump, weights @ abs(jump)
                    squares += weights @ jump**2, weights @ rise**2, weights @ (2 * rise + level)
            for element, reaction in terms.reaction.items():
                space, values = domain.space(element), function(element)
                masses = space.load(reaction[space.cells])
                flows[:, -1] += masses @ values, masses @ abs(values)
        self.net, self.gross = domain.ranks.sum(flows)
        jumps, rises, means = domain.ranks.sum(squares)
        self._excess, self._of_level = max(rises - jumps, 0.0), level * means

    def energy(self, shifted: float) -> float:
        """a(u, u), from the energy of u less the conditions' level."""
        return float(shifted + self._of_level)

    def size(self, shifted: float) -> float:
        """The norm to which errors are relative, from the same energy.

        On the Robin sides it takes u − G for u where that is smaller. Otherwise a large H G²
        would hide any error in the domain.
        """
        return float(np.sqrt(max(shifted - self._excess, 1e-16 * shifted)))


@dataclass(frozen=True)
class Balance:
    """The integrals of an answer.

    Attributes:
        outflow: the net flow through each side.
        absorbed: ∫cu. With the `outflow` it sums to the sources.
        energy: a(u, u).
        scale: the factor from the answer's relative errors to those relative to `Losses.size`.
    """

    outflow: dict[str, float]
    absorbed: float
    energy: float
    scale: float = 1.0


def balance_of(domain: Domain, answer: Answer, function: ValuesOn) -> Balance:
    """`function` gives the answer's values. Collective."""
    conditions, flows = answer.problem.conditions, np.append(answer.outflow, 0.0)
    sides, energy, scale = [*domain.boundary.sides, *domain.terms.sides], float(answer.energy), 1.0
    if domain.terms.sides or domain.terms:
        losses = Losses(domain, conditions, function)
        flows = np.append(answer.outflow, losses.net)
        gross = np.append(abs(answer.outflow), losses.gross)
        # A localised space lacks the function 1, so the flows miss the sources by a share of the
        # order of the error. Each takes its part of that.
        flows += (_supply(domain, answer) - flows.sum()) * gross / (gross.sum() or 1)
        if energy > 0 and not isinstance(answer, FlatAnswer):
            scale = float(np.sqrt(energy)) / losses.size(energy)
        energy = losses.energy(energy)
    if scale**2 > _LARGEST_BIOT:
        warnings.warn(
            "the Robin coefficient is so large that round-off can change the flows and the error "
            "estimate. Check its units, or make those sides Dirichlet sides.",
            LodWarning,
            stacklevel=4,
        )
    outflow = dict(zip(sides, flows, strict=False)) | conditions.outflow
    order = [side for side in domain.mesh.sides if side in outflow]
    outflow = {side: float(outflow[side]) for side in [*order, *outflow]}
    return Balance(outflow, float(flows[-1]), energy, scale)


def _supply(domain: Domain, answer: Answer) -> Floats:
    """The sum of the source, the wells and the Neumann data. Collective."""
    source, conditions = answer.problem.source, answer.problem.conditions
    if source.moments is None:
        own = source.integrals()[0]
    else:
        own = domain.polynomials.root_volumes @ source.moments[:, 0]
    return domain.ranks.sum(own + sum(load.sum() for load in conditions.own_loads().values()))

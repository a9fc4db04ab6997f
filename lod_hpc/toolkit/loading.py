"""The data of one steady problem, as loads and values on the fine mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lod_hpc.fine.function import FineFunction
from lod_hpc.fine.zeros import check_source
from lod_hpc.geometry.boundary import Side
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.sources import Source, SourceData, as_source
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats, join


class Loads(NamedTuple):
    """A `Loading` on this rank. All of it is linear in the data.

    Attributes:
        source: (f, v).
        inflow: the loads of the wells and the Neumann sides.
        ambient: (H G, v) on the Robin sides.
        ambient_roots: √H G at the quadrature points there, scaled so that its square is ∫H G².
        lift: the function that has the Dirichlet values, and is zero at all other nodes.
        held: the values that u is drawn to: those, the ambient values, and 0 for a reaction.
        outflow: what the data alone makes flow out through each Robin and Neumann side.
    """

    source: Source
    inflow: Source
    ambient: Source
    ambient_roots: Floats
    lift: FineFunction
    held: Floats
    outflow: Mapping[str, float]


@dataclass
class Loading:
    """A `source`, and the further arguments of `space.solve` as `conditions`.

    A source that `is_confined` is left out where nothing conducts.
    """

    source: SourceData = 0.0
    conditions: dict[str, Any] = field(default_factory=dict)
    is_confined: bool = False

    def put(self, kind: str, side: Side, data: Any, confine: bool = False) -> None:
        """Set the source, which it may `confine`, or the data of one side."""
        if kind == "source":
            self.source, self.is_confined = data, confine
        else:
            self.conditions.setdefault(kind, {})[side] = data

    def read(self, space: MultiscaleSpace) -> Loads:
        """Check and integrate the data. Collective."""
        domain, grid = space.plan.domain, space.plan.domain.grid
        conditions = Conditions(domain, **self.conditions)
        data = space.confined(self.source) if self.is_confined else self.source
        source = as_source(data, domain.polynomials)
        check_source(domain, source, is_projected=False)
        inflow, ambient, lift = (grid.split(np.zeros(grid.offsets[-1])) for _ in range(3))
        held = [np.zeros(int(domain.terms.has_reaction))]
        rims = conditions.dirichlet.values() if space.dirichlet_sides else {}
        for element in sorted(rims.keys() & lift.keys()):
            (fixed,) = np.nonzero(domain.fixed(element))
            held.append(rims[element][fixed] + conditions.dirichlet.offset)
            lift[element][fixed] = held[-1]
        roots, outflow = [], {}
        for side, facets in domain.terms.sides.items():
            total = 0.0
            for facet in grid.own_facets(facets).tolist():
                nodes, rule = domain.facet_rule(facet)
                transfer = domain.terms.robin[facet][rule.cells]
                values = conditions.ambient.get(facet, 0 * transfer) + conditions.level
                ambient[int(domain.mesh.facet_element[facet])][nodes] += rule.load(
                    transfer * values
                )
                total += rule.weights @ (transfer * values)
                roots.append(np.sqrt(rule.weights * transfer) * values)
                held.append(values[transfer > 0])
            outflow[side] = -float(domain.ranks.sum(total))
        return Loads(
            source,
            Source(grid, inflow | conditions.own_loads()),
            Source(grid, ambient),
            join(roots),
            FineFunction(domain, lift.__getitem__),
            join(held),
            outflow | conditions.outflow,
        )

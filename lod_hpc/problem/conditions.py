"""All data of a solve but the source: boundary values, and the loads of fluxes and wells."""

from collections.abc import Callable, Mapping

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import Field, check_scalar
from lod_hpc.forms.quadrature import Quadrature
from lod_hpc.geometry.boundary import divide, named_facets
from lod_hpc.problem.data import as_field
from lod_hpc.problem.dirichlet import BoundaryData, DirichletData, by_side
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.wells import Wells, well_loads
from lod_hpc.support.arrays import Floats, Integers

# The share of the sources by which a pure Neumann problem may miss balance, as quadrature does.
_IMBALANCE = 1e-6


class Conditions:
    """`loads` has the nodal loads of Neumann data and wells, for the owned elements with any.

    `outflow` has the net outflow through each side that is not Dirichlet.
    """

    def __init__(
        self,
        domain: Domain,
        dirichlet: BoundaryData = None,
        neumann: BoundaryData = None,
        wells: Wells | None = None,
    ) -> None:
        self._domain = domain
        self.dirichlet = DirichletData(domain, dirichlet)
        self.must_balance = not domain.boundary.sides
        self.loads: dict[int, Floats] = {}
        mesh, is_neumann = domain.mesh, ~domain.boundary.is_dirichlet
        neumann = by_side(neumann)
        named, inflow = named_facets(mesh, neumann), np.zeros(len(is_neumann))
        for (name, facets), data in zip(named.items(), neumann.values(), strict=True):
            if not (is_neumann[facets].any() if name == "all" else is_neumann[facets].all()):
                raise InputError(
                    f"side '{name}' is named twice: it is a Dirichlet side of this space. "
                    "Give it one condition."
                )
            field = as_field(data, "Neumann data", domain.grid)
            self._add_fluxes(facets[is_neumann[facets]], field, inflow)
        domain.check_loads(self.loads, "the Neumann data", "Give that side a value instead.")
        sides = divide(mesh, named, is_neumann)
        totals = [0.0 - inflow[facets].sum() for facets in sides.values()]
        self.outflow = dict(zip(sides, domain.ranks.sum(totals) if named else totals, strict=True))
        for point, rate in wells.items() if isinstance(wells, Mapping) else wells or ():
            for element, load in well_loads(domain, point, rate).items():
                self._load_of(element)[:] += load

    def excess(self, total: float, magnitude: float) -> float:
        """The uniform source to take away so that a pure Neumann problem balances. Collective.

        This rank's source has the integral `total`, and its absolute value has `magnitude`.
        """
        domain = self._domain
        if not self.must_balance:
            return 0.0
        total += sum(load.sum() for load in self.loads.values())
        magnitude += sum(np.abs(load).sum() for load in self.loads.values())
        volume = (domain.polynomials.root_volumes**2).sum()
        total, magnitude, volume = domain.ranks.sum([total, magnitude, volume])
        if abs(total) > _IMBALANCE * magnitude:
            raise InputError(
                f"the data is incompatible: with no Dirichlet side, the source, the wells and the "
                f"Neumann data must sum to zero, but the imbalance is {total:.6g}. Balance them, "
                "or give one side Dirichlet data."
            )
        return float(total / volume)

    def _add_fluxes(self, facets: Integers, field: Field, inflow: Floats) -> None:
        domain, mesh = self._domain, self._domain.mesh
        facets = facets[domain.partition.owner(mesh.facet_element[facets]) == domain.ranks.rank]
        elements = mesh.facet_element[facets].tolist()
        rules = [
            self._facet_rule(e, mesh.facet_entity[f]) for e, f in zip(elements, facets, strict=True)
        ]
        samples = field.sample(elements, lambda index: rules[index][1])
        with domain.ranks.together():
            for facet, (nodes, points, integrate), values in zip(
                facets, rules, samples, strict=True
            ):
                load = integrate(check_scalar(values, "Neumann data", field, points))
                inflow[facet] = load.sum()
                if load.any():
                    self._load_of(mesh.facet_element[facet])[nodes] += load

    def _facet_rule(
        self, element: int, entity: int
    ) -> tuple[Integers, Floats, Callable[[Floats], Floats]]:
        """A facet's nodes, its quadrature points, and the map from values there to a load."""
        mesh, space = self._domain.mesh, self._domain.space(element)
        if mesh.dimension == 1:
            return np.array([entity]), self._domain.mesh.nodes(element)[[entity]], np.asarray
        lattice, nodes = space.shape.lattice.facet(entity)
        rule = Quadrature(lattice, space.shape.nodes[nodes], space.order)
        return nodes, mesh.origin(element) + rule.points, rule.load

    def _load_of(self, element: int) -> Floats:
        return self.loads.setdefault(
            int(element), np.zeros(self._domain.mesh.lattice(element).size)
        )

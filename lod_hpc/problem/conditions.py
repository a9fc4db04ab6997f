"""All data of a solve but the source: boundary values, and the loads of fluxes and wells."""

from collections.abc import Iterator, Mapping
from copy import copy

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import check_scalar
from lod_hpc.geometry.boundary import divide, named_facets
from lod_hpc.problem.data import Data, as_field
from lod_hpc.problem.dirichlet import BoundaryData, DirichletData, by_side
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.wells import Wells, split_wells, well_rates
from lod_hpc.support.arrays import Floats, Integers, join

# The share of the sources by which a pure Neumann problem may miss balance, as quadrature does.
_IMBALANCE = 1e-6


class Conditions:
    """`loads` has the nodal loads of Neumann data, wells and ambient values, by owned element.

    With mass terms, the solvers compute u less a constant `level`, and these are its loads.

    Attributes:
        outflow: the net outflow through each Neumann side.
        inflows: the Neumann data, or H G, at the quadrature points of the owned facets with any.
        well_rates: what the wells supply to each fine cell, for the owned elements with any.
        ambient: G less the level, at the quadrature points of the owned Robin facets that have any.
        ambient_loads: its part (H (G − level), v) of the `loads`.
    """

    def __init__(
        self,
        domain: Domain,
        dirichlet: BoundaryData = None,
        neumann: BoundaryData = None,
        wells: Wells | None = None,
        ambient: BoundaryData = None,
    ) -> None:
        self._domain = domain
        given = self._sample_ambient(ambient)
        self.dirichlet = DirichletData(domain, dirichlet, self._range_of(given))
        self.level = self.dirichlet.offset if domain.terms else 0.0
        self.must_balance = domain.is_singular
        self.loads: dict[int, Floats] = {}
        self.inflows: dict[int, Floats] = {}
        mesh, is_neumann = domain.mesh, ~domain.boundary.is_dirichlet
        is_neumann[domain.terms.facets] = False
        neumann = by_side(neumann)
        named, inflow = named_facets(mesh, neumann), np.zeros(len(is_neumann))
        for (name, facets), data in zip(named.items(), neumann.values(), strict=True):
            if not (is_neumann[facets].any() if name == "all" else is_neumann[facets].all()):
                kind = "Dirichlet" if domain.boundary.is_dirichlet[facets].any() else "Robin"
                raise InputError(
                    f"side '{name}' is named twice: it is a {kind} side of this space. "
                    "Give it one condition."
                )
            for facet, values in self._sample(data, "Neumann data", facets[is_neumann[facets]]):
                self.inflows[facet] = values
                inflow[facet] = self._add_flux(self.loads, facet, values)
        domain.check_loads(self.loads, "the Neumann data", "Give that side a value instead.")
        sides = divide(mesh, named, is_neumann)
        totals = [0.0 - inflow[facets].sum() for facets in sides.values()]
        self.outflow = dict(zip(sides, domain.ranks.sum(totals) if named else totals, strict=True))
        self.well_rates: dict[int, Floats] = {}
        self._base: Conditions | None = None
        points, bores = split_wells(wells)
        if bores:
            raise InputError("this program cannot take a Well. Give a point and a rate instead.")
        for point, rate in points:
            self._add_rates(well_rates(domain, point, rate))
        self.ambient = {facet: values - self.level for facet, values in given.items()}
        self.ambient_loads: dict[int, Floats] = {}
        for facet, values in self.ambient.items():
            transfer = domain.terms.robin[facet][domain.facet_rule(facet)[1].cells]
            self.inflows[facet] = transfer * given[facet]
            self._add_flux(self.ambient_loads, facet, transfer * values)
        for element, load in self.ambient_loads.items():
            self._load_of(self.loads, element)[:] += load

    @property
    def without_bores(self) -> "Conditions":
        """These as they were given."""
        return self._base or self

    def with_bores(self, rates: Mapping[int, Floats]) -> "Conditions":
        """These with the `rates` that bores supply to each cell, in place of any earlier ones."""
        other = copy(self.without_bores)
        other._base = self.without_bores  # noqa: SLF001
        other.loads = {element: load.copy() for element, load in other.loads.items()}
        other.well_rates = dict(other.well_rates)
        other._add_rates(rates)  # noqa: SLF001
        return other

    def dirichlet_values(self) -> Iterator[tuple[int, Floats]]:
        """The data at the quadrature points of the owned Dirichlet facets. Collective."""
        for facets, field in self.dirichlet.pieces:
            yield from self._sample(field, "Dirichlet data", facets)

    def own_loads(self) -> dict[int, Floats]:
        """The `loads` without those of the ambient values."""
        return {e: load - self.ambient_loads.get(e, 0.0) for e, load in self.loads.items()}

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

    def _sample_ambient(self, ambient: BoundaryData) -> dict[int, Floats]:
        domain, given = self._domain, by_side(ambient)
        values: dict[int, Floats] = {}
        named, robin = named_facets(domain.mesh, given), domain.terms.facets
        for (name, facets), data in zip(named.items(), given.values(), strict=True):
            is_robin = np.isin(facets, robin)
            if not (is_robin.any() if name in ("all", "on_boundary") else is_robin.all()):
                raise InputError(
                    f"side '{name}' is given an ambient value, but it is not a Robin side of this "
                    "space. Give it a Robin coefficient too, with --robin or robin=."
                )
            values |= dict(self._sample(data, "ambient value", facets[is_robin]))
        return {facet: g for facet, g in values.items() if domain.terms.robin[facet].any()}

    def _range_of(self, ambient: Mapping[int, Floats]) -> list[float]:
        """The least and the largest G where H is not zero. Collective."""
        terms = self._domain.terms
        if not terms.has_robin:
            return [0.0]
        acting = (facet for facet, transfer in terms.robin.items() if transfer.any())
        values = join([ambient.get(facet, np.zeros(1)) for facet in acting])
        ends = self._domain.ranks.max([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        return [-ends[0], ends[1]]

    def _sample(self, data: Data, name: str, facets: Integers) -> Iterator[tuple[int, Floats]]:
        """The values at the quadrature points of the owned ones of these facets. Collective."""
        domain, mesh = self._domain, self._domain.mesh
        field, own = as_field(data, name, domain.grid), domain.grid.own_facets(facets).tolist()
        elements = mesh.facet_element[own].tolist()
        points = [mesh.origin(mesh.facet_element[f]) + domain.facet_rule(f)[1].points for f in own]
        samples = field.sample(elements, points.__getitem__)
        with domain.ranks.together():
            pairs = zip(samples, points, strict=True)
            checked = [check_scalar(values, name, field, at) for values, at in pairs]
        return zip(own, checked, strict=True)

    def _add_rates(self, rates: Mapping[int, Floats]) -> None:
        for element, own in rates.items():
            space = self._domain.space(element)
            self.well_rates[element] = self.well_rates.get(element, 0) + own
            self._load_of(self.loads, element)[:] += space.load(
                (own / space.cell_volumes)[space.cells]
            )

    def _add_flux(self, loads: dict[int, Floats], facet: int, flux: Floats) -> float:
        """Add the load of an inflow that is given at a facet's points, and return its total."""
        nodes, rule = self._domain.facet_rule(facet)
        if (load := rule.load(flux)).any():
            self._load_of(loads, self._domain.mesh.facet_element[facet])[nodes] += load
        return float(load.sum())

    def _load_of(self, loads: dict[int, Floats], element: int) -> Floats:
        return loads.setdefault(int(element), np.zeros(self._domain.mesh.lattice(element).size))

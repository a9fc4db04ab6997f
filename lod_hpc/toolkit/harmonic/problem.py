"""What is asked, read and checked before any space is built. All methods are collective."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.errors import InputError
from lod_hpc.geometry.boundary import Side, named_facets
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.dirichlet import BoundaryData, by_side
from lod_hpc.problem.sources import SourceData, as_source
from lod_hpc.problem.wells import Wells
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats, join
from lod_hpc.toolkit.harmonic.columns import Columns
from lod_hpc.toolkit.harmonic.forms import absorbing_sides, crossing_times


class HarmonicProblem:
    """The data of −div(A∇u) + cu − ω²ρu = f for several sources, which share all boundary data.

    Attributes:
        space: the one that was given. If all its sides were Dirichlet sides, as by default, then
            the absorbing ones are taken out of them.
        sides: the facets of each absorbing side.
        loads: a column for each source, and a last one for the wells and the boundary data.
        dirichlet: the Dirichlet data, or None if it is zero.
        lone_points: the point sources' columns, unless wells or boundary data act with them.
    """

    def __init__(
        self,
        space: MultiscaleSpace,
        absorbing: Side | Iterable[Side],
        sources: Sequence[SourceData],
        point_sources: ArrayLike,
        dirichlet: BoundaryData = None,
        neumann: BoundaryData = None,
        wells: Wells | None = None,
        ambient: BoundaryData = None,
    ) -> None:
        names = [absorbing] if isinstance(absorbing, Side) else list(absorbing)
        self.space = space = _opened(space, names)
        self._domain = domain = space.plan.domain
        self.sides = absorbing_sides(domain, names, by_side(neumann))
        self.conditions = conditions = Conditions(domain, dirichlet, neumann, wells, ambient)
        values = conditions.dirichlet.values().values()
        is_driven = conditions.dirichlet.offset or any(part.any() for part in values)
        self.dirichlet = dirichlet if domain.ranks.max(is_driven) else None

        read = [as_source(source, domain.polynomials).loads for source in sources]
        for loads in read:
            cure = "Leave it out there, by --confine-rhs or space.confined(source)."
            domain.check_loads(loads, "the source", cure)
        points = Columns.of_points(domain.grid, self.points(point_sources))
        on_nodes = {element: part[1].max(axis=1) > 1e-8 for element, part in points.parts.items()}
        domain.check_loads(on_nodes, "a point source", "Move it.")
        self.count = len(read) + points.count
        parts = {e: (len(read) + columns, hats) for e, (columns, hats) in points.parts.items()}
        self.loads = Columns.of(domain.grid, [*read, *[{}] * points.count, self._shared_loads()])
        self.loads += Columns(domain.grid, self.count, parts)
        is_shared = any(self.count in columns for columns, _ in self.loads.parts.values())
        is_shared = domain.ranks.max(is_shared) or self.dirichlet is not None
        self.lone_points = np.arange(self.count if is_shared else len(read), self.count)

    def points(self, given: ArrayLike) -> Floats:
        """One point or several as [point, axis], which must lie in the domain."""
        dimension = self._domain.mesh.dimension
        try:
            points = np.array(given, float)
        except (TypeError, ValueError):
            raise InputError("give points as numbers, with equally many coordinates.") from None
        if not points.size or (points.ndim < 2 and dimension == 1):
            points = points.reshape(-1, dimension)
        self._domain.grid.locate(points := np.atleast_2d(points))
        return points

    def cells_per_wavelength(self, densities: Mapping[int, Floats], frequency: float) -> Floats:
        """That number in each of this rank's conducting cells."""
        with self._domain.ranks.together():
            return 2 * np.pi / (frequency * crossing_times(self._domain, densities))

    def _shared_loads(self) -> dict[int, Floats]:
        """Those of the wells, the Neumann data and the ambient values, for u itself."""
        domain, loads = self._domain, self.conditions.own_loads()
        for facet in self.conditions.ambient:
            nodes, rule = domain.facet_rule(facet)
            element = int(domain.mesh.facet_element[facet])
            load = loads.setdefault(element, np.zeros(domain.mesh.lattice(element).size))
            load[nodes] += rule.load(self.conditions.inflows[facet])
        return loads


def _opened(space: MultiscaleSpace, absorbing: Sequence[Side]) -> MultiscaleSpace:
    domain = space.plan.domain
    facets = join(list(named_facets(domain.mesh, absorbing).values()), np.int64)
    if not len(facets) or domain.boundary.names != ("all",):
        return space
    sides = domain.boundary.sides.items()
    kept = [name for name, some in sides if not np.isin(some, facets).all()]
    return space.vary(dirichlet_sides=kept, build=False)

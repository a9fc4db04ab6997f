"""Initial values, masses and nodal values for time stepping. All is collective."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import diags_array, sparray

from lod_hpc.errors import InputError
from lod_hpc.fine.function import FineFunction
from lod_hpc.fine.operator import FineOperator
from lod_hpc.problem.coefficient import Densities
from lod_hpc.problem.data import Data, as_field
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import Source
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats, join
from lod_hpc.toolkit.medium import Medium

_MOST_ITERATIONS = 200


class InitialValue:
    """`data` in any form that a coefficient takes, as the start of an evolution.

    Attributes:
        nodal: its interpolant.
        extremes: its least and greatest value.
    """

    def __init__(self, space: MultiscaleSpace, medium: Medium, data: Data) -> None:
        domain, mesh = space.plan.domain, space.plan.domain.mesh
        self.nodal = space.interpolate(data)
        self.extremes, self._load = extremes(self.nodal), None
        is_nodal = isinstance(data, np.ndarray) and data.size == domain.grid.opened.numbering.size
        if is_nodal or not (field := as_field(data, "initial value", domain.grid)).is_cellwise:
            return
        samples, loads, found = field.at_centres(mesh, domain.owned), [], []
        with domain.ranks.together():
            for element, values in zip(domain.owned, samples, strict=True):
                local = domain.space(element)
                loads.append(local.load((values * medium.densities[element])[local.cells]))
                found.append(values[domain.live(element)])
        self.extremes, self._load = _extremes(domain, join(found)), join(loads)

    def function(self, mass: FineOperator) -> FineFunction:
        """The interpolant, but for values in cells their projection, which keeps ∫ρu."""
        given = self.nodal if self._load is None else _solve_mass(mass, self._load)
        level, floating = sum(self.extremes) / 2, given.domain.floating
        # Islands that zeros cut off have next to no mass, so any energy in them would be noise.
        return FineFunction(
            given.domain, lambda e: np.where(floating.get(e, False), level, given.on(e))
        )


def lumped(mass: FineOperator) -> FineOperator:
    """The diagonal operator with the same row sums."""

    @cache
    def on(element: int) -> sparray:
        return diags_array(mass.on(element).sum(axis=1), format="csr")

    return FineOperator(mass.domain, on)


def nodal_density(mass: FineOperator, source: Source) -> FineFunction:
    """M⁻¹ `source`, with zeros on the Dirichlet sides: how it moves u in the first instant."""
    loads = join([source.loads[element] for element in mass.domain.owned])
    return without_dirichlet_values(_solve_mass(mass, loads))


def floored_stiffness(space: MultiscaleSpace) -> FineOperator:
    """a(u, v) as a multiscale space holds it, with a floor under the zeros of A."""
    domain = space.plan.domain
    if not domain.has_zeros:
        return space.operators.stiffness()
    return FineOperator(domain, cache(lambda e: domain.operator(e, floored=True).matrix()))


def floored_density(space: MultiscaleSpace, medium: Medium) -> Data:
    """The medium's density, with as much outside the medium as matches that floor.

    With less, a projection in the mass would take on large values there, and with them energy.
    """
    domain, densities = space.plan.domain, medium.densities
    if not domain.has_zeros:
        return medium.density
    live = {element: domain.live(element) for element in domain.owned}
    least, _ = _extremes(domain, join([densities[e][cells] for e, cells in live.items()]))
    floor = least * domain.floor / domain.extremes[1]
    return Densities({e: np.where(cells, densities[e], floor) for e, cells in live.items()})


def extremes(function: FineFunction) -> tuple[float, float]:
    """The least and the greatest of the nodal values that outputs show."""
    with function.domain.ranks.together():
        values = join([function.shown(element) for element in function.domain.owned])
    return _extremes(function.domain, values[~np.isnan(values)])


def without_dirichlet_values(function: FineFunction) -> FineFunction:
    """The same function, but zero at the nodes of the Dirichlet sides."""
    domain = function.domain
    return FineFunction(domain, lambda element: function.on(element) * ~domain.fixed(element))


def checked_points(space: MultiscaleSpace, given: ArrayLike) -> Floats:
    """One point or several as [point, axis]. They must lie in the domain."""
    dimension = space.plan.dimension
    try:
        points = np.array(given, float)
    except ValueError:
        raise InputError("the probes must be points with equally many coordinates.") from None
    if not points.size:
        return np.empty((0, dimension))
    points = points.reshape(-1, 1) if points.ndim < 2 and dimension == 1 else np.atleast_2d(points)
    space.plan.domain.grid.locate(points)
    return points


def _extremes(domain: Domain, values: Floats) -> tuple[float, float]:
    low, high = domain.ranks.max(np.max([-values, values], axis=1, initial=-np.inf))
    return -float(low), float(high)


def _solve_mass(mass: FineOperator, load: Floats) -> FineFunction:
    """M⁻¹ `load` by CG, with the lumped mass as the preconditioner. Vectors are local ones."""
    grid = mass.domain.grid

    def times(values: Floats) -> Floats:
        return join([mass.on(element) @ part for element, part in grid.split(values).items()])

    def assembled(loads: Floats) -> Floats:
        return grid.nodes.gather(grid.nodes.add(loads))

    own_weights = times(np.ones_like(load))
    weights = assembled(own_weights)
    solution, direction, previous, first = 0 * load, 0 * load, 1.0, 0.0
    for _ in range(_MOST_ITERATIONS):
        smoothed = assembled(load) / weights
        product = grid.ranks.sum(smoothed**2 @ own_weights)
        if product <= 1e-28 * (first := first or product):
            break
        direction = smoothed + product / previous * direction
        image = times(direction)
        step, previous = product / grid.ranks.sum(direction @ image), product
        solution, load = solution + step * direction, load - step * image
    return FineFunction(mass.domain, grid.split(solution).__getitem__)

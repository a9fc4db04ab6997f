"""The source f, as its loads (f, v) on the fine nodal functions of this rank's elements."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from pyadjoint import AdjFloat, annotate_tape
from ufl.core.expr import Expr

from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import Constant, Field, check_scalar
from lod_hpc.forms.expressions import has_jumps, on_its_mesh
from lod_hpc.problem.data import Data, as_field, on_fine_mesh
from lod_hpc.problem.domain import Domain, Polynomials
from lod_hpc.problem.grid import Grid
from lod_hpc.problem.matching import Match, match
from lod_hpc.problem.taping import check_not_taped, warn_unrecorded
from lod_hpc.support.arrays import Floats, describe_point

NodalLoads = Mapping[int, Floats]
# Computes `Quadrature.by_cell` of f on each owned element, for the conservative flux.
ByCell = Callable[[], Mapping[int, Floats]]


class Source:
    """A source that no later change of the user's data affects. Sources can be added and scaled.

    One that `is_rough` gets correctors by default. `moments` has (f, Λ_j) as [owned element, j]
    where only Π_H f is to be used. A source that was given as a load has no `by_cell`.
    `taped` is what pyadjoint's tape knows of its data, if anything.
    """

    taped: Any = None

    def __init__(
        self,
        grid: Grid,
        loads: NodalLoads | Callable[[], NodalLoads],
        is_rough: bool = False,
        moments: Floats | None = None,
        by_cell: ByCell | None = None,
    ) -> None:
        self.by_cell = by_cell
        self.grid, self.is_rough, self.moments, self._loads = grid, is_rough, moments, loads

    def __repr__(self) -> str:
        return f"Source(is_rough={self.is_rough})"

    def __add__(self, other: "Source") -> "Source":
        if (self.taped or other.taped) and annotate_tape():
            warn_unrecorded("a sum of sources")
        loads = {element: load + other.loads[element] for element, load in self.loads.items()}
        by_cell = _combined([(1.0, self.by_cell), (1.0, other.by_cell)])
        return Source(self.grid, loads, self.is_rough or other.is_rough, by_cell=by_cell)

    def __sub__(self, other: "Source") -> "Source":
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> "Source":
        if (self.taped or isinstance(factor, AdjFloat)) and annotate_tape():
            warn_unrecorded("a multiple of a source")
        loads = {element: factor * load for element, load in self.loads.items()}
        return Source(self.grid, loads, self.is_rough, by_cell=_combined([(factor, self.by_cell)]))

    @cached_property
    def loads(self) -> NodalLoads:
        """The nodal loads on each owned element. Collective when first used."""
        return self._loads() if callable(self._loads) else self._loads

    def integrals(self) -> Floats:
        """The integral of f over this rank's elements, and about that of |f|. Collective."""
        return sum((np.array([a.sum(), np.abs(a).sum()]) for a in self.loads.values()), np.zeros(2))


SourceData: TypeAlias = Data | Source | ufl.BaseForm


def as_source(data: SourceData, polynomials: Polynomials, projected: bool = False) -> Source:
    """Read the user's `data` now, with its moments if it is to be `projected`. Collective."""
    grid = polynomials.grid
    if isinstance(data, Source):
        if data.grid is not grid or (projected and data.moments is None):
            raise InputError("the source was prepared for another use. Give its data itself.")
        return data
    if isinstance(data, ufl.BaseForm):
        if projected:
            raise InputError("a Form or Cofunction has no projection. Leave out projected_load.")
        return Source(grid, _form_loads(data, grid), is_rough=True)

    field, found = as_field(data, "source", grid), on_fine_mesh(data, grid)
    is_rough = field.is_cellwise or (isinstance(data, Expr) and has_jumps(data))

    own = found and _own_densities(data, found, polynomials)

    def densities() -> Iterator[tuple[int, Floats]]:
        return own() if own else _densities(field, polynomials)

    def integrated(method: str) -> dict[int, Floats]:
        found = densities()
        with grid.ranks.together():
            return {e: getattr(polynomials.on(e), method)(density) for e, density in found}

    by_cell = partial(integrated, "by_cell")
    moments = None
    if projected:
        moments = np.reshape(list(integrated("project").values()), (-1, polynomials.count))
    if found and not own:
        return Source(grid, _expression_loads(data, found, grid), is_rough, moments)
    if isinstance(field, Constant) and np.isfinite(field.value):  # equal elements share their load
        uniform = cache(lambda space: field.value * space.masses)
        loads = {element: uniform(polynomials.on(element)) for element in grid.owned}
        return Source(grid, loads, moments=moments, by_cell=by_cell)
    if projected and field.is_fixed:  # so its loads can wait until somebody wants the error
        return Source(grid, lambda: integrated("load"), is_rough, moments, by_cell)
    if field.is_fixed or own:
        return Source(grid, integrated("load"), is_rough, moments, by_cell)
    return _captured(polynomials, densities(), field.is_cellwise, is_rough, moments)


def confined_source(data: SourceData, domain: Domain) -> Source:
    """The user's `data` in the domain's `live` cells only. Collective."""
    if not domain.has_zeros:
        return as_source(data, domain.polynomials)
    if isinstance(data, Source | ufl.BaseForm):
        raise InputError("an assembled source cannot be confined. Give its density.")
    floating, field = domain.floating, as_field(data, "source", domain.grid)
    densities = _densities(field, domain.polynomials)
    confined = ((e, f * domain.live(e)[domain.space(e).cells]) for e, f in densities)
    source = _captured(domain.polynomials, confined, field.is_cellwise, is_rough=True)
    for element, nodes in floating.items():
        source.loads[element][nodes] = 0
    return source


def point_source(grid: Grid, point: ArrayLike) -> Source:
    """v ↦ v(`point`)."""
    loads = grid.split(np.zeros(grid.offsets[-1]))
    for element, _, cells, hats in grid.fine_cells(*grid.locate(np.reshape(point, (1, -1)))):
        loads[element][grid.mesh.lattice(element).cells[cells]] = hats
    return Source(grid, loads)


def polynomial_source(polynomials: Polynomials, moments: Floats) -> Source:
    """The function in V_H with these moments on the owned elements."""

    def loads() -> NodalLoads:
        pairs = zip(polynomials.grid.owned, moments, strict=True)
        return {element: row @ polynomials.on(element).moments for element, row in pairs}

    def by_cell() -> Mapping[int, Floats]:
        spaces = ((element, polynomials.on(element)) for element in polynomials.grid.owned)
        return {e: s.by_cell(s.density(row)) for (e, s), row in zip(spaces, moments, strict=True)}

    return Source(polynomials.grid, loads, moments=moments, by_cell=by_cell)


def _captured(
    polynomials: Polynomials,
    densities: Iterator[tuple[int, Floats]],
    is_cellwise: bool,
    is_rough: bool,
    moments: Floats | None = None,
) -> Source:
    """The source of `densities` that cannot be sampled again, as the user may change them."""
    loads, kept = {}, {}
    with polynomials.grid.ranks.together():
        for element, density in densities:
            space = polynomials.on(element)
            loads[element] = space.load(density)
            step = len(density) // len(space.cell_volumes)
            kept[element] = density[::step].copy() if is_cellwise else space.by_cell(density)

    def by_cell() -> Mapping[int, Floats]:
        if not is_cellwise:
            return kept
        spaces = ((e, polynomials.on(e), values) for e, values in kept.items())
        return {e: s.by_cell(f.repeat(len(s.cells) // len(f))) for e, s, f in spaces}

    return Source(polynomials.grid, loads, is_rough, moments, by_cell)


def _combined(terms: Sequence[tuple[float, ByCell | None]]) -> ByCell | None:
    """For a linear combination. The norms add by the triangle inequality."""
    known = [(np.array([[factor], [abs(factor)]]), term) for factor, term in terms if term]

    def by_cell() -> Mapping[int, Floats]:
        parts = [(factors, term()) for factors, term in known]
        return {e: np.sum([f * part[e] for f, part in parts], axis=0) for e in parts[0][1]}

    return by_cell if len(known) == len(terms) else None


def _densities(field: Field, polynomials: Polynomials) -> Iterator[tuple[int, Floats]]:
    """f at each owned element's quadrature points. The call is collective, the iteration not."""
    mesh, owned = polynomials.grid.mesh, polynomials.grid.owned

    def points(index: int) -> Floats:
        space = polynomials.on(owned[index])
        local = space.shape.centres if field.is_cellwise else space.points
        return mesh.origin(owned[index]) + local

    def checked(index: int, values: Floats) -> tuple[int, Floats]:
        if values.ndim != 1 or not np.isfinite(values).all():
            check_scalar(values, "source", field, points(index))
        cells = polynomials.on(owned[index]).cells
        return owned[index], values[cells] if field.is_cellwise else values

    return (checked(*pair) for pair in enumerate(field.sample(owned, points)))


def _own_densities(
    function: Expr, found: Match, polynomials: Polynomials
) -> Callable[[], Iterator[tuple[int, Floats]]] | None:
    """The same for a Function on the fine mesh, if it has a value for each cell or each node."""
    if not isinstance(function, fd.Function) or function.ufl_shape:
        return None
    if function.ufl_element().embedded_superdegree == 0:
        cells = _finite(found.cell_values(function), polynomials.grid)
        return lambda: ((e, values[polynomials.on(e).cells]) for e, values in cells.items())
    if function.ufl_element() == found.space.ufl_element():
        nodes = _finite(found.node_values(function), polynomials.grid)
        return lambda: ((e, polynomials.on(e).values @ values) for e, values in nodes.items())
    return None


def _expression_loads(expression: Expr, found: Match, grid: Grid) -> NodalLoads:
    if expression.ufl_shape:
        raise InputError(
            f"the source has values of shape {expression.ufl_shape}. It must be a scalar."
        )
    test = fd.TestFunction(found.space)
    load = fd.assemble(on_its_mesh(expression) * test * fd.dx(degree=4))
    return _finite(found.loads(load.dat.data_ro), grid)


def _form_loads(form: ufl.BaseForm, grid: Grid) -> NodalLoads:
    check_not_taped(form, "form")
    spaces = [argument.function_space() for argument in form.arguments()]
    found = match(grid, spaces[0].mesh()) if len(spaces) == 1 else None
    if not found or spaces[0].ufl_element() != found.space.ufl_element():
        raise InputError(
            "a Form or Cofunction is a source only if it is linear, and its test function is "
            "continuous and of degree 1 on the fine mesh. Take it from space.function_space."
        )
    load = form if isinstance(form, fd.Cofunction) else fd.assemble(form)
    return _finite(found.loads(load.dat.data_ro), grid)


def _finite(loads: NodalLoads, grid: Grid) -> NodalLoads:
    with grid.ranks.together():
        for element, load in loads.items():
            if not np.isfinite(load).all():
                place = describe_point(grid.mesh.nodes(element).mean(axis=0))
                raise InputError(f"the source is not finite near {place}. It must be finite.")
    return loads

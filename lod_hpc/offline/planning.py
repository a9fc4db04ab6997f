"""From the user's arguments to a plan."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from firedrake.mg.mesh import HierarchyBase
from mpi4py import MPI

from lod_hpc.correctors.modes import weights
from lod_hpc.correctors.slow_modes import SlowModes
from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fields.grid import GridField
from lod_hpc.fields.sampling import Gridded, Layout
from lod_hpc.fields.tensors import diagonal, eigenvalue_range, same_values
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.geometry.box import Box, Counts
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.methods import method_named
from lod_hpc.offline import defaults, memory, meshing
from lod_hpc.offline.meshing import MeshLike
from lod_hpc.offline.plan import Parameters, Plan, layers_of
from lod_hpc.parallel.memory import PYTHON, TooLarge, check_fit
from lod_hpc.parallel.ranks import ranks_of
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.coefficient import sample_coefficient
from lod_hpc.problem.data import Data, read_data
from lod_hpc.problem.dirichlet import Sides, side_names
from lod_hpc.problem.domain import Domain, Polynomials, floor_of, floored
from lod_hpc.problem.grid import Grid
from lod_hpc.problem.mass_terms import NO_TERMS, RobinData
from lod_hpc.problem.matching import home
from lod_hpc.support.arrays import Floats, describe_shape

_OTHER_SCALES = (1.4, 0.7, 2.0)  # of the elements' edges, where the default ones do not fit


def make_plan(
    given: MeshLike,
    coefficient: Data,
    refinement: Counts | None,
    dirichlet_sides: Sides | None,
    asked: Parameters,
    comm: MPI.Intracomm | None,
    reaction: Data | None = None,
    robin: RobinData | None = None,
) -> Plan:
    """Sample A, and choose what the arguments leave open. Collective."""
    finest, left_open, shape = None, asked.open, _array_shape(coefficient)
    if dirichlet_sides is None:
        dirichlet_sides = "all" if robin is None else ()
    if isinstance(given, HierarchyBase):
        given, finest, refinement = given[0], given[-1], meshing.refinement_of(given, refinement)
    ranks = ranks_of(getattr(given, "comm", comm))
    if isinstance(given, Box):
        coefficient = read_data(coefficient, "coefficient", ranks, defaults.named_dimension(given))
        if reaction is not None:
            reaction = read_data(reaction, "reaction", ranks, defaults.named_dimension(given))
        cells = next((one for one in (coefficient, reaction) if isinstance(one, GridField)), None)
        mesh: CoarseMesh = meshing.box_mesh(given, refinement, cells, asked, ranks)
        left_open |= {"coarse"} if given.coarse is None else set()
    else:
        mesh = meshing.unstructured_mesh(given, refinement, asked.degree, ranks)
        coefficient = read_data(coefficient, "coefficient", ranks, mesh.dimension)
    kind = asked.polynomials_in(mesh.dimension)

    def plan_on(mesh: CoarseMesh) -> Plan:
        mesh.is_downward = isinstance(coefficient, GridField) and coefficient.is_downward
        _check_room(mesh, asked.degree or 0, asked.method)
        boundary = Boundary(mesh, side_names(dirichlet_sides))
        layers = defaults.oversampling(mesh) if asked.oversampling is None else asked.oversampling
        grid = meshing.distribute(mesh, layers_of(mesh, layers), ranks)
        if finest is not None:
            home(grid, finest)
        values = sample_coefficient(coefficient, grid)
        positive = floored(values, floor_of(grid, values))
        contrast, method = local_contrast(grid, positive), asked.method
        if method == "auto":
            method = defaults.method(mesh, star_contrast(grid, positive))
        degree, terms = asked.degree, NO_TERMS.varied(grid, boundary, reaction, robin)
        if degree is None and (degree := method_named(method).degree):
            _check_room(mesh, degree, method)
        if degree is None:
            thiele = _thiele_modulus(grid, positive, terms.reaction)
            degree = defaults.degree(mesh, method_named(method), kind, contrast, thiele)
        polynomials = Polynomials(grid, degree, kind)
        domain = Domain(polynomials, boundary, values, terms)
        plan = Plan(domain, asked, method, layers, "auto", left_open, contrast)
        return settled(replace(plan, layout=_layout(coefficient, mesh, shape)))

    plan = plan_on(mesh)
    if asked.revision == 1 or not plan.scheme.is_multiscale:
        return plan
    along = _conductivities(plan.domain) if "coarse" in left_open else None

    def plan_at(scale: float) -> Plan:
        """The plan with the elements that suit A, or with larger or smaller ones."""
        assert isinstance(mesh, BoxMesh)
        counts = defaults.coarse_counts(mesh.edges, asked.degree, asked.method, kind, along, scale)
        return plan if counts == mesh.coarse else plan_on(mesh.with_elements(counts))

    return _fitting(plan if along is None else plan_at(1.0), plan_at)


def _array_shape(data: Data) -> tuple[int, ...] | None:
    return data.shape if isinstance(data, np.ndarray) else None


def _layout(read: Data, mesh: CoarseMesh, shape: tuple[int, ...] | None) -> Layout | None:
    return Gridded(read, mesh).layout._replace(shape=shape) if isinstance(read, GridField) else None


def _thiele_modulus(
    grid: Grid, coefficients: Mapping[int, Floats], reaction: Mapping[int, Floats]
) -> float:
    """The largest H √(c/A) of the elements, from their mean c and A. Collective."""
    largest = 0.0
    for element, values in reaction.items():
        width = np.ptp(grid.mesh.shape(element).corners, axis=0).max()
        largest = max(largest, width**2 * values.mean() / diagonal(coefficients[element]).mean())
    return float(np.sqrt(grid.ranks.max(largest)))


def _conductivities(domain: Domain) -> Floats | None:
    """The geometric means of A's diagonal in 3D, as ratios, if they differ much. Collective."""
    sums = np.zeros(4)
    for values in domain.floored.values() if domain.mesh.dimension == 3 else ():
        sums += np.append(np.log(diagonal(values)).sum(axis=0) * np.ones(3), len(values))
    *logarithms, cells = domain.ranks.sum(sums)
    # Rounded, so that the order of the sum cannot change the elements.
    spread = np.round((logarithms - np.min(logarithms)) / max(cells, 1), 3)
    return np.exp(spread) if spread.max() > 1 else None


def _fitting(plan: Plan, plan_at: Callable[[float], Plan]) -> Plan:
    """`plan` or, if that needs too much memory, the best smaller one that fits. Collective."""
    if not plan.open & {"degree", "coarse"} or _fits(plan) or not _fits(plan, share=0.1):
        return plan
    if not (smaller := next(filter(_fits, _smaller_plans(plan, plan_at)), None)):
        return plan  # which is refused when it is built
    warnings.warn(
        f"the default of {_choices(plan)} does not fit in memory, so this space has "
        f"{_choices(smaller)}, and may be less accurate. Use more memory or machines.",
        LodWarning,
        stacklevel=2,
    )
    return smaller


def _choices(plan: Plan) -> str:
    mesh = plan.domain.mesh
    counts = describe_shape(mesh.coarse) if isinstance(mesh, BoxMesh) else mesh.size
    return f"degree {plan.degree} on {counts} elements"


def _smaller_plans(plan: Plan, plan_at: Callable[[float], Plan]) -> Iterator[Plan]:
    """Other elements and then lower degrees, as far as these are open."""
    plans = [plan]
    for scale in _OTHER_SCALES if "coarse" in plan.open else ():
        with suppress(TooLarge):
            plans.append(plan_at(scale))
            yield plans[-1]
    for degree in reversed(range(plan.degree)) if "degree" in plan.open else ():
        for other in plans:
            if degree < other.degree:
                polynomials = Polynomials(other.domain.grid, degree, other.domain.polynomials.kind)
                yield settled(replace(other, domain=replace(other.domain, polynomials=polynomials)))


def _fits(plan: Plan, share: float = 1.0) -> bool:
    try:
        check_fit(share * (PYTHON + memory.footprint(plan)).peak, plan.domain.ranks)
    except TooLarge:
        return False
    return True


def varied(
    plan: Plan,
    asked: Parameters,
    dirichlet_sides: Sides | None,
    coefficient: Data | None,
    slow_modes: SlowModes | None,
    reaction: Data | None = None,
    robin: RobinData | None = None,
) -> Plan:
    """`plan` with those of the arguments that are given. Collective."""
    domain, contrast, layout = plan.domain, plan.contrast, plan.layout
    degree = plan.degree if asked.degree is None else asked.degree
    if degree == plan.degree and asked.method != "auto":
        degree = method_named(asked.method).degree or degree
    kind = asked.polynomials or domain.polynomials.kind
    _check_room(domain.mesh, degree, asked.method)
    if (degree, kind) != (plan.degree, domain.polynomials.kind):
        domain = replace(domain, polynomials=Polynomials(domain.grid, degree, kind))
    boundary = domain.boundary
    if dirichlet_sides is not None:
        boundary = Boundary(domain.mesh, side_names(dirichlet_sides))
    terms = domain.terms.varied(domain.grid, boundary, reaction, robin)
    if boundary is not domain.boundary or terms is not domain.terms:
        domain = replace(domain, boundary=boundary, terms=terms)
    if coefficient is not None:
        read = read_data(coefficient, "coefficient", domain.ranks, domain.mesh.dimension)
        values = sample_coefficient(read, domain.grid)
        layout = _layout(read, domain.mesh, _array_shape(coefficient))
        for element, old in domain.coefficients.items():  # so that the two share their memory
            values[element] = old if np.array_equal(old, values[element]) else values[element]
        domain = replace(domain, coefficients=values)
        contrast = local_contrast(domain.grid, domain.floored)
    method = asked.method
    if method == "auto":
        method = defaults.method(domain.mesh, star_contrast(domain.grid, domain.floored))
    layers = plan.oversampling if asked.oversampling is None else asked.oversampling
    slow_modes = slow_modes or plan.slow_modes
    return settled(
        Plan(domain, asked, method, layers, "auto", plan.open, contrast, slow_modes, layout)
    )


def settled(plan: Plan) -> Plan:
    """The plan with the place of its coarse solve decided."""
    place = plan.asked.coarse_solve
    if place == "auto":
        is_large = plan.domain.ranks.size > 1 and memory.outgrows_root(plan)
        place = "distributed" if is_large else "root"
    return replace(plan, coarse_solve=place)


def differences(
    domain: Domain,
    path: MeshLike | None,
    coefficient: Data | None,
    dirichlet_sides: Sides | None,
    reaction: Data | None,
    robin: RobinData | None,
) -> list[str]:
    """Which of the given arguments would not make `domain`. Collective."""
    mesh, ranks, agrees = domain.mesh, domain.ranks, {}
    if path is not None:
        other = meshing.unstructured_mesh(path, 1, None, ranks)
        pairs = [(other.vertices, mesh.vertices), (other.cells, mesh.cells)]
        agrees["mesh"] = other.size == mesh.size and all(np.array_equal(*pair) for pair in pairs)
    if coefficient is not None:
        values = sample_coefficient(coefficient, domain.grid)
        agrees["coefficient"] = all(
            same_values(values[element], old) for element, old in domain.coefficients.items()
        )
    if dirichlet_sides is not None:
        facets = Boundary(mesh, side_names(dirichlet_sides)).is_dirichlet
        agrees["dirichlet_sides"] = np.array_equal(facets, domain.boundary.is_dirichlet)
    terms = domain.terms.varied(domain.grid, domain.boundary, reaction, robin)
    agrees |= {name: not differs for name, differs in terms.differences(domain.terms).items()}
    return [name for name, same in agrees.items() if ranks.max(not same)]


def local_contrast(grid: Grid, coefficients: Mapping[int, Floats]) -> float:
    """The largest ratio of A's eigenvalues inside one coarse element. Collective."""
    ratios = (high / low for low, high in map(eigenvalue_range, coefficients.values()))
    return float(grid.ranks.max(max(ratios, default=1.0)))


def star_contrast(grid: Grid, coefficients: Mapping[int, Floats]) -> float:
    """The largest contrast between neighbours, as the method feels it. Collective.

    That takes in jumps on the elements' edges, anisotropy, and elements that are stretched.
    """
    mesh, ranges = grid.mesh, np.empty((len(grid.owned), 2))
    with grid.ranks.together():
        for index, (element, values) in enumerate(coefficients.items()):
            shape = mesh.shape(element)
            smallest, weight = weights(shape, values)
            squared_width = abs(np.linalg.det(shape.jacobian)) ** (2 / mesh.dimension)
            ranges[index] = smallest.min() * squared_width, weight.max() * squared_width
    around = mesh.neighbourhoods(np.array(grid.owned, np.int64), 1)
    lows = Scatter(grid.partition, around.indices).gather(ranges[:, 0])
    ratios = np.repeat(ranges[:, 1], np.diff(around.indptr)) / lows
    return float(grid.ranks.max(ratios.max(initial=1.0)))


def _check_room(mesh: CoarseMesh, degree: int, method: str) -> None:
    """Refuse coarse elements with too few fine cells for the bubbles of a multiscale method."""
    least, cells = mesh.cell.least_refinement(degree), mesh.fewest_cells
    if cells >= least or (method != "auto" and not method_named(method).is_multiscale):
        return
    rule = f"p + {mesh.cell.least_refinement(0)} = {least}"
    cure = "fewer coarse elements or more fine cells"
    if not isinstance(mesh, BoxMesh):
        cure = f"{(least - 1).bit_length()} refinements (--refine) or more"
    raise InputError(
        f"degree {degree} on a {mesh.cell.name} needs at least {rule} fine cells per coarse edge, "
        f"and there are {cells}. Use {cure}" + (", or a lower degree." if degree else ".")
    )

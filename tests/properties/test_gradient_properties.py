"""Derivatives agree with Firedrake's own adjoint, and with differences of independent solutions."""

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from judge import Judge
from problems import distorted_mesh, rough
from seeded import coefficient, lengths, seeds, views

from lod_hpc import (
    Box,
    InputError,
    LodWarning,
    MultiscaleSpace,
    eigenpairs,
    heat,
    helmholtz,
    solve_to_tolerance,
    upscale,
)

# ---- Sensitivities


def sample(seed):
    """The cells, the size, A, the method, a source, a point and the views."""
    random, cells = np.random.default_rng(seed), [(16, 12), (12, 16), (24,), (5, 4, 6)][seed % 4]
    size, given = lengths(random, cells), coefficient(random, cells[::-1], 3)[0]
    source = random.normal(size=cells[::-1]) * given.mean() / size[0] ** 2 * (seed % 3 > 0)
    method = ["auto", "fine", "lod", "plod", "adapted", "coarse"][seed % 6]
    return cells, size, given, method, source, size * random.uniform(0.2, 0.8), views(random, size)


def sensitivities(seed, view):
    """Of the energy, a flow and a point value, converted back from the view but for their axes."""
    cells, size, given, method, source, point, _ = sample(seed)
    drop = {view.name("xmin"): 3.0, view.name("xmax"): 2.0}
    box, values = view.box(cells, size), view.coefficient(given)
    space = MultiscaleSpace(box, values, method=method, dirichlet_sides=list(drop))
    solution = space.solve(view.source * view.array(source), dirichlet=drop).improved(1e-7)
    units = {"energy": view.rate, view.name("xmax"): view.rate, view.point(point): 1}
    return [solution.sensitivity(key) * view.conductivity / unit for key, unit in units.items()]


def judged(seed, given):
    """The same three quantities, from the independent solver."""
    cells, size, _, _, source, point, _ = sample(seed)
    rank, identity = given.ndim - len(cells), np.eye(len(cells))
    matrices = given if rank == 2 else given.reshape(*cells[::-1], -1, 1) * identity
    judge = Judge(matrices, size)
    fixed, load = np.full(len(judge.nodes), np.nan), judge.load(source)
    fixed[judge.side("xmin")], fixed[judge.side("xmax")] = 3, 2
    u = judge.solve(load, fixed)
    hats = (1 - abs(judge.nodes - point) / judge.widths).clip(0).prod(axis=1)
    flow = (load - judge.stiffness() @ u)[judge.side("xmax")].sum()
    return np.array([judge.energy(u), flow, hats @ u])


@pytest.mark.parametrize("seed", seeds(6))
def test_a_sensitivity_is_the_derivative_in_all_coordinates(seed):
    cells, _, given, *_, all_views = sample(seed)
    found = sensitivities(seed, all_views.pop("as given"))
    change = given * np.random.default_rng(seed).normal(size=given.shape)
    change = (change + change.swapaxes(-1, -2)) / 2 if given.ndim == len(cells) + 2 else change
    slopes = (judged(seed, given + 1e-6 * change) - judged(seed, given - 1e-6 * change)) / 2e-6
    for derivative, slope in zip(found, slopes, strict=True):
        assert derivative.shape == given.shape
        assert abs((derivative * change).sum() - slope) < 1e-4 * abs(derivative * change).sum()
    name, view = list(all_views.items())[seed % 3]
    for ours, theirs in zip(sensitivities(seed, view), found, strict=True):
        expected = view.coefficient(theirs) / view.conductivity
        assert ours == pytest.approx(expected, 0, 1e-4 * abs(expected).max()), name


@pytest.mark.parametrize(
    ("terms", "data", "quantities"),
    [
        ({"dirichlet_sides": []}, {"wells": {(0.1, 0.2): 1, (0.8, 0.7): -1}}, [(0.3, 0.6), "xmin"]),
        ({"robin": {"xmin": 3, "xmax": 1}}, {"ambient": {"xmin": 9, "xmax": 8}}, ["xmin"]),
        ({"reaction": "20*x"}, {"dirichlet": "1 + y"}, [1, (0.3, 0.6)]),
    ],
)
@pytest.mark.parametrize("on_mesh", [False, True])
def test_sensitivities_with_other_conditions(terms, data, quantities, on_mesh):
    """The array is coarser than the fine mesh."""

    def solve(values):
        mesh = fd.UnitSquareMesh(2, 2) if on_mesh else Box(2)
        return MultiscaleSpace(mesh, values, 4, method="fine", **terms).solve(**data)

    def value(solution, quantity):
        if isinstance(quantity, tuple):
            return solution.at(quantity)
        flows = solution.boundary_flux | {"energy": solution.energy}
        return next(flows[key] for key in (quantity, "xmin", "1") if key in flows)

    values, change = rough((4, 4)), rough((4, 4), seed=1)
    solution, more, less = (solve(values + step * change) for step in (0, 1e-5, -1e-5))
    for quantity in ["energy", *quantities]:
        slope = (value(more, quantity) - value(less, quantity)) / 2e-5
        assert np.vdot(solution.sensitivity(quantity), change) == pytest.approx(slope, 1e-5, 1e-8)


def test_a_space_that_is_too_coarse_still_gives_derivatives_to_two_per_cent():
    """From the multiscale solutions as they are, this one would be off by over 10%."""
    space, source = MultiscaleSpace(Box(), rough((16, 16, 16), 30)), "sin(7*x) * exp(y)"
    ours, fine = (
        one.solve(source).sensitivity([0.37] * 3) for one in (space, space.vary(method="fine"))
    )
    assert np.linalg.norm(ours - fine) < 0.02 * np.linalg.norm(fine)


def test_a_sensitivity_on_a_periodic_box():
    def solve(values):
        space = MultiscaleSpace(Box(2, periodic="x"), values, dirichlet_sides="ymin")
        return space.solve("y + sin(2*pi*x)").improved(1e-9)

    values, change, point = rough((12, 12)), rough((12, 12), seed=1), (0.02, 0.7)
    slope = (solve(values + 1e-4 * change) - solve(values - 1e-4 * change)).at(point) / 2e-4
    assert np.vdot(solve(values).sensitivity(point), change) == pytest.approx(slope, 1e-4)


def test_without_an_array_a_sensitivity_has_the_fine_cells(tmp_path):
    """Scaling A scales the energy of a drop, so Σ A dE/dA = E."""
    drop = {"xmin": 1, "xmax": 0}
    space = MultiscaleSpace(distorted_mesh("quadrilateral"), "1 + x", 4, dirichlet_sides=[1, 2])
    solution = space.solve(dirichlet=drop)
    x, _, derivative = solution.sensitivity().T
    assert (1 + x) @ derivative == pytest.approx(solution.energy, rel=1e-6)

    pores = rough((8, 1, 12)) * (rough((8, 1, 12), seed=1) > 1.5)
    space = MultiscaleSpace(Box(2, (3, 1, 2)), pores, dirichlet_sides=list(drop))
    space.save(tmp_path / "space.h5")
    for one, shape in ((space, (8, 1, 12)), (MultiscaleSpace.load(tmp_path / "space.h5"), (8, 12))):
        solution, values = one.solve(dirichlet=drop), pores.reshape(shape)
        assert np.array_equal(np.isnan(solution.sensitivity()), values == 0)
        assert np.nansum(values * solution.sensitivity()) == pytest.approx(solution.energy)


# ---- pyadjoint's tape


@pytest.fixture
def tape():
    with adjoint.set_working_tape() as working:
        adjoint.continue_annotation()
        try:
            yield working
        finally:
            adjoint.pause_annotation()


def hierarchy_of(quadrilateral):
    return fd.MeshHierarchy(fd.UnitSquareMesh(3, 3, quadrilateral=quadrilateral), 3)


def controls_on(mesh):
    """The logarithm of A, the reaction and the source."""
    x, y = fd.SpatialCoordinate(mesh)
    cellwise, nodal = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "CG", 1)
    with adjoint.stop_annotating():
        return [
            fd.Function(cellwise).interpolate(fd.sin(40 * x * y) + x),
            fd.Function(cellwise).interpolate(5 + 5 * fd.cos(9 * y)),
            fd.Function(nodal).interpolate(10 * x - y),
        ]


def reduced(u, controls):
    return adjoint.ReducedFunctional(
        fd.assemble(u**2 * fd.dx), list(map(adjoint.Control, controls))
    )


def firedrake_solve(m, c, f):
    nodal = f.function_space()
    u, v, found = fd.TrialFunction(nodal), fd.TestFunction(nodal), fd.Function(nodal)
    form = (fd.exp(m) * fd.inner(fd.grad(u), fd.grad(v)) + c * u * v) * fd.dx
    fd.solve(form == f * v * fd.dx, found, bcs=fd.DirichletBC(nodal, 1, "on_boundary"))
    return found


def distance(ours, theirs):
    return np.linalg.norm(ours.dat.data_ro - theirs.dat.data_ro) / theirs.dat.norm


ROUTES = {
    "built": (lambda space, m, c, f: space.solve(f, dirichlet=1), 2e-2),
    "fine": (lambda space, m, c, f: space.solve_fine(f, dirichlet=1), 1e-8),
    "tolerance": (lambda space, m, c, f: solve_to_tolerance(space, f, 1e-6, dirichlet=1), 1e-5),
    "varied": (
        lambda space, m, c, f: (
            space.vary(coefficient=1, reaction=0, method="adapted", build=False)
            .vary(coefficient=fd.exp(m), reaction=c)
            .solve(f * fd.TestFunction(f.function_space()) * fd.dx, dirichlet=1)
        ),
        2e-2,
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_derivatives_and_replays_are_those_of_firedrake(route, tape):
    hierarchy, (solve, allowed) = hierarchy_of(True), ROUTES[route]
    m, c, f = controls = controls_on(hierarchy[-1])
    space = MultiscaleSpace(hierarchy, fd.exp(m), reaction=c)
    ours = reduced(solve(space, *controls).function, controls)
    with adjoint.set_working_tape():
        theirs = reduced(firedrake_solve(*controls), controls)
    adjoint.pause_annotation()
    moved = [fd.Function(one).assign(0.7 * one) for one in (m, c, f)]
    assert ours(moved) == pytest.approx(theirs(moved), rel=allowed / 10)
    for mine, wanted in zip(ours.derivative(), theirs.derivative(), strict=True):
        assert distance(mine, wanted) < allowed
    if route != "built":  # for time's sake
        return
    assert ours.tlm(moved) == pytest.approx(theirs.tlm(moved), rel=allowed)
    for mine, wanted in zip(ours.hessian(moved), theirs.hessian(moved), strict=True):
        assert distance(mine, wanted) < allowed


def test_a_space_that_is_older_than_the_tape_passes_taylors_test(tape):
    """With a diagonal A, a reaction that starts at zero, and a solution as the next source."""
    with adjoint.stop_annotating():
        m, c, f = controls_on((hierarchy := hierarchy_of(False))[-1])
        zero, diagonal = fd.Function(c.function_space()), fd.as_vector([fd.exp(m), 2])
        space = MultiscaleSpace(hierarchy, diagonal, reaction=zero, method="fine")
    u = space.solve(space.solve(f, dirichlet=2), dirichlet={1: 3}).function
    energy = fd.assemble(fd.inner(space.coefficient * fd.grad(u), fd.grad(u)) * fd.dx)
    functional = adjoint.ReducedFunctional(energy, list(map(adjoint.Control, (m, zero, f))))
    assert adjoint.taylor_test(functional, [m, zero, f], [m, c, f]) > 1.95


def test_functions_on_another_mesh_are_differentiated(tape):
    m, _, f = controls_on(fd.UnitSquareMesh(3, 3, quadrilateral=True))
    space = MultiscaleSpace(Box(3, fine=12), fd.exp(m), method="fine")
    assert adjoint.taylor_test(reduced(space.solve(f).function, [m, f]), [m, f], [m, f]) > 1.95


def test_a_periodic_solve_passes_taylors_test(tape):
    space = MultiscaleSpace(Box(3, fine=12, periodic="x"), 1, method="fine", dirichlet_sides="ymin")
    m, _, f = controls_on(space.function_space.mesh())
    u = space.vary(coefficient=fd.exp(m)).solve(f).function
    assert adjoint.taylor_test(reduced(u, [m, f]), [m, f], [m, f]) > 1.95


def test_what_cannot_be_differentiated_is_refused_when_it_matters(tape):
    m, _, f = controls_on((hierarchy := hierarchy_of(True))[-1])
    space, data = MultiscaleSpace(hierarchy, 1), fd.Function(f).assign(2 * f)
    u = space.solve(m, dirichlet=data).function
    assert reduced(u, [m]).derivative()[0].dat.norm > 0
    with pytest.raises(InputError, match="boundary data"):
        reduced(u, [f]).derivative()
    with pytest.raises(InputError, match="boundary data"):
        reduced(u, [f])([data])


@pytest.mark.parametrize(
    ("terms", "data"),
    [
        ({}, {}),
        ({"dirichlet_sides": "ymin"}, {"dirichlet": 295}),
        ({"reaction": 1e-4}, {}),
    ],
)
def test_the_sensitivity_of_the_energy_holds_in_kelvins(terms, data):
    coefficient, change = np.exp(np.random.default_rng(0).normal(size=(2, 24, 24)))
    terms = terms | {"robin": {"xmin": 10, "xmax": 3}}
    data = data | {"ambient": {"xmin": 294, "xmax": 293}}

    def solve(values, method="fine"):
        return MultiscaleSpace(Box(4), values, None, 1, 1, method, **terms).solve(**data)

    exact, found = (solve(coefficient, method).sensitivity() for method in ("fine", "splod"))
    more, less = (solve(coefficient * (1 + step * change)).energy for step in (1e-3, -1e-3))
    assert (exact * coefficient * change).sum() == pytest.approx((more - less) / 2e-3, rel=1e-3)
    assert np.linalg.norm(coefficient * (found - exact)) < 0.02 * np.linalg.norm(
        coefficient * exact
    )


def test_nothing_leaves_the_tape_in_silence(tape):
    m, _, f = controls_on((hierarchy := hierarchy_of(True))[-1])
    plain, space = (MultiscaleSpace(hierarchy, a) for a in (1, fd.exp(m)))
    solution, mass = plain.solve(f), plain.operators.mass()
    for action in (
        lambda: solution.energy,
        lambda: solution.at((0.5, 0.5)),
        lambda: 2 * solution,
        lambda: mass @ solution,
        lambda: 2 * plain.check(f),
        lambda: plain.interpolate(f),
        lambda: plain.assemble(f),
        lambda: plain.assemble(plain.check(f)),
        lambda: eigenpairs(space, 1),
        lambda: heat(plain, f, end=1, steps=20),
        lambda: helmholtz(space, 1, frequency=1),
        lambda: helmholtz(plain, f, frequency=1),
        lambda: upscale(space),
    ):
        with pytest.warns(LodWarning, match="does not record"):
            action()
    tape.clear_tape()
    m.assign(0.0)
    with pytest.warns(LodWarning, match="has changed since"):
        space.solve(1)


def on_any_ranks():
    results = dict(zip("efp", sensitivities(0, sample(0)[-1]["axes"]), strict=True))
    hierarchy = hierarchy_of(True)
    m, c, f = controls = controls_on(hierarchy[-1])
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        space = MultiscaleSpace(hierarchy, fd.exp(m), reaction=c)
        functional = reduced(space.solve(f, dirichlet=1).function, controls)
        adjoint.pause_annotation()
    moved = [fd.Function(one).assign(0.7 * one) for one in controls]
    results["replay"] = functional(moved)
    return results | {"gradient": [one.dat.norm for one in functional.derivative()]}

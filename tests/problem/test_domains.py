"""Every cell type and boundary condition, judged by a plain Firedrake solve."""

import firedrake as fd
import numpy as np
import pytest
from problems import CELLS, distorted_mesh, firedrake_solution, l_shape, rough
from told import honest_estimate

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace

MESHES = ["step49_quad_holes", "stokes-control", "unitsquare_unstructured_quadrilaterals"]


def coefficient(x):
    return fd.exp(2 * fd.sin(17 * sum(x) + 5 * x[0] ** 2))


def refinement(cell):
    return 8 if cell == "tetrahedron" else 4


@pytest.mark.parametrize("cell", CELLS)
def test_the_ideal_method_gives_firedrakes_solution(cell):
    mesh = distorted_mesh(cell)
    x = fd.SpatialCoordinate(mesh)
    data = {"source": lambda x: 1 + x[0], "dirichlet": {1: lambda x: 3 + sum(x) ** 2}}
    data["neumann"] = {2: lambda x: sum(x) ** 3}
    space = MultiscaleSpace(mesh, coefficient(x), refinement(cell), 1, "ideal", dirichlet_sides=1)
    solution = space.solve(
        data["source"](x), dirichlet=data["dirichlet"][1](x), neumann={2: data["neumann"][2](x)}
    )
    ours = solution.function
    theirs = firedrake_solution(ours.function_space().mesh(), coefficient, **data)
    assert np.allclose(ours.dat.data_ro, theirs.dat.data_ro, rtol=1e-9, atol=0)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("method", ["splod", "adapted"])
def test_wells_fluxes_and_both_patch_solvers(cell, method):
    mesh = distorted_mesh(cell)
    point = [0.37, 0.61, 0.43][: mesh.geometric_dimension]
    data = {"dirichlet": "x + 2", "neumann": {"xmax": 0.5}, "wells": [(point, 3.0)]}
    values = coefficient(fd.SpatialCoordinate(mesh)) ** 2

    def solve(layers, patch_solver):
        return MultiscaleSpace(
            mesh,
            values,
            refinement(cell),
            1,
            layers,
            method,
            dirichlet_sides="xmin",
            patch_solver=patch_solver,
        ).solve(2, **data)

    assert solve("ideal", "condensed").errors().energy < 1e-9
    layers = int(mesh.geometric_dimension < 3)
    condensed, saddle = solve(layers, "condensed"), solve(layers, "saddle")
    assert saddle.errors(condensed).energy < 1e-9
    assert condensed.boundary_flux["xmax"] == pytest.approx(-0.5)
    assert sum(condensed.boundary_flux.values()) == pytest.approx(5, rel=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.UnitSquareMesh(2, 3, quadrilateral=True),
        lambda: fd.UnitSquareMesh(2, 2),
        lambda: fd.UnitCubeMesh(1, 1, 1),
    ],
)
def test_a_hierarchy_gets_the_solution_on_its_own_fine_mesh(make):
    hierarchy = fd.MeshHierarchy(make(), 3)
    fine = hierarchy[-1]
    values = fd.Function(fd.FunctionSpace(fine, "DG", 0)).interpolate(
        coefficient(fd.SpatialCoordinate(fine))
    )
    solution = MultiscaleSpace(hierarchy, values, degree=1, oversampling="ideal").solve(
        fd.Constant(1)
    )
    assert solution.function.function_space().mesh() is fine
    theirs = firedrake_solution(fine, coefficient, lambda x: 1, {"on_boundary": lambda x: 0})
    assert fd.errornorm(theirs, solution.function) < 1e-10 * fd.norm(theirs)
    assert solution.errors(theirs).energy < 1e-9


def test_all_forms_of_data_agree():
    mesh = fd.RectangleMesh(3, 2, 3.0, 1.0, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    centres = (np.indices((8, 12)) + 0.5) / np.array([8, 4])[:, None, None]
    linear = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + x * y)
    forms = [
        "1 + x*y",
        lambda x, y: 1 + x * y,
        1 + x * y,
        linear,
        -fd.div(-fd.as_vector([x, x * y**2 / 2])),
    ]
    box = Box((3, 2), size=(3, 1))
    expected = MultiscaleSpace(box, 1 + centres[0] * centres[1], 4, 1, 1).solve(forms[0]).energy
    for form in forms:
        for coarse in (mesh, box):
            assert MultiscaleSpace(coarse, form, 4, 1, 1).solve(form).energy == pytest.approx(
                expected, rel=1e-11
            )
    on_mesh = MultiscaleSpace(mesh, 1 + centres[0] * centres[1], 4, 1, 1)
    assert on_mesh.solve(forms[0]).energy == pytest.approx(expected, rel=1e-11)
    matrices = [fd.as_matrix([[2 + x, y], [y, 3]]), lambda x, y: [[2 + x, y], [y, 3]]]
    first, second = (MultiscaleSpace(mesh, form, 4, 1, 1).solve(1).energy for form in matrices)
    assert first == pytest.approx(second, rel=1e-12)


def test_uneven_elements_on_a_graded_grid_give_firedrakes_solution():
    edges = [np.linspace(1, 2, 24) ** 2, np.linspace(0, 1, 12) ** 1.5]
    space = MultiscaleSpace(
        Box((4, 2), edges=edges), "exp(2*sin(17*(x+y) + 5*x^2))", None, 1, "ideal"
    )
    solution = space.solve("x*y")
    mesh = solution.function.function_space().mesh()
    theirs = firedrake_solution(
        mesh, coefficient, lambda x: x[0] * x[1], {(1, 2, 3, 4): lambda x: 0}
    )
    assert solution.errors(theirs).energy < 1e-9
    assert solution.array().shape == (12, 24)
    assert solution.array()[5, 7] == pytest.approx(solution.at((edges[0][7], edges[1][5])))


def test_an_axis_of_one_cell_is_dropped():
    values = rough((12, 1, 15))
    flat = MultiscaleSpace(Box((3, 2), (3, 2)), values[:, 0], None, 1, 1, dirichlet_sides="ymax")
    slab = MultiscaleSpace(Box((3, 1, 2), (3, 7, 2)), values, None, 1, 1, dirichlet_sides="zmax")
    expected = flat.solve("y", wells={(1, 0.5): 1}).array()
    with pytest.warns(LodWarning, match="per unit thickness"):
        assert np.array_equal(slab.solve("z", wells={(1, 3, 0.5): 1}).array(), expected)


@pytest.mark.parametrize("method", ["splod", "plod", "adapted"])
@pytest.mark.parametrize("data", ["{}", "{} + x*y"])
def test_a_constant_added_to_the_dirichlet_data_changes_no_error(method, data):
    space = MultiscaleSpace(
        Box(5), rough((25, 25), 1e3), None, 1, 1, method, dirichlet_sides=["xmin", "ymax"]
    )
    low, high = (
        space.solve("x", dirichlet={"xmin": data.format(base + 1), "ymax": data.format(base)})
        for base in (0, 1000)
    )
    assert high.errors().energy == pytest.approx(low.errors().energy, rel=1e-8)
    assert np.allclose(high.array() - 1000, low.array(), rtol=0, atol=1e-9)
    assert high.energy == pytest.approx(high.norms().energy ** 2, rel=1e-9)
    assert sum(high.boundary_flux.values()) == pytest.approx(0.5, rel=1e-8)


@pytest.mark.parametrize("method", ["splod", "adapted"])
def test_constant_and_general_dirichlet_data_take_different_paths_to_one_result(method):
    space = MultiscaleSpace(Box(5), rough((25, 25), 1e3), None, 1, 1, method)
    constant = space.solve(1, dirichlet={"xmin": 2, "ymin": -1})
    general = space.solve(1, dirichlet={"xmin": "2 + 0*x", "ymin": -1})
    assert general.errors(constant).energy < 1e-11
    assert constant.at((0, 0)) == pytest.approx(0.5)


def test_the_flux_through_layers_is_darcys():
    layers = np.tile(rough(24), (12, 1))
    space = MultiscaleSpace(
        Box((4, 2), (6, 2)), layers, None, 1, "ideal", dirichlet_sides=["xmin", "xmax"]
    )
    flow = 2 * 5 / 6 / np.mean(1 / layers)
    flux = space.solve(dirichlet={"xmin": 5}).boundary_flux
    assert flux == pytest.approx({"xmin": -flow, "xmax": flow, "ymin": 0, "ymax": 0}, abs=1e-10)


@pytest.mark.parametrize("method", ["splod", "plod", "adapted"])
@pytest.mark.parametrize("coarse", [2, 4])
def test_a_pure_neumann_solution_has_mean_zero(method, coarse):
    space = MultiscaleSpace(
        Box(coarse), rough((20, 20), 100), None, 1, "ideal", method, dirichlet_sides=[]
    )
    solution = space.solve(1, neumann={"xmin": "-2*y"}, wells={(0.1, 0.1): 2, (0.9, 0.8): -2})
    assert max(solution.errors()) < 1e-9
    assert abs(fd.assemble(solution.function * fd.dx)) < 1e-12
    local = space.vary(oversampling=0).solve("cos(pi*x)")
    assert abs(local.space.operators.project(local)[:, 0].sum()) < 1e-12
    assert honest_estimate(local).error == pytest.approx(local.errors().energy, rel=0.1)
    with pytest.raises(InputError, match=r"imbalance is 0\.25\b"):
        space.solve(1, wells={(0.5, 0.5): -0.75})


def test_correctors_make_rough_sources_as_accurate_as_smooth_ones():
    space = MultiscaleSpace(Box(8), rough((48, 48)), None, 1, 3)
    smooth, noise = space.solve(1).errors().energy, np.random.default_rng(0).normal(size=(48, 48))
    assert space.solve(noise, correct_source=False).errors().energy > 20 * smooth
    assert space.solve(noise).errors().energy < 2 * smooth
    assert space.solve(wells={(0.4, 0.6): 1}).errors().energy < 2 * smooth


def test_regions_and_named_sides_of_a_mesh(tmp_path):
    path = l_shape(tmp_path / "l.msh", 2)
    sides = ["inlet", "xmax"]
    space = MultiscaleSpace(path, {"sand": 5, 2: 0.1}, 4, 1, 1, "splod", dirichlet_sides=sides)
    same = MultiscaleSpace(
        path, "where(y > 0, 0.1, 5)", 4, 1, 1, "splod", dirichlet_sides=[7, "xmax"]
    )
    solution = space.solve(dirichlet={"inlet": 1})
    assert solution.energy == pytest.approx(same.solve(dirichlet={7: 1}).energy, rel=1e-12)
    assert solution.boundary_flux == pytest.approx(
        {"inlet": -solution.energy, "xmax": solution.energy, "untagged": 0}
    )
    with pytest.raises(InputError, match="region 2 has no value"):
        MultiscaleSpace(path, {"sand": 5})


@pytest.mark.parametrize("name", MESHES)
def test_the_error_falls_exponentially_on_real_meshes(real_data, name):
    space = MultiscaleSpace(
        real_data / "meshes" / f"{name}.msh", "2 + sin(40*x)*cos(31*y)", 4, 1, 1
    )
    reference = space.solve_fine(1)
    errors = [
        s.solve(1).errors(reference).energy
        for s in (space, space.vary(oversampling=2), space.vary(oversampling=3))
    ]
    assert errors[1] < errors[0] / 3 and errors[2] < errors[1] / 3


def test_flow_across_spe10(real_data):
    space = MultiscaleSpace(
        Box((6, 22), (1200, 2200)),
        real_data / "spe10/layer01.npy",
        None,
        1,
        4,
        "splod",
        dirichlet_sides=["xmin", "xmax"],
    )
    solution = space.solve(0, dirichlet={"xmin": 1, "xmax": 0})
    assert solution.reference().norms().energy ** 2 == pytest.approx(44.13845574, rel=1e-9)
    assert solution.energy == pytest.approx(44.13845574, rel=5e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2), "extruded"),
        (lambda: fd.PeriodicUnitSquareMesh(3, 3), "periodic"),
        (lambda: fd.UnitIcosahedralSphereMesh(0), "surface"),
        (lambda: 16, "Give a Box"),
    ],
)
def test_meshes_that_cannot_be_used_are_named(make, message):
    with pytest.raises(InputError, match=message):
        MultiscaleSpace(make(), 1, 4)


def test_simplices_need_more_refinements():
    with pytest.raises(
        InputError, match=r"degree 2 on a triangle needs at least p \+ 3 = 5.*3 refinements"
    ):
        MultiscaleSpace(fd.UnitSquareMesh(1, 1), 1, 4, 2)
    highest = MultiscaleSpace(fd.UnitSquareMesh(1, 1), "1 + x", 8, 5, "ideal")
    assert highest.coarse_dofs == 42 and highest.solve("x^2 * y^3").errors().energy < 1e-9

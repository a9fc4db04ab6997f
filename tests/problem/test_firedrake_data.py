"""Firedrake's own objects as data."""

import firedrake as fd
import numpy as np
import pytest
from problems import rough
from told import honest_estimate

from lod_hpc import Box, InputError, MultiscaleSpace
from lod_hpc.forms import expressions


@pytest.fixture
def no_point_location(monkeypatch):
    monkeypatch.setattr(expressions, "_cloud", lambda *_: pytest.fail("points were located"))


@pytest.mark.parametrize("own_mesh", [True, False])
def test_functions_on_the_fine_mesh_are_read_through_their_values(no_point_location, own_mesh):
    space = MultiscaleSpace(Box(3), rough((12, 12)), dirichlet_sides=[1, 4])
    mesh = (
        space.function_space.mesh() if own_mesh else fd.UnitSquareMesh(12, 12, quadrilateral=True)
    )
    x, y = fd.SpatialCoordinate(mesh)
    nodal = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + x * y)
    cellwise = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1 + x * y)
    assert space.vary(coefficient=cellwise, build=False).differences(coefficient="1 + x*y") == []
    assert space.interpolate(nodal).errors("1 + x*y").l2 < 1e-14

    def solve(data):
        return space.solve(data, dirichlet=data, neumann={2: data}, correct_source=True)

    assert solve(nodal).errors(solve("1 + x*y")).energy < 1e-12
    test = fd.TestFunction(nodal.function_space())
    expected = space.solve("2 + 2*x*y", correct_source=True)
    for source in (2 * nodal, 2 * nodal * test * fd.dx, fd.assemble(2 * nodal * test * fd.dx)):
        assert space.solve(source, correct_source=True).errors(expected).energy < 1e-12
    assert space.check(cellwise).is_rough and not space.check(nodal).is_rough


def test_dirichlet_bcs_give_the_sides_and_their_values():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2, quadrilateral=True), 2)
    nodal, (_, y) = fd.FunctionSpace(hierarchy[-1], "CG", 1), fd.SpatialCoordinate(hierarchy[-1])
    bcs = [fd.DirichletBC(nodal, y, 1), fd.DirichletBC(nodal, 0, (2, 3))]
    space = MultiscaleSpace(hierarchy, 1, dirichlet_sides=bcs)
    u, v, wanted = fd.TrialFunction(nodal), fd.TestFunction(nodal), fd.Function(nodal)
    fd.solve(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == v * fd.dx, wanted, bcs=bcs)
    found = space.solve(1, dirichlet=bcs).function
    assert np.allclose(found.dat.data_ro, wanted.dat.data_ro, rtol=0, atol=1e-10)
    one = MultiscaleSpace(Box(2), 1, 4).solve(dirichlet=fd.DirichletBC(nodal, 2, "on_boundary"))
    assert np.allclose(one.array(), 2)


def test_side_numbers_on_a_box_are_firedrakes():
    space = MultiscaleSpace(Box(1, (1, 2, 3), 3), 1, dirichlet_sides=[5, 6])
    solution = space.solve(dirichlet={5: 0, 6: 3})
    assert solution.errors("z").l2 < 1e-12
    assert solution.boundary_flux["5"] == pytest.approx(2)


def test_no_data_of_a_solve_is_read_again_later():
    space = MultiscaleSpace(Box(3), rough((12, 12)), oversampling=1, dirichlet_sides="xmin")
    level, rate = fd.Constant(1.0), [1.0]
    x, _ = fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1))
    data = {"dirichlet": level, "neumann": {"xmax": level * x}, "projected_load": True}
    solution = space.solve(lambda x, y: rate[0] * x**3, **data)
    level.assign(5)
    rate[0] = 7.0
    twin = space.solve("x^3", dirichlet=1, neumann={"xmax": 1}, projected_load=True)
    assert honest_estimate(solution).error == pytest.approx(honest_estimate(twin).error, rel=1e-9)
    assert solution.reference().errors(twin.reference()).energy < 1e-12


def test_a_function_is_refused_just_beyond_its_mesh_and_follows_a_moved_one():
    mesh = fd.RectangleMesh(2, 2, 0.99, 1)
    function = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    space = MultiscaleSpace(Box(2), 1, 4)
    with pytest.raises(InputError, match="outside its mesh"):
        space.solve(dirichlet=function)
    mesh.coordinates.dat.data[:, 0] /= 0.99
    assert np.allclose(space.solve(dirichlet=function).array(), 1)

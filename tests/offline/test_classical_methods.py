"""The classical LOD and coarse finite elements, against gridlod's numbers and Firedrake."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from problems import CELLS, distorted_mesh, rough
from told import honest_estimate

from lod_hpc import Box, InputError, MultiscaleSpace

SQUARE = Path(__file__).parents[1] / "golden" / "square.npy"


@pytest.mark.parametrize(
    ("method", "layers", "energy"),
    [
        ("lod", 1, 0.104279920456498),
        ("lod", 2, 0.105064993802200),
        ("coarse", None, 0.093100161347056),
    ],
)
def test_the_energies_are_those_of_gridlod(method, layers, energy):
    space = MultiscaleSpace(Box(4), SQUARE, oversampling=layers, method=method)
    assert space.coarse_dofs == 9
    assert space.solve("1 + x*y").energy == pytest.approx(energy, rel=1e-10)


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_coarse_is_firedrakes_solution_on_the_coarse_mesh(cell):
    mesh = (
        distorted_mesh(cell)
        if cell != "quadrilateral"
        else fd.UnitSquareMesh(3, 2, quadrilateral=True)
    )
    x, functions = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 1)
    u, v, expected = fd.TrialFunction(functions), fd.TestFunction(functions), fd.Function(functions)
    form = 3 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    load = (1 + x[0]) * v * fd.dx + 2 * v * fd.ds(2)
    fd.solve(form == load, expected, bcs=fd.DirichletBC(functions, 5, 1))
    space = MultiscaleSpace(mesh, 3.0, 4, method="coarse", dirichlet_sides=1)
    solution = space.solve("1 + x", dirichlet=5, neumann={2: 2}, correct_source=True)
    assert solution.errors(expected).energy < 1e-10
    assert honest_estimate(solution).error == pytest.approx(solution.errors().energy, rel=0.1)


@pytest.mark.parametrize("cell", CELLS)
def test_the_ideal_lod_is_exact_once_the_data_is_corrected(cell):
    refinement = 8 if cell == "tetrahedron" else 4
    space = MultiscaleSpace(
        distorted_mesh(cell), "2 + sin(30*x)", refinement, None, "ideal", "lod", dirichlet_sides=1
    )
    data = {"dirichlet": "1 + x", "neumann": {2: "x"}}
    assert space.solve("exp(x)", correct_source=True, **data).errors().energy < 1e-9
    assert 1e-4 < space.solve("exp(x)", **data).errors().energy < 0.3


@pytest.mark.parametrize("method", ["lod", "coarse"])
@pytest.mark.parametrize("sides", ["all", "xmin", ()])
def test_they_estimate_assemble_store_and_vary(tmp_path, method, sides):
    coefficient, source = rough((15, 20), 100), "cos(pi*x) * (1 + y)"
    box = Box((4, 3), size=(1, 1))
    space = MultiscaleSpace(box, coefficient, oversampling=1, method=method, dirichlet_sides=sides)
    solution = space.solve(source, dirichlet={"xmin": "y^2"} if sides else None)
    error = solution.errors().energy
    assert 0.85 * error < honest_estimate(solution).error < 1.01 * error
    assert solution.improved(1e-8).errors().energy < 1e-8
    assert sum(solution.boundary_flux.values()) == pytest.approx(0, abs=1e-9)
    assembled = space.assemble(space.operators.stiffness())
    assert np.allclose(assembled[:, :], space.coarse_matrix().toarray(), rtol=0, atol=1e-10)

    space.save(tmp_path / "space.h5")
    loaded, energy = MultiscaleSpace.load(tmp_path / "space.h5"), space.solve(source).energy
    assert loaded.solve(source).energy == pytest.approx(energy, rel=1e-12)
    assert loaded.vary(coefficient=2 * coefficient).solve(source).energy == pytest.approx(
        energy / 2
    )
    other = MultiscaleSpace(box, coefficient, None, 2, 1, "splod", dirichlet_sides=sides)
    assert other.vary(method=method).solve(source).energy == pytest.approx(energy, rel=1e-12)
    assert space.solve(source, projected_load=True).energy == pytest.approx(energy, rel=0.03)


def test_the_ideal_lod_needs_no_dirichlet_side():
    space = MultiscaleSpace(
        Box(3), rough((12, 12), 1e4), None, 1, "ideal", "lod", dirichlet_sides=()
    )
    assert space.solve("x - 0.5", correct_source=True).errors().energy < 1e-9


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"degree": 2}, "cannot take degree 2"),
        ({"polynomials": "total"}, "total degree"),
        ({"patch_solver": "saddle"}, "another patch solver"),
        ({"mesh": Box(1, fine=8)}, "no basis function"),
    ],
)
def test_what_they_are_not_defined_for_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        MultiscaleSpace(**{"mesh": Box(2, fine=8)} | arguments, coefficient=1, method="lod")

"""The guaranteed bound, against exact solutions and much finer grids."""

from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
from problems import CELLS, distorted_mesh
from scipy.ndimage import gaussian_filter

from lod_hpc import Box, InputError, MultiscaleSpace


@pytest.mark.parametrize("cell", CELLS)
def test_it_holds_for_an_exact_solution_with_curved_data(cell):
    """u = sin(2x) + x², with a Neumann side, and Dirichlet data that no grid reproduces."""
    mesh, exact = distorted_mesh(cell), "sin(2*x) + x^2"
    sides = [1, 3, 4, 5, 6][: 2 * mesh.geometric_dimension - 1]
    space = MultiscaleSpace(mesh, 3.0, 4, method="fine", dirichlet_sides=sides)
    solution = space.solve("12*sin(2*x) - 6", dirichlet=exact, neumann={2: 6 * np.cos(2) + 6})
    x, u = fd.SpatialCoordinate(solution.function.function_space().mesh())[0], solution.function
    error, size = (
        fd.assemble(fd.inner(fd.grad(v), fd.grad(v)) * fd.dx(degree=4)) ** 0.5
        for v in (u - fd.sin(2 * x) - x**2, fd.sin(2 * x) + x**2)
    )
    bound = solution.error_bound()
    assert error / size <= bound <= 6 * error / size
    assert sum((shares**2).sum() for shares in bound.by_cell.values()) == pytest.approx(bound**2)


@pytest.mark.parametrize("data", [{"source": 1}, {"dirichlet": {"xmin": 1}}])
def test_on_a_log_normal_field_it_is_at_most_2_2_times_the_error(data):
    field = gaussian_filter(np.random.default_rng(3).standard_normal((24, 24)), 0.7)
    coefficient, sides = np.exp(2 * field / field.std()), {"dirichlet_sides": ["xmin", "xmax"]}
    solution = MultiscaleSpace(Box(3), coefficient, **sides).solve(**data)
    finer = MultiscaleSpace(Box(fine=24 * 12), coefficient, method="fine", **sides).solve(**data)
    error = finer.space.interpolate(solution).errors(finer).energy
    assert error <= solution.error_bound() <= 2.2 * error


def test_values_that_jump_have_no_bound():
    solution = MultiscaleSpace(Box(2, fine=8), 1.0, method="fine").solve(dirichlet={"xmin": 1})
    with pytest.raises(InputError, match="infinite energy"):
        solution.error_bound()


def test_the_command_writes_the_flux_and_the_bound(command):
    flags = ["solve", "--coefficient=1+x", "--fine=12x9", "--coarse=3", "--rhs=2", "--bound"]
    outputs = [f"--output=flow.{suffix}" for suffix in ("npz", "pvd", "png")]
    report = command.json(*flags, *outputs)
    assert 0 < report["error_bound"] < 0.5 and report["larger_part"] == "grid"
    with np.load("flow.npz") as flow:
        net = np.diff(flow["flux_x"], axis=1) + np.diff(flow["flux_y"], axis=0)
        assert flow["pressure"].shape == (10, 13) and np.allclose(net, 2 / 108)
    cells = meshio.read(next(Path("flow").glob("*.vtu"))).cell_data
    assert np.linalg.norm(cells["bound"]) == pytest.approx(report["error_bound"])
    assert np.allclose(cells["velocity"], cells["flux"], atol=0.05)
    assert "space is the larger part" in command(*flags, "--method=plod", "--oversampling=0")[1]


@pytest.mark.parametrize("held", [(), "ymin"])
def test_it_is_the_same_in_kelvins_as_in_degrees(held):
    coefficient = np.exp(np.random.default_rng(0).normal(size=(12, 12)))
    terms = {"robin": {"xmin": 100, "xmax": 100}, "dirichlet_sides": held}
    space, bounds = MultiscaleSpace(Box(3), coefficient, method="coarse", **terms), []
    for zero in (0, 293):
        data = {"ambient": {"xmin": zero + 1, "xmax": zero}, "dirichlet": zero if held else None}
        bounds.append((solution := space.solve(**data)).error_bound())
        assert solution.errors().energy < bounds[-1]
    assert bounds[0] == pytest.approx(bounds[1])

"""The fine method, factorised and iterative, against Firedrake and exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import channels, distorted_mesh, rough

from lod_hpc import Box, LodWarning, MultiscaleSpace, SolverError, solve_to_tolerance
from lod_hpc.fine import solver
from lod_hpc.forms.cellwise import aligned_entries, assembled_entries, conductances, pattern_of
from lod_hpc.geometry.box_mesh import BoxMesh

DROP = {"xmin": 1, "xmax": 0}
FACTORISED = {"reference_pc_type": "cholesky"}


@pytest.fixture
def iterative(monkeypatch):
    monkeypatch.setattr(solver, "_LARGEST_FACTORISED", (0, 0, 0))


def fine(mesh, coefficient, sides=tuple(DROP), **arguments):
    return MultiscaleSpace(mesh, coefficient, method="fine", dirichlet_sides=sides, **arguments)


def true_error(solution, coefficient, sides=tuple(DROP), source=0, **data):
    box = Box(solution.space.parameters["coarse"], solution.space.parameters["size"])
    exact = fine(box, coefficient, sides, solver_parameters=FACTORISED).solve(source, **data)
    return solution.errors(exact.array()).energy


@settings(max_examples=12)
@given(st.integers(1, 3), st.integers(0, 2), st.integers(0, 99))
def test_cell_matrices_give_firedrakes_and_the_network_bounds_it(dimension, rank, seed):
    random = np.random.default_rng(seed)
    edges = [np.cumsum(10 ** random.random(4)) for _ in range(dimension)]
    shape = BoxMesh(edges, [1] * dimension, range(dimension)).shape(0)
    values = rough((3**dimension, *[dimension] * rank), 1e4, seed)
    values = values @ values.swapaxes(1, 2) if rank == 2 else values
    entries = assembled_entries(shape, values)
    matrix = pattern_of(shape.lattice).matrix(entries).toarray()
    assert abs(aligned_entries(shape, values) - entries).max() < 1e-13 * entries.max()
    if rank < 2:
        first, second, weights = conductances(shape, values)
        u = random.normal(size=len(matrix))
        ratio = weights @ (u[first] - u[second]) ** 2 / (u @ matrix @ u)
        assert 1 - 1e-12 < ratio < 3 ** (dimension - 1) + 1e-12


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_the_iteration_agrees_with_the_factorisation_on_meshes(iterative, cell):
    mesh = distorted_mesh(cell)
    x, dimension = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    tensor = fd.exp(4 * fd.sin(9 * x[0])) * (fd.Identity(dimension) + 3 * fd.outer(x, x))
    data = {"dirichlet": {1: "y"}, "neumann": {2: 1}}
    ours, theirs = (
        fine(mesh, tensor, [1], refinement=8, solver_parameters=options).solve("x", **data)
        for options in ({}, FACTORISED)
    )
    assert ours.cg_steps > 5 and theirs.cg_steps <= 2
    assert ours.array() == pytest.approx(theirs.array(), abs=1e-8)
    assert ours.boundary_flux == pytest.approx(theirs.boundary_flux)


@pytest.mark.parametrize(
    ("coefficient", "size"),
    [
        (channels(64, 1e8), 1),
        (rough((64, 64), 1e6), (1, 30)),
        (np.where(rough((16, 16, 16)) > 7, 1e8, 1), 1),
        ({name: rough((16, 16, 16), 1e4, seed) for seed, name in enumerate(["kx", "ky", "kz"])}, 1),
    ],
)
def test_the_tolerance_steers_it_and_the_estimate_is_true(iterative, coefficient, size):
    space, steps = fine(Box(2, size), coefficient), []
    for tolerance in (1e-2, 1e-6):
        solution = solve_to_tolerance(space, 1, tolerance, dirichlet=DROP)
        error = true_error(solution, coefficient, source=1, dirichlet=DROP)
        assert error < tolerance
        assert solution.estimate().error == pytest.approx(error, rel=0.2)
        assert np.linalg.norm(solution.estimate().by_element) == pytest.approx(error, rel=0.2)
        steps.append(solution.cg_steps)
    assert steps[0] < steps[1] < 60


@pytest.mark.parametrize("largest", [0, np.inf])
@pytest.mark.parametrize("contrast", [1e8, 1e11, 1e14, 1e20])
def test_layers_are_exact_at_any_contrast(monkeypatch, largest, contrast):
    monkeypatch.setattr(solver, "_LARGEST_FACTORISED", (largest,) * 3)
    layers = np.ones((32, 32))
    layers[:, 5:13], layers[:, 19:23] = contrast, 0.7 * contrast
    resistance = np.append(0, np.cumsum(1 / layers[0]))
    solution = solve_to_tolerance(fine(Box(4), layers), 0, 1e-4, dirichlet=DROP)
    error = solution.errors(np.tile(1 - resistance / resistance[-1], (33, 1))).energy
    assert error < 1e-4 and error < 1.5 * solution.estimate().error
    assert solution.energy == pytest.approx(32 / resistance[-1], rel=1e-7)


def test_beyond_double_precision_it_says_so():
    layers = np.ones((16, 16))
    layers[:, 5:9] = 1e34
    with pytest.warns(LodWarning, match="contrast"):
        fine(Box(2), layers).solve(dirichlet=DROP)
    with pytest.raises(SolverError, match="round-off"):
        solve_to_tolerance(fine(Box(2), layers), 0, 1e-3, dirichlet=DROP)


def test_a_pure_neumann_problem_has_the_mean_zero(iterative):
    coefficient, wells = channels(48, 1e6), {(0.1, 0.1): 1, (0.9, 0.9): -1}
    solution = fine(Box(3), coefficient, []).solve(wells=wells)
    assert true_error(solution, coefficient, [], wells=wells) < 1e-7
    assert fd.assemble(solution.function * fd.dx) == pytest.approx(0, abs=1e-12)


def test_the_users_solver_is_used_and_its_failure_is_an_error():
    options = {"reference_pc_type": "gamg"}
    solution = fine(Box(2), channels(32, 1e3), solver_parameters=options).solve(dirichlet=DROP)
    assert solution.cg_steps > 5 and true_error(solution, channels(32, 1e3), dirichlet=DROP) < 1e-8
    with pytest.raises(SolverError, match="did not converge"):
        fine(
            Box(2), channels(32, 1e3), solver_parameters=options | {"reference_ksp_max_it": 2}
        ).solve(1)

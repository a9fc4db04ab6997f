"""MultiscalePC gives Firedrake's own solution in few iterations, and P is what it claims to be."""

import firedrake as fd
import numpy as np
import pytest
from problems import channels, distorted_mesh, rough
from seeded import coefficient, lengths, seeds, views

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace

PC = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "python"}
PC["pc_python_type"] = "lod_hpc.MultiscalePC"


def solve(space, reaction=0.0, sides="on_boundary", source=None, **options):
    """The iterations for a load with all frequencies, and the error against a direct solver."""
    nodal, source = space.function_space, source or space
    u, v = fd.TrialFunction(nodal), fd.TestFunction(nodal)
    form = fd.inner(source.coefficient * fd.grad(u), fd.grad(v)) + fd.Constant(reaction) * u * v
    shape = np.add(space.parameters["fine"][::-1], 1) if "fine" in space.parameters else None
    noise = "sin(999*x*y)" if shape is None else np.random.default_rng(0).normal(size=shape)
    load = fd.Cofunction(nodal.dual(), val=space.interpolate(noise).function.dat.data_ro_with_halos)
    walls = [fd.DirichletBC(nodal, 0, sides)] if sides else []
    found, exact = fd.Function(nodal), fd.Function(nodal)
    problem = fd.LinearVariationalProblem(form * fd.dx, load, found, bcs=walls)
    solver = fd.LinearVariationalSolver(
        problem, solver_parameters=PC | options, appctx={"space": space}
    )
    solver.solve()
    fd.solve(form * fd.dx == load, exact, bcs=walls)
    return solver.snes.ksp.its, fd.errornorm(exact, found) / fd.norm(exact)


@pytest.mark.parametrize("contrast", [1, 90, 1e4, 1e8])
def test_the_iterations_do_not_grow_with_the_contrast(contrast):
    iterations, error = solve(MultiscaleSpace(Box(), channels(64, contrast)))
    assert iterations <= 12 and error < 1e-6


@pytest.mark.parametrize("seed", seeds(4))
def test_any_medium_in_any_coordinates(seed):
    random, cells = np.random.default_rng(seed), [(32, 24), (24, 32), (64,), (8, 8, 16)][seed % 4]
    size, given = lengths(random, cells), coefficient(random, cells[::-1], 8)[0]
    view = list(views(random, size).values())[1 + seed % 3]
    space = MultiscaleSpace(view.box(cells, size), view.coefficient(given), dirichlet_sides=[1])
    iterations, error = solve(space, sides=1)
    assert iterations <= 12 and error < 1e-4


@pytest.mark.parametrize("method", ["splod", "plod", "lod", "fine"])
def test_another_form_than_the_spaces_own(method):
    space = MultiscaleSpace(distorted_mesh("triangle"), rough((6, 6)), method=method)
    iterations, error = solve(space, 300, source=space.vary(coefficient=rough((6, 6)) ** 1.3))
    assert iterations <= 12 and error < 1e-6


def test_stored_and_closed_spaces_and_matrix_free_forms(tmp_path):
    MultiscaleSpace(Box(), channels(32, 1e3), dirichlet_sides=[]).save(tmp_path / "space.h5")
    space = MultiscaleSpace.load(tmp_path / "space.h5")
    iterations, error = solve(space, 1, sides=None, mat_type="matfree")
    assert iterations <= 12 and error < 1e-6

    nodal = space.function_space
    u, v, x = fd.Function(nodal), fd.TestFunction(nodal), fd.SpatialCoordinate(nodal.mesh())
    residual = (fd.inner(space.coefficient * fd.grad(u), fd.grad(v)) - (x[0] - 0.5) * v) * fd.dx
    constants = fd.VectorSpaceBasis(constant=True, comm=space.comm)
    options = PC | {"snes_type": "ksponly", "ksp_max_it": 12}
    fd.solve(
        residual == 0, u, nullspace=constants, solver_parameters=options, appctx={"space": space}
    )
    assert space.interpolate(u).errors(space.solve_fine("x - 0.5")).energy < 1e-6


def test_the_cycle_takes_petscs_options():
    space = MultiscaleSpace(Box(), channels(32, 1e3))
    weak = {"mg_levels": {"ksp_max_it": 1, "pc_type": "sor"}, "mg_coarse_pc_type": "svd"}
    assert solve(space, multiscale=weak)[0] > solve(space)[0]


def newton(space):
    nodal = space.function_space
    u, v = fd.Function(nodal), fd.TestFunction(nodal)
    residual = (fd.inner((1 + u**2) * space.coefficient * fd.grad(u), fd.grad(v)) - 100 * v) * fd.dx
    problem = fd.NonlinearVariationalProblem(residual, u, fd.DirichletBC(nodal, 0, "on_boundary"))
    options = PC | {"ksp_type": "gmres", "ksp_max_it": 12, "snes_linesearch_type": "bt"}
    solver = fd.NonlinearVariationalSolver(
        problem, solver_parameters=options, appctx={"space": space}
    )
    solver.solve()
    return u, solver


def test_newtons_method_gets_a_new_coarse_matrix_in_each_step():
    """The first Jacobian is symmetric, and the others are not. u + u³/3 solves a linear problem."""
    space = MultiscaleSpace(Box(), channels(32, 1e4))
    u, solver = newton(space)
    assert solver.snes.its > 3
    assert space.interpolate(u + u**3 / 3).errors(space.solve_fine(100)).l2 < 0.02


def refusal(space, appctx):
    nodal = space.function_space
    form = fd.TrialFunction(nodal) * fd.TestFunction(nodal) * fd.dx
    with pytest.raises((InputError, fd.PETSc.Error)) as caught:
        load = fd.TestFunction(nodal) * fd.dx
        fd.solve(form == load, fd.Function(nodal), solver_parameters=PC, appctx=appctx)
    return str(caught.value.__cause__ or caught.value)


def test_a_space_that_does_not_fit_is_named():
    space = MultiscaleSpace(Box(2, fine=8), 1)
    assert "appctx" in refusal(space, {})
    assert "function_space" in refusal(space, {"space": MultiscaleSpace(Box(2, fine=8), 1)})
    assert "zeros" in refusal(space, {"space": space.vary(coefficient="x > 0.2", method="adapted")})
    with pytest.warns(LodWarning, match="Dirichlet sides"):
        assert solve(space, sides=1)[1] < 1e-6


def galerkin_errors(space):
    """Of the assembled P against the matrix-free one, and of its PᵀKP against `assemble`."""
    nodal, operators = space.function_space, space.operators
    u, v = fd.TrialFunction(nodal), fd.TestFunction(nodal)
    form = (fd.inner(space.coefficient * fd.grad(u), fd.grad(v)) - 400 * u * v) * fd.dx
    sparse, (coarse, fine) = space.prolongation(assembled=True), space.prolongation().createVecs()
    coarse.setRandom()
    space.prolongation().mult(coarse, fine)
    ours = space.assemble(operators.stiffness() - 800 * operators.mass() / 2)
    theirs = fd.assemble(form).petscmat.ptap(sparse)
    return (sparse * coarse - fine).norm() / fine.norm(), (theirs - ours).norm() / ours.norm()


@pytest.mark.parametrize("method", ["splod", "adapted", "lod", "coarse", "fine"])
def test_the_assembled_prolongation_gives_the_galerkin_matrix(method):
    space = MultiscaleSpace(
        Box(4),
        {"kx": rough((16, 16), 1e3), "ky": rough((16, 16), seed=1)},
        oversampling=1,
        method=method,
    )
    assert max(galerkin_errors(space)) < 1e-10


def test_a_periodic_space_has_an_assembled_prolongation_but_is_no_preconditioner():
    space = MultiscaleSpace(Box(4, periodic="x"), rough((16, 16)), dirichlet_sides="ymin")
    assert max(galerkin_errors(space)) < 1e-10
    assert "periodic" in refusal(space, {"space": space})


def on_any_ranks():
    space = MultiscaleSpace(Box(), channels(32, 1e8))
    iterations, error = solve(space)
    assert iterations <= 12 and error < 1e-6 and max(galerkin_errors(space)) < 1e-10
    return {"iterations": iterations, "newton": fd.norm(newton(space)[0])}

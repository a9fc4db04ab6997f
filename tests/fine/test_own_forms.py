"""The basis outside the package: P, and the Galerkin matrices of users' forms."""

import firedrake as fd
import numpy as np
import pytest
from problems import distorted_mesh, rough

from lod_hpc import Box, InputError, MultiscaleSpace


def dense(matrix):
    return matrix.convert("dense", fd.PETSc.Mat()).getDenseArray().copy()


def arguments(space):
    return fd.TrialFunction(space.function_space), fd.TestFunction(space.function_space)


@pytest.mark.parametrize("method", ["splod", "plod", "adapted"])
def test_the_stiffness_form_gives_the_coarse_matrix(method, tmp_path):
    built = MultiscaleSpace(Box((3, 2)), "where(sin(30*x*y) > 0.5, 1e3, 1)", 6, 1, 1, method)
    built.save(tmp_path / "space.h5")
    space = MultiscaleSpace.load(tmp_path / "space.h5")
    (u, v), mesh = arguments(space), space.function_space.mesh()
    x, y = fd.SpatialCoordinate(mesh)
    a = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    a.interpolate(fd.conditional(fd.sin(30 * x * y) > 0.5, 1e3, 1))
    found = dense(space.assemble(a * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx))
    expected = built.coarse_matrix().toarray()
    assert abs(found - expected).max() < 1e-10 * abs(expected).max()


@pytest.mark.parametrize(
    ("cell", "method"),
    [
        ("interval", "splod"),
        ("triangle", "adapted"),
        ("quadrilateral", "fine"),
        ("hexahedron", "splod"),
    ],
)
def test_forms_agree_with_firedrake_on_the_functions_of_the_space(cell, method):
    space = MultiscaleSpace(distorted_mesh(cell), "2 + x", 4, 0, 1, method, dirichlet_sides=1)
    u, v = arguments(space)
    x = fd.SpatialCoordinate(space.function_space.mesh())
    form = (u.dx(0) + x[0] * u) * v * fd.dx + 3 * u * v * fd.ds(2)
    matrix, prolongation = space.assemble(form), space.prolongation()
    first, second = matrix.createVecs()
    first.array[:], second.array[:] = np.random.default_rng(0).random((2, first.size))
    trial, test = space.expand(first).function, space.expand(second.array).function
    assert second.dot(matrix * first) == pytest.approx(fd.assemble(form(test, trial)), rel=1e-10)

    with trial.dat.vec_ro as nodal:
        assert np.allclose((prolongation * first).array, nodal.array_r, rtol=0, atol=1e-12)
    load = x[0] * v * fd.dx + v * fd.ds(2)
    with fd.assemble(load).dat.vec_ro as nodal:
        prolongation.multTranspose(nodal, first)
    assert np.allclose(first.array, space.assemble(load).array, rtol=0, atol=1e-12)
    assert first.dot(second) == pytest.approx(fd.assemble(load(test)), rel=1e-10)


def test_expanding_a_solutions_coefficients_gives_the_solution():
    space = MultiscaleSpace(Box(3), rough((12, 12)))
    solution = space.solve("x")
    assert solution.function.function_space() == space.function_space
    assert max(space.expand(solution.coefficients()).errors(solution)) < 1e-12


def test_what_has_no_galerkin_matrix_is_refused():
    space = MultiscaleSpace(Box(3), rough((12, 12)))
    u, v = arguments(space)
    other = fd.FunctionSpace(space.function_space.mesh(), "DG", 0)
    for form, cause in [
        (fd.avg(u) * fd.avg(v) * fd.dS, "interior facets"),
        (fd.TrialFunction(other) * v * fd.dx, "function_space"),
        (fd.TestFunction(other) * fd.dx, "function_space"),
    ]:
        with pytest.raises(InputError, match=cause):
            space.assemble(form)
    with pytest.raises(InputError, match="basis functions"):
        space.expand(np.ones(3))

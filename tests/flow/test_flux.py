"""The conservative flux, judged by Firedrake's own integrals and by a two-point scheme."""

import firedrake as fd
import numpy as np
import pytest
from problems import CELLS, distorted_mesh, rough
from scipy.sparse import diags_array, eye_array, kron
from scipy.sparse.linalg import spsolve

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace


def divergence(arrays):
    return sum(np.diff(flows, axis=-1 - axis) for axis, flows in enumerate(arrays))


def two_point_flows(kx, ky, source):
    """On unit cells, with the value 1 at xmin and 0 at xmax."""
    rows, columns = kx.shape
    steps = [diags_array([1.0, -1.0], offsets=[-1, 0], shape=(n + 1, n)) for n in (columns, rows)]
    drops = [kron(eye_array(rows), steps[0]), kron(steps[1], eye_array(columns))]
    halves = (
        np.pad(0.5 / kx, [(0, 0), (1, 1)]),
        np.pad(0.5 / ky, [(1, 1), (0, 0)], constant_values=np.inf),
    )
    links = 1 / (halves[0][:, 1:] + halves[0][:, :-1]), 1 / (halves[1][1:] + halves[1][:-1])
    inlet = np.pad(np.ones((rows, 1)), [(0, 0), (0, columns)])
    matrix = sum(d.T @ diags_array(t.ravel()) @ d for d, t in zip(drops, links, strict=True))
    pressure = spsolve(matrix.tocsc(), source.ravel() - drops[0].T @ (links[0] * inlet).ravel())
    along_x, along_y = ((d @ pressure).reshape(t.shape) for d, t in zip(drops, links, strict=True))
    return links[0] * (along_x + inlet), links[1] * along_y


@pytest.mark.parametrize("method", ["splod", "coarse", "fine"])
def test_on_a_box_it_is_the_two_point_flux(method):
    diagonal, source = rough((9, 13, 2), 1e3), rough((9, 13), seed=1)
    space = MultiscaleSpace(
        Box((3, 2), size=(13, 9)), diagonal, method=method, dirichlet_sides=["xmin", "xmax"]
    )
    solution = space.solve(source, dirichlet={"xmin": 1}, wells={(3.5, 2.5): -7})
    source[2, 3] -= 7  # which also shows that the solution has kept its own source
    expected = two_point_flows(diagonal[..., 0], diagonal[..., 1], source)
    for ours, theirs in zip(solution.face_fluxes(), expected, strict=True):
        assert np.allclose(ours, theirs, rtol=0, atol=1e-8 * abs(theirs).max())


@pytest.mark.parametrize("cell", CELLS)
def test_firedrake_finds_it_continuous_and_balanced(cell):
    mesh = (
        distorted_mesh(cell) if cell != "hexahedron" else fd.UnitCubeMesh(2, 2, 1, hexahedral=True)
    )
    size = mesh.geometric_dimension
    tensor = np.eye(size) + 0.3

    def coefficient(*x):
        return (2 + np.sin(20 * sum(x)))[:, None, None] * tensor

    space = MultiscaleSpace(mesh, coefficient, 4, method="fine", dirichlet_sides=1)
    flux = space.solve("1 + x", dirichlet="x", neumann={2: 3}).flux
    fine = flux.function_space().mesh()
    x, n = fd.SpatialCoordinate(fine), fd.FacetNormal(fine)
    test = fd.TestFunction(fd.FunctionSpace(fine, "DG", 0))
    assert (
        abs(fd.assemble((fd.div(flux) - 1 - x[0]) * test * fd.dx(degree=4)).dat.data).max() < 1e-9
    )
    assert fd.assemble(fd.jump(flux, n) ** 2 * fd.dS(degree=2)) < 1e-20
    assert fd.assemble((fd.dot(flux, n) + 3) ** 2 * fd.ds(2, degree=2)) < 1e-20


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_uniform_flow_is_exact_for_any_tensor_and_mesh(cell):
    mesh = distorted_mesh(cell)
    tensor = np.eye(mesh.geometric_dimension) + 0.6
    space = MultiscaleSpace(mesh, lambda *x: tensor, 4, 0, method="fine")
    velocities = space.solve(dirichlet="2*x - y").velocities()
    assert np.allclose(np.concatenate(list(velocities.values())), tensor[1] - 2 * tensor[0])


def test_a_contrast_of_1e12_leaves_it_balanced_with_no_dirichlet_side():
    coefficient = np.where(rough((10, 12, 14)) > 4, 1e-3, 1e-15)
    space = MultiscaleSpace(
        Box(2, size=(14, 12, 10)), coefficient, method="fine", dirichlet_sides=()
    )
    flows = space.solve(wells={(0.5, 0.5, 0.5): 1e-4, (9.5, 7.5, 8.5): -1e-4}).face_fluxes()
    source = np.zeros(coefficient.shape)
    source[0, 0, 0], source[8, 7, 9] = 1e-4, -1e-4
    assert abs(divergence(flows) - source).max() < 1e-13


def test_nothing_flows_through_zeros_and_a_corner_is_named():
    coefficient = np.ones((8, 8))
    coefficient[:3, 3] = coefficient[5:, 4] = 0
    sides = {"method": "fine", "dirichlet_sides": ["xmin", "xmax"]}
    along_x, along_y = (
        MultiscaleSpace(Box(2), coefficient, **sides).solve(dirichlet={"xmin": 1}).face_fluxes()
    )
    assert not along_x[:3, 3:5].any() and not along_y[:4, 3].any() and along_x[3, 4] > 0.1

    coefficient[3, 3] = coefficient[4, 4] = 0
    with pytest.warns(LodWarning, match="touch only at a corner"):
        flows = (
            MultiscaleSpace(Box(2), coefficient, **sides).solve(dirichlet={"xmin": 1}).face_fluxes()
        )
    assert abs(flows[0]).max() < 1e-9
    space = MultiscaleSpace(Box(2), coefficient, method="fine", dirichlet_sides="xmin")
    with pytest.raises(InputError, match="only through corners"):
        space.solve(wells={(0.9, 0.9): 1}).face_fluxes()


def test_a_robin_side_gives_the_flow_of_resistances_in_series():
    space = MultiscaleSpace(
        Box(2, fine=8), 2.0, dirichlet_sides="xmin", robin={"xmax": 5}, method="fine"
    )
    along_x, _ = space.solve(dirichlet=300, ambient={"xmax": 293}).face_fluxes()
    assert np.allclose(along_x.sum(axis=0), 7 / (1 / 2 + 1 / 5), rtol=1e-8)


def test_a_source_without_a_density_is_refused():
    space = MultiscaleSpace(Box(2, fine=8), 1.0, method="fine")
    with pytest.raises(InputError, match="source in each cell"):
        space.solve(fd.TestFunction(space.function_space) * fd.dx).face_fluxes()

"""Boxes whose opposite sides are joined."""

from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest

from lod_hpc import Box, InputError, MultiscaleSpace, eigenpairs, heat
from lod_hpc.geometry.box_mesh import BoxMesh

NOISE = np.random.default_rng(0).uniform(0.4, 1.6, (24, 24))
WAVE = "sin(2*pi*x)*cos(2*pi*y)"


@pytest.mark.parametrize(
    "coarse, periodic", [((2,), (1,)), ((5, 2), (1, 1)), ((3, 1), (1, 0)), ((2, 3, 4), (0, 1, 1))]
)
def test_the_topology_is_that_of_a_torus(coarse, periodic):
    edges, periodic = [np.arange(3.0 * n + 2) for n in coarse], tuple(map(bool, periodic))
    mesh = BoxMesh(edges, coarse, range(len(coarse)), periodic)
    middles = np.array([mesh.cell.corners[list(e)].mean(axis=0) for e in mesh.cell.entities])
    places = (mesh.index[:][:, None] + middles) % np.where(periodic, coarse, 99)
    _, first, labels = np.unique(places.reshape(-1, len(coarse)), True, True, axis=0)
    expected = np.argsort(np.argsort(first))[labels.ravel()]
    assert (mesh.entities[:].ravel() == expected).all()
    assert (mesh.valence[:] == np.bincount(expected)).all()
    assert sum(map(sum, mesh.node_counts())) == np.prod(np.add(mesh.fine, 1) - periodic)
    assert all((mesh.star(v) == np.nonzero(mesh.cells[:] == v)[0]).all() for v in mesh.cells[0])
    touching = (mesh.stars.T @ mesh.stars).toarray()
    assert (mesh.neighbourhoods(np.arange(mesh.size), 2).toarray() == touching @ touching).all()


def test_shared_eliminations_wrap_around_and_updates_too():
    values = np.exp(np.random.default_rng(1).normal(size=(168, 168)))
    box, changed = Box(7, periodic=True), np.roll(values, (24, 72), (0, 1))
    first = MultiscaleSpace(box, values, None, 0, 3, "splod").solve(WAVE).array()
    moved = "sin(2*pi*(x - 3/7))*cos(2*pi*(y - 1/7))"
    second = MultiscaleSpace(box, changed, None, 0, 3, "splod").solve(moved).array()
    assert second[:-1, :-1] == pytest.approx(np.roll(first[:-1, :-1], (24, 72), (0, 1)), abs=1e-12)

    box, changed = Box(6, periodic=True), NOISE.copy()
    changed[0, 0] = 9
    updated = MultiscaleSpace(box, NOISE, None, 1, 1).vary(coefficient=changed)
    fresh = MultiscaleSpace(box, changed, None, 1, 1)
    assert updated.statistics()["patches_computed"] == 9
    assert updated.solve(WAVE).array() == pytest.approx(fresh.solve(WAVE).array(), abs=1e-12)


def test_the_saddle_point_form_gives_the_same_space():
    box, values = Box((4, 2), 1, periodic=True), NOISE[:6, :12]
    condensed, saddle = (
        MultiscaleSpace(box, values, None, 0, 1, patch_solver=kind).solve(WAVE).array()
        for kind in ("condensed", "saddle")
    )
    assert saddle == pytest.approx(condensed, abs=1e-12)


def test_the_spectrum_and_the_decay_of_heat_are_those_of_a_torus():
    space = MultiscaleSpace(Box(4, fine=24, periodic="x,y"), 1, degree=2)
    lowest = 6 * 24**2 * (1 - np.cos(2 * np.pi / 24)) / (2 + np.cos(2 * np.pi / 24))  # of Q1
    assert eigenpairs(space, 5).values == pytest.approx([0, *[lowest] * 4], rel=1e-4, abs=1e-8)
    last = heat(space, end=0.01, initial="1 + sin(2*pi*x)", steps=100).frames[-1]
    assert last.at((0.25, 0)) == pytest.approx(1 + np.exp(-0.01 * lowest), rel=1e-4)


def test_the_conservative_flux_crosses_the_joined_sides():
    space = MultiscaleSpace(Box(3, periodic=True), NOISE[:12, :12], None, 1, 1)
    along_x, along_y = space.solve(wells={(0.04, 0.54): 1, (0.87, 0.54): -1}).face_fluxes()
    expected = np.zeros((12, 12))
    expected[6, [0, 10]] = 1, -1
    assert np.diff(along_x) + np.diff(along_y, axis=0) == pytest.approx(expected, abs=1e-9)
    assert along_x[:, 0] == pytest.approx(along_x[:, -1]) and along_x[:, 0].sum() < -0.5


def test_forms_and_functions_live_on_the_box_that_is_cut_open():
    space = MultiscaleSpace(Box(3, periodic="x"), NOISE[:12, :12], None, 1, 1)
    u, v = fd.TrialFunction(space.function_space), fd.TestFunction(space.function_space)
    theirs, ours = space.assemble(u * v * fd.dx), space.assemble(space.operators.mass())
    assert (theirs - ours).norm() < 1e-12 * ours.norm()
    solution = space.solve("x")
    product = space.prolongation(assembled=True) @ space.assemble("x")
    assert product.array == pytest.approx((space.prolongation() @ space.assemble("x")).array)
    assert fd.norm(solution.function) == pytest.approx(solution.norms().l2)
    assert space.interpolate("x").at([(0, 0.5), (1, 0.5)]) == pytest.approx(0.5)


def test_the_flag_its_outputs_and_its_stored_space(command):
    flags = ["solve", "--fine", 16, "--coarse", 4, "--coefficient", 1, "--rhs", WAVE]
    status, out, _ = command(*flags, "--periodic", "all", "--save", "s.h5", "--output", "u.pvd")
    assert status == 0 and "along x, y" in out
    (piece,) = Path().rglob("*.vtu")
    assert len(meshio.read(piece).points) == 17**2
    report = command.json("solve", "--load", "s.h5", "--rhs", WAVE, "--periodic=y", "--periodic=x")
    assert (report["periodic"], report["fine_dofs"], report["boundary_flux"]) == (
        ["x", "y"],
        256,
        {},
    )
    assert report["energy"] == pytest.approx(1 / (32 * np.pi**2), rel=0.03)
    assert "--periodic contradicts" in command.refusal("solve", "--load", "s.h5", "--periodic", "x")
    assert "is periodic" in command.refusal(*flags, "--periodic", "x", "--dirichlet", "xmin=1")
    assert "periodic cannot use" in command.refusal(*flags, "--periodic", "z")


def test_one_element_cannot_be_its_own_neighbour_and_a_checkpoint_knows_its_axes(tmp_path):
    with pytest.raises(InputError, match="at least 2 coarse"):
        MultiscaleSpace(Box((1, 2), fine=8, periodic="x"), 1)
    assert MultiscaleSpace(Box(fine=8, periodic="x"), 1).parameters["coarse"] == [2, 1]
    MultiscaleSpace(Box(2, fine=8, periodic="x"), 1, dirichlet_sides="ymin", checkpoint=tmp_path)
    with pytest.raises(InputError, match="differs in periodic"):
        MultiscaleSpace(Box(2, fine=8), 1, dirichlet_sides="ymin", checkpoint=tmp_path)

"""Coefficients with zeros in every method, against a dense least-squares solution."""

from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
from problems import rough
from scipy.linalg import null_space
from scipy.ndimage import gaussian_filter

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace, solve_to_tolerance
from lod_hpc.fine import solver

DROP = {"xmin": 1, "xmax": 0}
CELLS = 20


def pores(seed=0):
    """Winding pores, an island of them in a solid, and a channel that makes sure of a flow."""
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(CELLS, CELLS)), 1)
    values = (noise > -0.1) * rough((CELLS, CELLS), seed=seed)
    values[8:15, 6:14], values[10:13, 9:11], values[2] = 0, 1, 1
    return values


def dense_solution(kx, ky):
    """The Q1 solution of the drop, with NaN where it is not unique, and its energy."""
    slope, mass = np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6
    nodes = np.arange((CELLS + 1) ** 2).reshape(CELLS + 1, -1)
    matrix, u = np.zeros((nodes.size,) * 2), np.zeros(nodes.size)
    for j, i in np.ndindex(CELLS, CELLS):
        at = np.ix_(*[nodes[j : j + 2, i : i + 2].ravel()] * 2)
        matrix[at] += kx[j, i] * np.kron(mass, slope) + ky[j, i] * np.kron(slope, mass)
    free, u[nodes[:, 0]] = nodes[:, 1:-1].ravel(), 1
    inner = matrix[np.ix_(free, free)]
    u[free] = np.linalg.lstsq(inner, -matrix[free] @ u, rcond=1e-11)[0]
    energy = u @ matrix @ u
    u[free[abs(null_space(inner, rcond=1e-11)).sum(axis=1) > 1e-8]] = np.nan
    return u.reshape(nodes.shape), energy


def space_of(coefficient, method="auto", sides=tuple(DROP), **arguments):
    return MultiscaleSpace(Box(4), coefficient, method=method, dirichlet_sides=sides, **arguments)


@pytest.mark.parametrize("method", ["fine", "iterative", "adapted", "splod"])
@pytest.mark.parametrize("by_axis", [False, True])
def test_every_method_masks_what_floats_and_is_right_elsewhere(monkeypatch, method, by_axis):
    if method == "iterative":
        monkeypatch.setattr(solver, "_LARGEST_FACTORISED", (0, 0, 0))
    kx, ky = pores(), pores(int(by_axis))
    exact, energy = dense_solution(kx, ky)
    space = space_of({"kx": kx, "ky": ky} if by_axis else kx, method.replace("iterative", "fine"))
    solution = solve_to_tolerance(space, 0, 1e-9, dirichlet=DROP)
    assert np.isnan(exact).any()
    assert solution.array() == pytest.approx(exact, abs=1e-7, nan_ok=True)
    assert solution.energy == pytest.approx(energy, rel=1e-11)
    assert solution.boundary_flux["xmax"] == pytest.approx(energy, rel=1e-7)
    assert max(solution.errors(exact)) < 1e-7


@pytest.mark.parametrize("oversampling", [1, "ideal"])
def test_the_estimate_covers_the_floor(oversampling):
    values = pores()
    values[2, 15:] = 1e11  # which leaves little room for a floor
    solution = space_of(values, oversampling=oversampling).solve(dirichlet=DROP)
    assert solution.errors().energy > 1e-3
    with pytest.warns(LodWarning, match="the estimated error is"):
        assert solution.estimate().error == pytest.approx(solution.errors().energy, rel=0.3)


@pytest.mark.parametrize("method", ["fine", "adapted"])
def test_nothing_flows_through_a_wall(method):
    values = pores()
    values[:, 16:18] = 0
    solution = space_of(values, method).solve(dirichlet={"xmin": 4000, "xmax": 3990})
    assert (solution.energy, solution.estimate().error, solution.errors().energy) == (0, 0, 0)
    assert solution.at([(0.5, 0.1), (0.85, 0.5), (0.99, 0.1)]) == pytest.approx(
        [4000, np.nan, 3990], nan_ok=True
    )


@pytest.mark.parametrize("method", ["fine", "adapted"])
def test_wells_in_a_closed_reservoir_with_inactive_cells(method):
    values = np.zeros((CELLS, CELLS))
    values[:10], values[14:18, 3:9] = rough((10, CELLS)), 1
    wells = {(0.11, 0.11): 1, (0.91, 0.41): -1}
    solution = solve_to_tolerance(space_of(values, method, []), 0, 1e-8, wells=wells)
    alone = MultiscaleSpace(Box(2, (1, 0.5)), values[:10], method="fine", dirichlet_sides=[])
    assert solution.array()[:11] == pytest.approx(alone.solve(wells=wells).array(), abs=1e-7)
    assert np.isnan(solution.array()[11:]).all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"wells": {(0.5, 0.56): 1}}, r"well at \(0.5, 0.56\) .* cut it off"),
        ({"source": "where(hypot(x - 0.5, y - 0.575) < 0.02, 1, 0)"}, r"source .* near \(0.5, 0"),
        ({"neumann": {"ymax": 1}}, r"Neumann data is not zero near \(.*, 1\)"),
    ],
)
def test_a_load_that_cannot_flow_away_is_refused_with_its_place(data, message):
    space = space_of(pores(), build=False)
    for action in (space.check, space.solve_fine, space.vary(method="fine").solve):
        with pytest.raises(InputError, match=message):
            action(**data)


def test_a_confined_source_acts_in_the_connected_pores_only():
    values = np.ones((CELLS, CELLS))
    values[5:15, 5:15], values[8:12, 8:12] = 0, 1
    space = space_of(values)
    solution = space.solve(space.confined(2))
    assert sum(solution.boundary_flux.values()) == pytest.approx(1.5)
    assert solution.errors().energy < 1e-3


def test_stored_and_updated_spaces_keep_the_zeros(tmp_path):
    values = pores()
    space_of(values, oversampling=1, checkpoint=tmp_path / "patches").save(tmp_path / "space.h5")
    loaded = MultiscaleSpace.load(tmp_path / "space.h5")
    assert not loaded.differences(coefficient=values)
    values[0, 0] = 0 if values[0, 0] else 3
    updated, fresh = loaded.vary(coefficient=values), space_of(values, oversampling=1)
    assert updated.solve(dirichlet=DROP).array() == pytest.approx(
        fresh.solve(dirichlet=DROP).array(), abs=1e-6, nan_ok=True
    )


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_zeros_on_a_mesh(quadrilateral):
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=quadrilateral)
    y = fd.SpatialCoordinate(mesh)[1]
    channel = fd.conditional(y < 0.5, 3.0, 0.0) * fd.as_vector([1, fd.conditional(y < 0.25, 0, 1)])
    space = MultiscaleSpace(mesh, channel, 4, method="fine", dirichlet_sides=[1, 2])
    solution = space.solve(dirichlet={1: 1, 2: 0})
    assert solution.energy == pytest.approx(1.5)
    assert solution.at([(0.3, 0.1), (0.3, 0.7)]) == pytest.approx([0.7, np.nan], nan_ok=True)


def test_the_command_puts_a_drop_across_a_scan_and_masks_its_outputs(command):
    np.save("scan.npy", pores())
    line = "solve --coefficient scan.npy --dirichlet xmin=1 --dirichlet xmax=0 --method fine"
    status, summary, err = command(
        *line.split(), *(f"--output=u.{s}" for s in ("npy", "png", "pvd"))
    )
    exact = dense_solution(pores(), pores())[0]
    assert (status, err) == (0, "") and "with zeros" in summary
    assert np.load("u.npy") == pytest.approx(exact, nan_ok=True)
    piece = meshio.read(next(Path("u").glob("*.vtu")))
    assert np.isnan(piece.point_data["u"]).sum() == np.isnan(exact).sum()
    assert np.isfinite(piece.cell_data["flux"][0]).all()
    assert "--confine-rhs" in command.refusal(*line.split(), "--rhs", 1)
    assert command.json(*line.split(), "--rhs", 1, "--confine-rhs")["energy"] > 0
    assert (
        "confined" in command.json("solve", "--coefficient", "scan.npy", "--method", "fine")["rhs"]
    )

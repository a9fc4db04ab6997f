"""Time-harmonic waves against exact solutions and invariants, and the command with its outputs."""

import csv

import firedrake as fd
import numpy as np
import pytest
from scipy.special import hankel1
from seeded import noise

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace, SolverError, helmholtz


def open_space(coefficient=1, fine=32, **given):
    return MultiscaleSpace(Box(fine=fine), coefficient, dirichlet_sides=[], build=False, **given)


def test_a_plane_wave_leaves_through_an_absorbing_side():
    """With A = 4 and ρ = 9 it is exp(iωx 3/2), whose flux is iω √(ρA)."""
    space = MultiscaleSpace(Box(fine=[512]), 4, build=False)
    data = {"absorbing": "xmax", "density": 9, "dirichlet": {"xmin": 1}, "tolerance": 1e-4}
    response = helmholtz(space, frequency=[4, 12], **data)
    exact = np.exp(1.5j * np.outer([4, 12], np.linspace(0, 1, 513)))
    assert response.array() == pytest.approx(exact, abs=2e-3)
    flows = response.field(1).boundary_flux
    assert [flows["xmin"], flows["xmax"]] == pytest.approx([72j, -72j * exact[1, -1]], rel=2e-3)
    assert response.field(1).energy == pytest.approx(4 * 18**2, rel=2e-3)


def test_the_impedance_follows_the_normal_on_a_turned_mesh():
    """Across a strip of triangles the wave meets A = 4, and along it 1."""
    mesh, turn = fd.RectangleMesh(4, 1, 1, 0.25), np.array([[0.8, -0.6], [0.6, 0.8]])
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data @ turn.T
    tensor = fd.as_matrix(turn @ np.diag([4.0, 1.0]) @ turn.T)
    space = MultiscaleSpace(mesh, tensor, 8, dirichlet_sides=[1], build=False)
    rows = helmholtz(space, frequency=5, absorbing=2, dirichlet=1, tolerance=1e-4).array()
    assert rows[:, 2] == pytest.approx(np.exp(2.5j * (rows[:, :2] @ turn[:, 0])), abs=3e-3)


def test_point_sources_radiate_like_hankels_function_and_are_reciprocal():
    points = np.array([0.5, 0.5]) + 0.15 * np.exp(2j * np.arange(9)).view(float).reshape(-1, 2)
    points[0] = 0.5
    data = {"frequency": 25, "absorbing": "all", "point_sources": points, "probes": points}
    response = helmholtz(open_space(fine=64), **data)
    values = response.probe_values
    assert values[0, 1:] == pytest.approx([0.25j * hankel1(0, 25 * 0.15)] * 8, rel=0.15)
    assert values == pytest.approx(values.T, abs=2e-3)
    assert values[3] == pytest.approx(response.field(source=3).at(points), abs=1e-12)
    errors = response.errors().energy
    assert errors.max() < 2e-2 and response.estimated_errors == pytest.approx(errors, rel=0.3)


def test_one_bad_source_among_many_is_found_and_improved():
    """On the absorbing side its error is 5%, which the sum of all sources dilutes to 1%."""
    points = np.random.default_rng(1).uniform(0.2, 0.8, (40, 2))
    points[3] = (1, 0.3)
    response = helmholtz(open_space("A1", 128), frequency=30, absorbing="all", point_sources=points)
    assert np.flatnonzero(response.steps).tolist() == [3]
    field = response.field(source=3)
    assert field.errors().energy < min(2e-2, 2 * field.estimate().error)


def test_a_sweep_without_estimates_is_checked_wherever_the_space_does_not_suffice():
    data = {"frequency": [9, 10, 8], "absorbing": "all", "point_sources": (1, 0.3)}
    response = helmholtz(open_space("A1"), estimate=False, **data)
    assert response.steps.all() and response.errors().energy.max() < 2e-2


def test_the_facet_functions_keep_the_order():
    """Without them the error would be near 10% for any degree."""
    a, data = 1 + 0.2 * noise(0), {"frequency": 6, "absorbing": "all", "tolerance": None}
    spaces = [
        MultiscaleSpace(Box(4), a, None, p, "ideal", "splod", dirichlet_sides=[]) for p in (2, 3)
    ]
    low, high = (helmholtz(space, "x", **data).errors().energy for space in spaces)
    assert low < 1e-2 and high < 0.7 * low


def test_the_power_of_the_source_leaves_through_the_sides():
    """Im (f, u) = ω∫β|u|², which for one absorbing end is −Im(ū flux)."""
    space = MultiscaleSpace(Box(fine=[128]), "2 + sin(90*x)", dirichlet_sides=[], build=False)
    field = helmholtz(
        space, frequency=7, absorbing="xmax", point_sources=0.3, tolerance=1e-9
    ).field()
    power = -(field.at(1.0).conjugate() * field.boundary_flux["xmax"]).imag
    assert field.at(0.3).imag == pytest.approx(power, rel=1e-7) and power > 0


def test_periodic_sides_make_a_strip_one_dimensional():
    box = Box((4, 2), (1, 0.25), (64, 16), periodic="y")
    space = MultiscaleSpace(box, 1, dirichlet_sides="xmin", build=False)
    response = helmholtz(space, frequency=6, absorbing="all", dirichlet=1, probes=(0.7, 0.0))
    assert response.probe_values == pytest.approx([np.exp(4.2j)], abs=2e-2)


@pytest.mark.parametrize("method", ["auto", "fine"])
def test_a_resonance_of_a_closed_domain_earns_a_warning(method):
    space = MultiscaleSpace(Box(fine=32), 1, method=method, build=False)
    with pytest.warns(LodWarning, match=r"ω = 4.44 is near a resonance .* at about 4.445"):
        response = helmholtz(
            space, "sin(pi*x) * sin(pi*y)", frequency=[2, 4.44, 6], probes=(0.5, 0.5)
        )
    exact = 1 / (2 * np.pi**2 - np.array([2, 6]) ** 2)
    assert response.probe_values[::2, 0] == pytest.approx(exact, rel=5e-3)
    assert response.errors().energy.max() < 2e-2


def test_a_fine_grid_that_is_too_coarse_earns_a_warning():
    with pytest.warns(LodWarning, match=r"too few cells per wavelength.* down to 5"):
        helmholtz(open_space(fine=16, method="fine"), 1, frequency=10, density=4, absorbing="all")


def test_a_given_space_is_used_as_it_is_unless_a_tolerance_is_given(tmp_path):
    a, data = np.where(noise(0) > 1, 0.05, 1), {"frequency": 4, "absorbing": "all"}
    MultiscaleSpace(Box(4), a, None, 0, 1, "splod", dirichlet_sides=[]).save(tmp_path / "s.h5")
    with pytest.warns(LodWarning, match=r"cannot resolve|estimated error"):
        plain = helmholtz(MultiscaleSpace.load(tmp_path / "s.h5"), "x", **data)
    assert plain.steps == 0 and plain.estimated_errors > plain.errors().energy / 2
    better = helmholtz(plain.space, "x", tolerance=1e-6, **data)
    assert better.steps > 0 and better.errors().energy < 1e-6


def test_a_tolerance_below_round_off_fails():
    with pytest.raises(SolverError, match="not met"):
        helmholtz(open_space(fine=8), 1, frequency=1, absorbing="all", tolerance=1e-30)


def test_the_users_options_choose_the_solver():
    options = {"solver_parameters": {"coarse_pc_type": "lu", "reference_pc_type": "lu"}}
    response = helmholtz(open_space(fine=16, **options), "x", frequency=3, absorbing="all")
    assert response.errors().energy < 2e-2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "Give --frequency"),
        ("--frequency 0", "positive"),
        ("--frequency 1:2", "FIRST:LAST:COUNT"),
        ("--frequency 1:2:1e9", "FIRST:LAST:COUNT"),
        ("--frequency 1e200", "positive"),
        ("--frequency 1 --absorbing top", "unknown side"),
        ("--frequency 1 --absorbing xmin --dirichlet xmin=0", "named twice"),
        ("--frequency 1 --absorbing xmin --robin xmin=1", "named twice"),
        ("--frequency 1 --absorbing all --periodic all", "every side is periodic"),
        ("--frequency 1 --probe 2,2", "outside"),
        ("--frequency 1 --point-source 0.5,0.5 --point-source 0.5", "coordinates"),
        ("--frequency 1 --output u.csv", "--probe"),
    ],
)
def test_bad_input_is_refused(command, words, cause):
    assert cause in command.refusal("helmholtz", "--fine", 8, "--coefficient", 1, *words.split())


def test_a_source_in_a_hole_is_refused():
    with pytest.raises(InputError, match=r"a point source .* is zero"):
        helmholtz(open_space("where(x > 0.7, 0, 1)"), frequency=1, point_sources=(0.9, 0.5))


def test_the_command_writes_a_sweep(command):
    words = "helmholtz --fine 24 --coefficient 1+x --absorbing xmax --frequency 1:3:3 --rhs x"
    words += " --point-source 0.4,0.4 --probe 0.25,0.5 --reference --estimate"
    outputs = [f"--output=u.{suffix}" for suffix in ("npy", "csv", "png", "pvd")]
    report = command.json(*words.split(), *outputs)
    nodal, last = np.load("u.npy"), report["solutions"][-1]
    with open("u.csv") as stream:
        header, *rows = csv.reader(stream)
    assert nodal.shape == (3, 2, 25, 25) and header[3] == "Re u_2(0.25 0.5)"
    table = np.array(rows, float)
    assert table[:, 0].tolist() == report["frequencies"] == [1, 2, 3]
    assert table[:, 1:].copy().view(complex) == pytest.approx(nodal[..., 12, 6])
    assert complex(*last["probe_values"][0]) == pytest.approx(nodal[2, 1, 12, 6])
    assert last["energy_error"] / 2 < last["estimated_error"] < 2e-2
    assert report["boundary"]["xmax"] == "absorbing" and report["boundary"]["xmin"] == "no-flow"


def test_the_command_has_the_keys_of_solve(command):
    words = ["--fine", 16, "--coefficient", 1, "--rhs", 1, "--tolerance", 1e-2, "--reference"]
    waves = ["helmholtz", *words, "--frequency", 3, "--probe", "0.5,0.5"]
    assert command.json("solve", *words).keys() <= command.json(*waves).keys()
    assert "amplitude 0.14, phase 0.0°" in command(*waves)[1].replace("0.142", "0.14")
    few, many = (command.json(*waves, "--fine", n, "--dry-run") for n in (16, 512))
    assert many["estimated_memory_bytes"] > few["estimated_memory_bytes"] * 2

"""Cooled sides, phases that do not conduct, the heat balance, and the maximum principle."""

import numpy as np
import pytest
from problems import rough
from scipy.optimize import brentq

from lod_hpc import Box, LodWarning, MultiscaleSpace, heat, wave


def holes(value):
    cells = np.ones((24, 24))
    cells[4:10, 3:9] = cells[13:20, 10:18] = value
    return cells


def roots(biot, count):
    """Of ζ tan ζ = Bi."""
    balance = lambda z: z * np.sin(z) - biot * np.cos(z)  # noqa: E731
    return np.array([brentq(balance, k * np.pi, (k + 0.5) * np.pi) for k in range(count)])


@pytest.mark.parametrize(("method", "transfer"), [("auto", 25), ("auto", 5e4), ("fine", 2e3)])
def test_a_slab_cools_by_newtons_law(method, transfer):
    """Half of a steel plate of 4 cm, in SI units, against the series solution."""
    width, conductivity, capacity = 0.02, 45.0, 3.6e6
    box, cooled = Box(size=[width], fine=[256]), {"xmax": transfer}
    space = MultiscaleSpace(box, conductivity, method=method, robin=cooled, build=False)
    result = heat(space, initial=600, ambient=293, density=capacity, end=20, frames=2, probes=[0])
    zeta = roots(transfer * width / conductivity, 20)
    fourier = result.times * conductivity / (capacity * width**2)
    terms = (
        307 * 4 * np.sin(zeta) / (2 * zeta + np.sin(2 * zeta)) * np.exp(-np.outer(fourier, zeta**2))
    )
    assert [frame.at(0) - 293 for frame in result.frames] == pytest.approx(terms.sum(axis=1), 3e-4)
    flows = [frame.boundary_flux["xmax"] for frame in result.frames]
    assert flows == pytest.approx(transfer * terms @ np.cos(zeta), 3e-4)
    lost = capacity * width * (307 - terms @ (np.sin(zeta) / zeta))
    assert result.balance.lost_by["xmax"] == pytest.approx(lost, 3e-4)
    assert result.balance.stored == pytest.approx(-result.balance.lost, 1e-8)


def test_a_wave_on_a_spring_has_its_pitch():
    (zeta,) = roots(2, 1)
    space = MultiscaleSpace(Box(fine=[128]), 1, robin={"xmax": 2}, build=False)
    frame = wave(space, initial=f"cos({zeta} * x)", end=2.5).frames[0]
    assert frame.at(0) == pytest.approx(np.cos(2.5 * zeta), abs=1e-3)
    assert frame.boundary_flux["xmax"] == pytest.approx(2 * np.cos(zeta) * frame.at(0), rel=1e-3)


@pytest.mark.parametrize("method", ["splod", "fine"])
def test_the_heat_balances_with_every_kind_of_data(method):
    sides = {"dirichlet_sides": ["xmin"], "robin": {"ymax": 5}, "reaction": "3 * (x > 0.5)"}
    space = MultiscaleSpace(Box(2), rough((16, 16), 5), method=method, **sides, build=False)
    data = {"dirichlet": "2 + t", "ambient": "sin(4*t) * x", "neumann": {"xmax": "t"}, "initial": 1}
    result = heat(space, "2 * t", wells={(0.3, 0.6): -1}, end=1, steps=64, frames=16, **data)
    stored, supplied, lost, lost_by = result.balance
    assert stored == pytest.approx(supplied - lost, abs=1e-9)
    assert (supplied[-1], lost_by["xmax"][-1]) == pytest.approx((0, -0.5), abs=1e-3)
    mean = (space.operators.mass() @ result.frames[-1]).integrals()[0]
    assert stored[-1] == pytest.approx(mean - 1, rel=1e-3)
    for side in ("xmin", "ymax"):
        flows = [frame.boundary_flux[side] for frame in result.frames[7:]]
        change = lost_by[side][-1] - lost_by[side][7]
        assert np.trapezoid(flows, result.times[7:]) == pytest.approx(change, rel=5e-3)


@pytest.mark.parametrize("method", ["auto", "fine"])
@pytest.mark.parametrize("run", [heat, wave])
def test_a_phase_that_does_not_conduct_takes_no_part(run, method):
    """The conducting strip is a bar of its own, and the island beside it is cut off."""
    cells = np.zeros((24, 24))
    cells[5:14], cells[17:21, 8:12] = 1, 1
    space = MultiscaleSpace(
        Box(3), cells, method=method, dirichlet_sides=["xmin", "xmax"], build=False
    )
    result = run(space, initial="sin(pi*x)", end=0.2, steps=64, probes=[(0.5, 0.3), (0.5, 0.9)])
    exact = np.exp(-0.2 * np.pi**2) if run is heat else np.cos(0.2 * np.pi)
    assert result.probe_values[-1] == pytest.approx([exact, np.nan], rel=5e-3, nan_ok=True)
    assert result.frames[0].boundary_flux["xmin"] == pytest.approx(np.pi * exact * 9 / 24, rel=1e-2)


@pytest.mark.parametrize("method", ["auto", "fine"])
def test_heat_stays_within_its_data_beside_poor_conductors(method):
    space = MultiscaleSpace(
        Box(3), holes(1e-6), method=method, dirichlet_sides=["xmin"], build=False
    )
    with pytest.warns(LodWarning, match="is lumped|fine problem is solved"):
        result = heat(space, dirichlet=1, end=0.2)
    values = result.frames[0].array()
    assert result.mass == "lumped" and values.min() > -1e-3 and values.max() < 1 + 1e-3


def test_a_consistent_mass_that_overshoots_earns_a_warning():
    space = MultiscaleSpace(Box(3), holes(1e-6), method="fine", dirichlet_sides=["xmin"])
    with pytest.warns(LodWarning, match="overshoots.*--mass lumped"):
        assert heat(space, dirichlet=1, end=0.2, mass="consistent").frames[0].array().min() < -0.1

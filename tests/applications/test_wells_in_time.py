"""Wells with a bore in `heat`, against the classical solutions of well testing."""

import numpy as np
import pytest
from problems import rough
from scipy.special import exp1

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace, Well, heat

MOBILITY, STORAGE, RADIUS, RATE, DAYS = 1e-10, 2e-10, 0.1, 1e-4, 2 * 86400.0


def well_test(method, cells, well, stretch=1.0, **more):
    """In the middle of a closed square of 2 km, whose sides the test does not reach."""
    values = np.full((*cells[::-1], 2), MOBILITY) * [stretch, 1 / stretch]
    space = MultiscaleSpace(
        Box(size=2000, fine=cells), values, method=method, dirichlet_sides=(), build=False
    )
    result = heat(space, wells=well, initial=3e7, density=STORAGE, end=DAYS, **more)
    return result.probe_times, result.wells[0]


def theis(times, radius=RADIUS, skin=0.0):
    well_function = exp1(radius**2 * STORAGE / (4 * MOBILITY * times.clip(1e-9)))
    return RATE / (4 * np.pi * MOBILITY) * (well_function + 2 * skin * (times > 0))


@pytest.mark.parametrize(
    ("method", "cells", "stretch"),
    [
        ("auto", (33, 33), 1),
        ("fine", (32, 32), 1),
        ("fine", (63, 21), 1),
        ("fine", (33, 33), 1.5),
    ],
)
def test_the_pressure_follows_theis_in_drawdown_and_in_build_up(method, cells, stretch):
    well = Well(1000, 1000, radius=RADIUS, skin=1, rate=-RATE)
    times, history = well_test(method, cells, well, stretch, pulse=f"t < {DAYS / 2}")
    radius = RADIUS * (stretch**0.5 + stretch**-0.5) / 2
    exact = theis(times, radius, 1) - theis(times - DAYS / 2, radius, 1)
    counts = (times - 1e-3) % (DAYS / 2) > history.settling_time
    counts[0] = False
    assert history.settling_time < DAYS / 4 and history.pressures[0] == pytest.approx(3e7)
    assert np.abs(3e7 - history.pressures - exact)[counts].max() < 0.01 * exact.max()
    flowing = counts & (history.rates < 0)
    assert 3e7 - history.pressures[flowing] == pytest.approx(exact[flowing], rel=0.02)


@pytest.mark.parametrize("method", ["auto", "fine"])
def test_the_rate_at_a_given_pressure_follows_jacob_and_lohman(method):
    times, history = well_test(method, (33, 33), Well(1000, 1000, radius=RADIUS, pressure=2e7))
    late, gamma = times > history.settling_time, np.euler_gamma
    y = np.log(4 * MOBILITY * times[late] / (STORAGE * RADIUS**2)) - 2 * gamma
    series = 1 / y - gamma / y**2 - (np.pi**2 / 6 - gamma**2) / y**3  # Jaeger's, for late times
    assert history.rates[late] == pytest.approx(-4e7 * np.pi * MOBILITY * series, rel=0.02)


@pytest.mark.parametrize("method", ["splod", "fine"])
def test_layers_share_one_pressure_and_the_fluid_balances(method):
    """In the end the wells are those of the steady solve, which finds their rates another way."""
    box, layers = Box((2, 2, 1), size=(8, 8, 1)), np.array([1, 20, 0.1])[:, None, None]
    space = MultiscaleSpace(
        box, layers * rough((3, 8, 8), 2), method=method, degree=0, dirichlet_sides=["xmin"]
    )
    wells = [Well(2.5, 2.5, radius=0.01, rate=3), Well(6.5, 5, radius=0.01, pressure=1, z=(0.5, 1))]
    result = heat(space, wells=wells, dirichlet=2, initial=2, end=400, steps=100, mass="consistent")
    steady = space.vary(method="fine").solve(wells=wells, dirichlet=2)
    for found, exact in zip(result.frames[0].wells, steady.wells, strict=True):
        assert np.hstack(found) == pytest.approx(np.hstack(exact), rel=1e-3)
    assert result.frames[0].boundary_flux == pytest.approx(steady.boundary_flux, rel=1e-3)
    stored, supplied, lost, _ = result.balance
    assert stored == pytest.approx(supplied - lost, rel=1e-6)
    total = sum(well.rates[1:].sum() * 4 for well in result.wells)
    assert supplied[0] == pytest.approx(total, rel=1e-2)


def test_a_closed_reservoir_gives_up_its_fluid_in_steps_of_any_length():
    space = MultiscaleSpace(Box(fine=8), 1, method="fine", dirichlet_sides=())
    result = heat(space, wells=Well(0.3, 0.3, radius=1e-3, pressure=1), initial=5, end=1e9)
    assert result.balance.supplied == pytest.approx([-4], rel=1e-4)


def test_what_the_grid_cannot_give_is_named():
    space = MultiscaleSpace(Box(fine=8), 1, method="fine")
    with pytest.raises(InputError, match="wider than its cells"):
        heat(space, wells=Well(0.45, 0.45, radius=0.01, skin=-3, pressure=1), end=1)
    with pytest.warns(LodWarning, match="to leave the cells of the well"):
        heat(space, wells=Well(0.45, 0.45, radius=0.01, rate=1), end=0.01, mass="lumped")

"""Heat and waves against exact solutions, the fine mesh, and what they conserve."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import distorted_mesh, rough
from seeded import noise
from test_eigenvalues import FIELDS

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace, SolverError, heat, wave
from lod_hpc.fields.formula import Formula
from lod_hpc.fields.separation import separate

BUMP = "exp(-30 * ((x - 0.4)^2 + (y - 0.55)^2))"


@pytest.fixture(scope="module")
def line():
    return MultiscaleSpace(Box([4], fine=[2048]), 1, degree=4, oversampling="ideal")


@pytest.fixture(scope="module")
def square():
    sides = {"dirichlet_sides": ["xmin", "ymax"], "oversampling": "ideal", "degree": 2}
    return MultiscaleSpace(Box(2, fine=12), 1, **sides)


@pytest.mark.parametrize(
    ("run", "end", "exact"), [(heat, 0.2, "exp(-pi^2*0.2)"), (wave, 0.8, "cos(pi*0.8)")]
)
def test_the_steps_are_of_second_order(line, run, end, exact):
    results = [run(line, initial="sin(pi*x)", end=end, steps=steps) for steps in (20, 40, 80)]
    errors = [result.frames[0].errors(f"{exact} * sin(pi*x)").l2 for result in results]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)


def test_one_huge_step_of_heat_reaches_the_steady_state(line):
    result = heat(line, 2, initial="x < 0.3", end=1e6, steps=1)
    assert result.frames[0].errors("x * (1 - x)").energy < 1e-5


def test_a_probe_at_a_well_starts_from_the_initial_value(square):
    result = heat(square, initial=7, dirichlet=7, wells={(0.3, 0.3): 1}, end=1, probes=(0.3, 0.3))
    assert result.probe_values[0, 0] == pytest.approx(7) and result.probe_values[-1, 0] > 7.1


def test_a_wave_keeps_its_energy_with_any_step(line):
    with pytest.warns(LodWarning, match="20 time steps"):
        result = wave(line, initial="sin(pi*x)", velocity="sin(2*pi*x)", end=50, steps=20, frames=4)
    assert result.energies == pytest.approx((np.pi**2 + 1) / 4, rel=1e-6)
    assert np.ptp(result.energies) < np.finfo(float).eps * 2048**2


def test_a_wave_enters_through_a_side(line):
    data = {"xmin": "sin(pi*t)^4", "xmax": 0}
    result = wave(line, dirichlet=data, end=0.8, steps=400, probes=[0.3])
    assert result.frames[0].errors("sin(pi*(0.8 - x))^4 * (x < 0.8)").l2 < 1e-3
    exact = np.sin(np.pi * (result.probe_times - 0.3).clip(0)) ** 4
    assert result.probe_values[:, 0] == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("is_separable", [True, False])
def test_time_may_stand_in_the_source_and_on_the_sides(square, is_separable):
    """u = (1 + t)(1 + x + xy) is in the fine space, and the steps are exact for it."""
    u = "(1 + t) * (1 + x + x*y)" if is_separable else "abs((1 + t) * (1 + x + x*y))"
    fluxes = {"xmax": "(1 + t) * (1 + y)", "ymin": lambda x, y, t: -(1 + t) * x}
    if is_separable:
        fluxes["ymin"] = "-x - x*t"
    source = "3 + 3*x + 3*x*y" if is_separable else "max(3 + 3*x + 3*x*y, -t)"
    data = {"dirichlet": u, "neumann": fluxes, "density": 3, "initial": "1 + x + x*y"}
    result = heat(square, source, end=0.5, steps=2, frames=2, probes=(0.3, 0.6), **data)
    assert result.frames[1].errors("1.5 * (1 + x + x*y)").energy < 1e-6
    assert result.probe_values[:, 0] == pytest.approx(1.48 * (1 + result.probe_times), rel=1e-4)


def test_a_closed_reservoir_keeps_what_its_well_brings():
    space = MultiscaleSpace(Box(3), rough((24, 24)), dirichlet_sides=[], build=False)
    density, initial = rough((24, 24), 3, seed=1), 4000 + rough((24, 24), seed=2)
    data = {"wells": {(0.3, 0.6): 5}, "pulse": "2*t", "density": density, "initial": initial}
    result = heat(space, end=0.4, steps=100, **data)
    loads = (space.operators.mass(density) @ result.frames[0]).integrals()[0]
    assert loads - (density * initial).mean() == pytest.approx(5 * 0.4**2, rel=1e-3)
    assert result.errors()[0].energy < 1e-3
    assert result.balance.stored == pytest.approx(loads - (density * initial).mean(), rel=1e-8)


@pytest.mark.parametrize(
    ("name", "run", "data", "goal"),
    [
        ("log-normal", heat, {"end": 0.1, "pulse": "sin(10*pi*t)^2", "mass": "consistent"}, 1e-3),
        ("pockets", wave, {"end": 2, "pulse": "exp(-(5*t - 3)^2)"}, 1e-2),
    ],
)
@pytest.mark.filterwarnings("ignore:the solution overshoots")
def test_the_defaults_are_accurate_and_the_estimate_describes_the_frames(name, run, data, goal):
    space = MultiscaleSpace(Box(), FIELDS[name], build=False)
    result = run(space, BUMP, steps=100, frames=2, **data)
    errors = np.array([error.energy for error in result.errors()])
    assert result.space.method == "adapted" and errors.max() < goal
    assert np.all((errors / 2 < result.estimated_errors) & (result.estimated_errors < 4 * errors))


def test_a_mesh_of_triangles():
    space = MultiscaleSpace(distorted_mesh("triangle"), "2 + sin(9*x)", 4, build=False)
    result = heat(space, "x", pulse="t", end=0.5, steps=10)
    assert result.errors()[0].energy < min(2 * result.estimated_errors[0], 1e-2)


def test_vibration_that_the_space_lacks_is_in_the_estimate():
    space = MultiscaleSpace(Box(3), rough((24, 24), 4), degree=2)
    with pytest.warns(LodWarning, match="vibration"):
        result = wave(space, initial="sin(pi*x) * sin(pi*y)", end=1)
    assert 0.5 < result.estimated_errors[0] / result.errors()[0].energy < 2


def test_a_tolerance_raises_the_space_or_fails():
    data = {"pulse": "t", "end": 0.1, "steps": 10}
    space = MultiscaleSpace(Box(3, fine=36), "A1", method="splod", oversampling=2, build=False)
    result = heat(space, BUMP, tolerance=1e-6, **data)
    assert result.errors()[0].energy < 1e-6 < heat(space, BUMP, **data).estimated_errors[0]
    assert result.estimated_errors[0] < 1e-6
    with pytest.raises(SolverError, match="not met"):
        heat(MultiscaleSpace(Box(4, fine=12), "A1", None, 0, 0, "splod"), 1, tolerance=1e-9, **data)


def test_a_given_space_that_is_too_slow_earns_a_warning():
    space = MultiscaleSpace(Box(), FIELDS["pockets"], oversampling=1)
    with pytest.warns(LodWarning, match="cannot resolve"):
        wave(space, BUMP, pulse="sin(9*t)", end=1, steps=100)


def test_an_error_in_the_data_leaves_the_steps_as_it_is(line):
    with pytest.raises(InputError, match="must be finite"):
        heat(line, "1 + 0 * sqrt(x + 0.5 - t)", end=1, steps=10)


_ATOMS = st.sampled_from(["x", "y", "t", "2", "exp(-t)", "(x < y)", "sin(x - 3*t)", "cos(t + y)"])
_FORMS = st.sampled_from(["({}) + ({})", "({}) - ({})", "-({}) * ({})", "({})^2 / (3 + t) + {}"])


@settings(max_examples=60)
@given(
    st.recursive(_ATOMS, lambda a: st.builds(str.format, _FORMS, a, a), max_leaves=3),
    st.floats(0, 2, allow_subnormal=False),
)
def test_separated_formulas_keep_their_values(text, time):
    formula, (x, y) = Formula(text, timed=True), np.random.default_rng(0).random((2, 5))
    assert formula.at(time)(x, y) == pytest.approx(formula(x, y, t=time))
    if (parts := separate(formula)) is None:
        assert "^2" in text
    else:
        total = sum(Formula(pulse, True)(t=time) * shape(x, y) for pulse, shape in parts.items())
        assert total == pytest.approx(formula(x, y, t=time), abs=1e-9)


def test_a_long_series_in_time_is_separated():
    series = Formula("+".join(f"t*sin({k}*x)/{k}" for k in range(1, 121)), timed=True)
    assert separate(series)["t"](0.3) == pytest.approx(series(0.3, t=1))


def test_the_estimate_sees_the_vibration_from_kinks_in_a_pulse():
    space = MultiscaleSpace(
        Box(), np.exp(noise(3)), dirichlet_sides=["xmin"], method="adapted", build=False
    )
    data = {"wells": {(0.3, 0.4): 1}, "pulse": "max(0, 1 - abs(t - 0.3) / 0.1)"}
    with pytest.warns(LodWarning, match="estimated error"):
        result = wave(space, end=1, steps=200, **data)
    assert 0.5 < result.estimated_errors[0] / result.errors()[0].energy < 3


@pytest.mark.parametrize("method", ["auto", "plod", "fine"])
def test_a_closed_sample_keeps_its_heat(method):
    """Copper in SI units, where round-off in K outweighs M / dt in the constant."""
    box, a = Box(size=1e-7), 400 * np.exp(noise(0, 16) / 2)
    space = MultiscaleSpace(box, a, method=method, dirichlet_sides=[], build=False)
    result = heat(space, initial="300 + 50 * x / 1e-7", density=3.4e6, end=600, steps=50)
    assert result.frames[0].array() == pytest.approx(325, rel=1e-9)


def test_a_closed_box_of_one_element_takes_any_source():
    space = MultiscaleSpace(Box(1), np.exp(noise(0, 16)), method="adapted", dirichlet_sides=[])
    frame = heat(space, "x", pulse="t", end=1, steps=20).frames[0]
    assert (space.operators.mass() @ frame).integrals()[0] == pytest.approx(0.25, 1e-2)


def test_data_that_contradicts_itself_or_does_nothing_is_named(square):
    with pytest.raises(InputError, match="twice"):
        heat(square, dirichlet={"all": "t", "xmin": 5}, end=1, steps=10)
    with pytest.warns(LodWarning, match="pulse has no effect"):
        heat(square, dirichlet={"xmin": 1}, pulse="t < 0.1", end=5, steps=50)


def test_a_probe_at_a_well_is_right_from_the_first_step():
    """In the space alone, the drawdown in the well's cell would be there at once."""
    space = MultiscaleSpace(Box(4, 2000, 32), 9.869e-11, dirichlet_sides=[], build=False)
    data = {"density": 2e-10, "initial": 3e7, "wells": {(1030, 1030): -1.1574e-4}, "mass": "lumped"}
    result = heat(space, end=86400, steps=100, probes=[(1030, 1030), (1200, 1030)], **data)
    drawdown, exact = 3e7 - result.probe_values, 3e7 - result.reference().probe_values
    assert result.space.is_multiscale and drawdown.min() >= 0
    assert drawdown == pytest.approx(exact, abs=2e-3 * exact.max())

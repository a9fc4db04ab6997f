"""Heat and waves against exact solutions, the fine mesh, and what they conserve."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import launch
from problems import distorted_mesh, rough
from test_eigenvalues import FIELDS

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace, SolverError, heat, wave
from lod_hpc.fields.formula import Formula
from lod_hpc.fields.separation import separate

pytestmark = pytest.mark.filterwarnings("error::lod_hpc.errors.LodWarning")
BUMP = "exp(-30 * ((x - 0.4)^2 + (y - 0.55)^2))"


@pytest.fixture(scope="module")
def line():
    return MultiscaleSpace(Box([4], fine=[2048]), 1, degree=4, oversampling="ideal")


@pytest.fixture(scope="module")
def square():
    sides = {"dirichlet_sides": ["xmin", "ymax"], "oversampling": "ideal", "degree": 2}
    return MultiscaleSpace(Box(2, fine=16), 1, **sides)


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
    result = heat(
        square, initial=7, dirichlet=7, wells={(0.3, 0.3): 1}, end=1, steps=2, probes=(0.3, 0.3)
    )
    assert result.probe_values[0, 0] == pytest.approx(7) and result.probe_values[-1, 0] > 7.1


def test_a_wave_keeps_its_energy_with_any_step(line):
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
    result = heat(square, source, end=0.5, steps=4, frames=2, probes=(0.3, 0.6), **data)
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


@pytest.mark.parametrize("name", ["log-normal", "pockets"])
@pytest.mark.parametrize(
    ("run", "end", "pulse", "goal"),
    [(heat, 0.1, "sin(10*pi*t)^2", 1e-3), (wave, 2, "exp(-(5*t - 3)^2)", 1e-2)],
)
def test_the_defaults_are_accurate_and_the_estimate_is_safe(name, run, end, pulse, goal):
    space = MultiscaleSpace(Box(), FIELDS[name], build=False)
    result = run(space, BUMP, pulse=pulse, end=end, steps=60, frames=2)
    errors = np.array([error.energy for error in result.errors()])
    assert result.space.method == "adapted" and errors.max() < goal
    assert np.all(result.estimated_errors > errors / 2)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_other_meshes(cell):
    space = MultiscaleSpace(distorted_mesh(cell), "2 + sin(9*x)", 4, build=False)
    result = heat(space, "x", pulse="t", end=0.5, steps=10)
    assert result.errors()[0].energy < min(2 * result.estimated_errors[0], 1e-2)


def test_vibration_that_the_space_lacks_is_in_the_estimate():
    space = MultiscaleSpace(Box(3), rough((24, 24), 4), degree=2)
    with pytest.warns(LodWarning, match="vibration"):
        result = wave(space, initial="sin(pi*x) * sin(pi*y)", end=1, steps=50)
    assert 0.5 < result.estimated_errors[0] / result.errors()[0].energy < 2


def test_a_tolerance_raises_the_space_or_fails():
    data = {"pulse": "t", "end": 0.1, "steps": 10}
    space = MultiscaleSpace(Box(3, fine=36), "A1", method="splod", oversampling=2, build=False)
    result = heat(space, BUMP, tolerance=3e-4, **data)
    assert result.space.coarse_dofs > heat(space, BUMP, **data).space.coarse_dofs
    assert result.errors()[0].energy < result.estimated_errors[0] < 3e-4
    with pytest.raises(SolverError, match="not met"):
        heat(MultiscaleSpace(Box(4, fine=12), "A1", None, 0, 0, "splod"), 1, tolerance=1e-9, **data)


def test_a_given_space_that_is_too_slow_earns_a_warning():
    space = MultiscaleSpace(Box(), FIELDS["pockets"], oversampling=1)
    with pytest.warns(LodWarning, match="cannot resolve"):
        wave(space, BUMP, pulse="sin(9*t)", end=1, steps=20)


@pytest.mark.parametrize(
    ("run", "scheme", "factor"),
    [
        (heat, "beuler", (1 + np.pi**2 / 100) ** -10),
        (heat, "dirk", np.exp(-(np.pi**2) / 10)),
        (heat, "alpha", np.exp(-(np.pi**2) / 10)),
        (wave, "alpha2", np.cos(np.pi / 10)),
        (wave, "rk", np.cos(np.pi / 10)),
    ],
)
def test_options_replace_the_scheme(line, run, scheme, factor):
    options = {"ts_type": scheme}
    result = run(line, initial="sin(pi*x)", end=0.1, steps=10, solver_parameters=options)
    assert result.scheme == scheme
    assert result.frames[0].at(0.5) == pytest.approx(factor, rel=2e-3)


def test_an_unstable_scheme_is_an_error(line):
    with pytest.raises(SolverError, match="unstable"):
        heat(line, initial="x < 0.3", end=1, steps=10, solver_parameters={"ts_type": "euler"})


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


def test_results_do_not_depend_on_the_ranks(tmp_path, monkeypatch):
    from in_time_on_any_ranks import results

    done = launch(3, Path(__file__).parents[1] / "helpers/in_time_on_any_ranks.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    frames = np.load(tmp_path / "u.npy")
    monkeypatch.chdir(tmp_path)
    for name, values in results(monkeypatch.setattr):
        assert json.loads(done.stdout)[name] == pytest.approx(list(values), rel=1e-6), name
    assert frames == pytest.approx(np.load("u.npy"), abs=1e-9)

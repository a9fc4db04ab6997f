"""The steps' own error against solutions that are exact in time, and PETSc's options for them."""

import numpy as np
import pytest
from firedrake.petsc import PETSc
from judge import Judge
from modal import Modal

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace, SolverError, heat, wave

CELLS = 32
X = np.linspace(0, 1, CELLS + 1)
JUDGE, NOTHING = Judge(np.ones((CELLS, 1, 1)), [1]), 0 * X
MODAL = Modal(JUDGE.stiffness(), JUDGE.mass(), (X == 0) | (X == 1))
UNIFORM, DECAY = JUDGE.load(np.ones(CELLS)).astype(float), np.exp(-MODAL.rates[0] / 10)


@pytest.fixture(scope="module")
def string():
    return MultiscaleSpace(Box(fine=[CELLS]), 1, method="fine")


@pytest.fixture
def database():
    """Puts options where $PETSC_OPTIONS would."""
    options, names = PETSc.Options(), []
    yield lambda **given: [
        (options.setValue(*pair), names.append(pair[0])) for pair in given.items()
    ]
    for name in set(names):
        options.delValue(name)


def true_error(result, starts, terms=(), breaks=()):
    exact = MODAL.solve(result.times, starts, terms, breaks)
    return max(map(MODAL.distance, (frame.array() for frame in result.frames), exact))


@pytest.mark.parametrize("run", [heat, wave])
@pytest.mark.parametrize(("steps", "frames"), [(400, 20), (50, 50), (100, 7)])
def test_frames_never_change_the_step(string, run, steps, frames):
    result = run(string, initial="sin(pi*x)", end=0.4, steps=steps, frames=frames)
    assert result.probe_times == pytest.approx(np.linspace(0, 0.4, steps + 1))
    starts = [MODAL.mass @ np.sin(np.pi * X), NOTHING][: 1 + (run is wave)]
    assert 0.5 < result.estimated_time_error / true_error(result, starts) < 4


@pytest.mark.parametrize(
    ("pulse", "start", "stop"),
    [
        ("0 <= t < 5e-5", 0, 5e-5),
        ("abs(1000*t - 30) < 1e-6", 0.03 - 1e-9, 0.03 + 1e-9),
        (lambda t: 0.03002 <= t < 0.03018, 0.03002, 0.03018),
    ],
)
def test_a_flash_is_met_by_the_steps_or_by_a_warning(string, pulse, start, stop):
    terms = [(lambda t: 1.0 * (start < t) * (t < stop), UNIFORM, NOTHING)]
    result = heat(string, 1, pulse=pulse, end=0.1)
    assert true_error(result, [NOTHING], terms, [start, stop]) < result.estimated_time_error < 1e-4
    with pytest.warns(LodWarning, match="99 time steps"):
        heat(string, 1, pulse=pulse, end=0.1, steps=99)


def test_a_hammer_gives_its_own_impulse(string):
    result = wave(string, "sin(pi*x)", pulse="t < 0.001", end=0.6)
    swing = np.cos(np.pi * 0.599) - np.cos(np.pi * 0.6)
    assert result.frames[0].at(0.5) == pytest.approx(swing / np.pi**2, rel=2e-3)


def test_the_steps_follow_a_small_source_that_is_no_product(string):
    result = heat(
        string, "where(abs(x - 1/4) < 1/32, 0.08 < t < 0.081, 0)", end=0.1, tolerance=5e-2
    )
    load = JUDGE.load(abs(X[1:] - 0.5 / CELLS - 0.25) < 1 / 32).astype(float)
    terms = [(lambda t: 1.0 * (t > 0.08) * (t < 0.081), load, NOTHING)]
    assert true_error(result, [NOTHING], terms, [0.08, 0.081]) < result.estimated_time_error


def test_the_steps_follow_an_overtone(string):
    initial = np.sin(np.pi * X) + 0.1 * np.sin(10 * np.pi * X)
    result = wave(string, initial=initial, end=1, tolerance=1e-2)
    assert true_error(result, [MODAL.mass @ initial, NOTHING]) < result.estimated_time_error < 1e-2


def test_a_mode_that_only_flips_its_sign_is_noticed(string):
    with pytest.warns(LodWarning, match="64 time steps"):
        wave(string, initial="sin(pi*x)", end=1e7, steps=64)


@pytest.mark.parametrize(
    ("run", "scheme"),
    [(heat, name) for name in ("cn", "theta", "alpha", "arkimex", "dirk", "rosw", "glle", "eimex")]
    + [(wave, name) for name in ("bdf", "alpha2", "rk", "ssp")],
)
def test_options_replace_the_scheme(string, run, scheme):
    options = {"ts_type": scheme}
    result = run(string, initial="sin(pi*x)", end=0.1, steps=20, solver_parameters=options)
    exact = DECAY if run is heat else np.cos(MODAL.rates[0] ** 0.5 / 10)
    assert (result.scheme, result.steps) == (scheme, 20)
    assert result.frames[0].at(0.5) == pytest.approx(exact, rel=2e-3)


def test_an_unstable_scheme_is_an_error(string):
    with pytest.raises(SolverError, match="unstable"):
        heat(string, initial="x < 0.3", end=1, steps=10, solver_parameters={"ts_type": "euler"})


def test_options_reach_the_scheme_alone_and_parameters_beat_the_environment(string, database):
    database(pc_type="none", ksp_type="cg", snes_type="newtonls", ts_type="beuler")
    data = {"initial": "sin(pi*x)", "end": 0.1, "steps": 40}
    implicit_euler = (1 + MODAL.rates[0] / 400) ** -40
    assert heat(string, **data).frames[0].at(0.5) == pytest.approx(implicit_euler, rel=1e-10)
    assert heat(string, **data, solver_parameters={"ts_type": "cn"}).scheme == "cn"
    database(ts_init_time=0.05)
    with pytest.raises(InputError, match="ts_init_time"):
        heat(string, **data)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ts_time_span", "0.05,0.1"),
        ("ts_exact_final_time", "stepover"),
        ("ts_max_steps", 3),
        ("ts_type", "glee"),
        ("ts_type", "mimex"),
        ("ts_type", "alpha2"),
    ],
)
def test_options_that_move_the_frames_or_do_not_step_are_refused(string, name, value):
    with pytest.raises(InputError, match=name):
        heat(string, 1, end=0.1, solver_parameters={name: value})


def test_petscs_own_step_control_is_replaced(string):
    with pytest.warns(LodWarning, match="ts_adapt_type"):
        result = heat(
            string,
            initial="1e-9 * sin(pi*x)",
            end=0.1,
            solver_parameters={"ts_adapt_type": "basic"},
        )
    assert result.frames[0].at(0.5) == pytest.approx(1e-9 * DECAY, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "fine"])
def test_a_frame_in_which_a_wave_passes_through_zero_is_measured_by_its_amplitude(method):
    """The trapezoidal rule lags by ωT (ω dt)² / 12, which is 0.2% here and earns no warning."""
    space = MultiscaleSpace(Box(fine=[256]), 1, method=method, build=False)
    result = wave(space, initial="sin(pi*x)", end=2, frames=4, steps=100)
    assert 1e-3 < result.estimated_time_error < 6e-3
    assert np.all(np.array(result.errors())[:, 0] <= 2 * result.estimated_errors)


@pytest.mark.parametrize(("program", "method", "a"), [(heat, "splod", 100), (wave, "fine", 1)])
def test_a_large_background_changes_no_estimate(program, method, a):
    space = MultiscaleSpace(Box((4, 2), (20, 1), (32, 8)), a, None, 1, 1, method)
    data = {"pulse": "sin(6*t)", "end": 2, "probes": [(6, 0.5), (7, 0.5)]}
    source = "exp(-(x - 6)^2) * sin(pi*y)"
    plain, raised = (program(space, source, initial=p, dirichlet=p, **data) for p in (0, 1e6))
    assert raised.steps == plain.steps
    assert raised.estimated_time_error == pytest.approx(plain.estimated_time_error, rel=0.3)
    errors = abs(raised.probe_values - raised.reference().probe_values).max(axis=0)
    assert (errors < 2 * raised.estimated_probe_errors * np.ptp(raised.probe_values, axis=0)).all()

"""Estimates against true errors, and solves to a tolerance."""

import numpy as np
import pytest
from problems import channels, distorted_mesh, rough
from told import honest_estimate

from lod_hpc import Box, MultiscaleSpace, SolverError, solve_to_tolerance
from lod_hpc.offline import memory

SMOOTH = "sin(9*x) * exp(2*y)"


@pytest.mark.parametrize(
    ("coefficient", "arguments", "data", "limit"),
    [
        (rough((48, 48)), (2, 1, "splod"), {}, "oversampling"),
        (rough((48, 48)), (0, 3, "splod"), {}, "resolution"),
        (rough((48, 48)), (4, "ideal", "splod"), {}, "resolution"),
        (rough((48, 48)), (1, 1, "plod"), {"dirichlet": "x*y"}, "oversampling"),
        (rough((48, 48)), (1, 4, "splod"), {"projected_load": True}, "resolution"),
        (rough((48, 48)), (1, 1, "splod"), {"wells": {(0.3, 0.3): 1}}, "oversampling"),
        (channels(48, 1e6), (1, 1, "splod"), {"dirichlet": {"xmin": 1}}, "oversampling"),
        (channels(48, 1e6), (1, 1, "adapted"), {"correct_source": True}, "oversampling"),
    ],
)
def test_the_estimate_is_within_a_tenth(coefficient, arguments, data, limit):
    solution = MultiscaleSpace(Box(6), coefficient, None, *arguments).solve(SMOOTH, **data)
    estimate = honest_estimate(solution)
    assert estimate.error == pytest.approx(solution.errors().energy, rel=0.1)
    assert np.linalg.norm(estimate.by_element) == pytest.approx(estimate.error, rel=1e-2)
    assert estimate.limited_by == limit


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_the_estimate_on_other_cells(cell):
    space = MultiscaleSpace(distorted_mesh(cell), "2 + sin(40*x)", 4, 1, 0, dirichlet_sides=1)
    solution = space.solve("exp(x)", neumann={2: 1})
    assert honest_estimate(solution).error == pytest.approx(solution.errors().energy, rel=0.1)


def test_the_estimate_points_at_the_element_with_the_error():
    space = MultiscaleSpace(Box(6), rough((48, 48)), None, 1, "ideal")
    estimate = honest_estimate(space.solve("exp(-2000*((x - 0.25)^2 + (y - 0.75)^2))"))
    assert estimate.by_element.argmax() == space.element_containing((0.25, 0.75))


def test_a_zero_solution_has_no_error():
    solution = MultiscaleSpace(Box(3), 1, 4).solve(0, dirichlet=7)
    assert honest_estimate(solution).error == 0 and solution.energy == 0
    assert max(solution.errors()) < 1e-14


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("coefficient", [rough((48, 48)), channels(48, 1e4)])
def test_the_tolerance_is_met(coefficient, tolerance):
    space = MultiscaleSpace(Box(8), coefficient, dirichlet_sides="xmin", build=False)
    solution = solve_to_tolerance(
        space, 1 + rough((4, 4)), tolerance, dirichlet="y", neumann={"ymax": 1}
    )
    error = solution.errors().energy
    assert error < tolerance
    assert honest_estimate(solution).error == pytest.approx(error, rel=0.1)
    assert solution.energy == pytest.approx(solution.norms().energy ** 2, rel=1e-9)


def test_given_parameters_stay_and_open_ones_rise_where_cg_is_slow(monkeypatch):
    def solve(*arguments):
        space = MultiscaleSpace(Box(6), rough((48, 48)), None, *arguments, build=False)
        return solve_to_tolerance(space, SMOOTH, 1e-5)

    monkeypatch.setattr("lod_hpc.applications.tolerance._STEPS_BEFORE_RAISING", 1)
    fixed, rising = solve(0, 1, "plod"), solve(1, None, "splod")
    assert (fixed.space.degree, fixed.space.oversampling, fixed.space.method) == (0, 1, "plod")
    assert fixed.cg_steps > 5 and rising.space.oversampling > 3
    assert max(fixed.errors().energy, rising.errors().energy) < 1e-5


def test_less_memory_means_fewer_layers(monkeypatch):
    monkeypatch.setattr(memory, "block_bytes", lambda plan, count: 1e18 * (plan.oversampling > 1))
    solution = solve_to_tolerance(MultiscaleSpace(Box(6), rough((48, 48)), build=False), 1, 1e-4)
    assert solution.space.oversampling == 1 and solution.errors().energy < 1e-4


def test_a_tolerance_out_of_reach_says_what_was_reached():
    with pytest.raises(SolverError, match=r"not met: the error reached is \d\.\d\de-1\d"):
        solve_to_tolerance(MultiscaleSpace(Box(4), rough((20, 20)), build=False), 1, 1e-19)


@pytest.mark.parametrize("method", ["splod", "adapted"])
def test_the_cheap_bound_on_round_off_is_above_the_one_from_the_state(method):
    space = MultiscaleSpace(Box(4), rough((24, 24), 1e10), None, 1, 1, method)
    answer = space.solve("1 + x*y", projected_load=True)._answer
    estimator = answer.estimator
    leakage = estimator.leakage(estimator.model.basis.combine(answer.weights))
    assert leakage < estimator.leakage_bound(answer.weights) < 1e4 * leakage

"""What the paper proves, and what the condensed form must keep."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import rough
from told import honest_estimate

from lod_hpc import Box, MultiscaleSpace, SolverError
from lod_hpc.correctors.condensed import CondensedSolver
from lod_hpc.offline import coarse_solvers, system


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.integers(1, 3), st.integers(0, 2)), min_size=1, max_size=2),
    st.integers(0, 2),
    st.sampled_from(["splod", "plod", "adapted"]),
    st.integers(0, 99),
)
def test_the_ideal_method_is_exact_for_sources_in_the_coarse_space(axes, degree, method, seed):
    coarse = [count for count, _ in axes]
    fine = [count * (degree + 2) + more for count, more in axes]
    random = np.random.default_rng(seed)
    edges = [np.cumsum(random.uniform(0.5, 2, cells + 1)) for cells in fine]
    coefficient = rough(fine[::-1], 1e3, seed)
    space = MultiscaleSpace(Box(coarse, edges=edges), coefficient, None, degree, "ideal", method)
    moments = random.standard_normal(space.moments(0).shape)
    assert space.solve_moments(moments).errors().energy < 1e-9
    assert space.solve(lambda *x: np.prod(x, axis=0) ** degree).errors().energy < 1e-9


@pytest.mark.parametrize(
    ("degree", "method"), [(0, "splod"), (1, "splod"), (2, "plod"), (1, "adapted")]
)
def test_the_ideal_method_has_the_orders_of_the_paper(degree, method):
    errors = [
        MultiscaleSpace(Box(coarse, fine=128), "A1", None, degree, "ideal", method)
        .solve("sin(2*x + 1) * exp(y)")
        .errors()
        for coarse in (4, 8)
    ]
    energy, l2 = np.log2(np.divide(*errors))
    assert energy == pytest.approx(degree + 2, abs=0.3)
    assert l2 == pytest.approx(degree + 3, abs=0.45)


@pytest.mark.parametrize("method", ["splod", "adapted"])
@pytest.mark.parametrize("patch_solver", ["condensed", "saddle"])
def test_the_units_of_the_coefficient_change_no_relative_error(method, patch_solver):
    errors = [
        MultiscaleSpace(
            Box(4), scale * rough((20, 20), 1e3), None, 1, 1, method, patch_solver=patch_solver
        )
        .solve("x")
        .errors()
        for scale in (1, 1e-15, 1e6)
    ]
    assert np.allclose(errors, errors[0], rtol=1e-8, atol=0)


def test_a_diagonal_coefficient_is_the_matrix_with_that_diagonal():
    diagonal = rough((12, 12, 2))
    forms = [
        diagonal,
        {"kx": diagonal[..., 0], "ky": diagonal[..., 1]},
        diagonal[..., None] * np.eye(2),
    ]
    energies = [MultiscaleSpace(Box((3, 3)), form, None, 1, 1).solve(1).energy for form in forms]
    assert np.allclose(energies, energies[0], rtol=1e-12, atol=0)


def test_the_projected_load_keeps_the_order_and_equals_a_solve_for_the_moments():
    errors, source = [], "sin(2*x + 1) * exp(y)"
    for coarse in (4, 8):
        space = MultiscaleSpace(Box(coarse, fine=64), rough((64, 64)), None, 1, "ideal")
        solution = space.solve(source, projected_load=True)
        errors.append(solution.errors().energy)
        again = space.solve_moments(space.moments(source))
        assert np.allclose(again.array(), solution.array(), rtol=0, atol=1e-14)
        assert solution.energy == pytest.approx(solution.norms().energy ** 2, rel=1e-11)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.3)


def test_a_batch_equals_its_single_solves():
    space = MultiscaleSpace(Box(4), rough((20, 20)), None, 1, 1)
    sources = [1, "x*y", rough((10, 10), seed=3)]
    data = {"dirichlet": "x^2", "wells": [((0.3, 0.4), 2)]}
    for projected in (False, True):
        batch = space.solve_many(sources, projected_load=projected, **data)
        for source, together in zip(sources, batch, strict=True):
            alone = space.solve(source, projected_load=projected, **data)
            assert np.allclose(together.array(), alone.array(), rtol=0, atol=1e-12)
            assert together.boundary_flux == pytest.approx(alone.boundary_flux)


@pytest.fixture
def patch_solves(monkeypatch):
    calls, solve = [], CondensedSolver.solve
    monkeypatch.setattr(CondensedSolver, "solve", lambda *a: calls.append(1) or solve(*a))
    return calls


def test_equal_patches_are_solved_once(patch_solves):
    periodic = "2 + sin(24*pi*x) * cos(24*pi*y + 1)"
    shared = MultiscaleSpace(Box(12), periodic, 5, 1, 1).solve("x").energy
    assert len(patch_solves) == 9
    unshared = MultiscaleSpace(Box(12), periodic + " + 1e-9*(x + 13*y)", 5, 1, 1).solve("x").energy
    assert len(patch_solves) == 9 + 144
    assert shared == pytest.approx(unshared, rel=1e-8)


def test_a_varied_space_equals_a_fresh_one_and_shares_patch_solves(patch_solves):
    def fresh(*arguments):
        return MultiscaleSpace(Box(4), rough((20, 20), 1e3), None, *arguments, keep_correctors=True)

    space = fresh(1, 1, "splod")
    rival = space.vary(method="plod")
    assert len(patch_solves) == 16
    for varied, arguments in [
        (rival, (1, 1, "plod")),
        (space.vary(oversampling=2), (1, 2, "splod")),
        (space.vary(degree=2), (2, 1, "splod")),
        (space.vary(method="adapted"), (1, 1, "adapted")),
    ]:
        assert varied.solve("x").energy == pytest.approx(
            fresh(*arguments).solve("x").energy, rel=1e-12
        )


def test_factors_that_are_not_kept_are_computed_again(monkeypatch):
    def solve():
        return MultiscaleSpace(Box(3), rough((15, 15)), None, 1, 1).solve("x", correct_source=True)

    expected = solve().array()
    monkeypatch.setattr("lod_hpc.offline.elements.KEPT_FACTORS", 0)
    assert np.array_equal(solve().array(), expected)


@pytest.mark.parametrize("method", ["splod", "plod", "adapted"])
@pytest.mark.parametrize("sides", ["all", []])
def test_the_iterative_coarse_solver_agrees_with_the_direct_one(monkeypatch, method, sides):
    def solve():
        space = MultiscaleSpace(
            Box(8), rough((32, 32), 100), None, 1, 1, method, dirichlet_sides=sides
        )
        return space.solve("x - 0.5")

    direct = solve()
    monkeypatch.setattr(system, "solves_directly", lambda *_: False)
    iterative = solve()
    assert 0 < iterative.errors(direct).energy < 1e-10
    assert honest_estimate(iterative).error == pytest.approx(
        honest_estimate(direct).error, rel=1e-2
    )


def test_a_coarse_iteration_of_our_own_choice_falls_back_to_factors(monkeypatch):
    expected = MultiscaleSpace(Box(6), rough((24, 24)), None, 1, 1).solve(1).energy
    monkeypatch.setattr(system, "solves_directly", lambda *_: False)
    monkeypatch.setitem(coarse_solvers._ITERATIVE, "ksp_max_it", 1)
    assert MultiscaleSpace(Box(6), rough((24, 24)), None, 1, 1).solve(1).energy == pytest.approx(
        expected, rel=1e-12
    )


def solved_with(parameters):
    space = MultiscaleSpace(Box(4), rough((20, 20)), None, 1, 1, solver_parameters=parameters)
    solution = space.solve(1)
    return solution.energy, solution.errors().energy


@pytest.mark.parametrize("solver", ["patch", "coarse", "reference"])
@pytest.mark.parametrize(
    "options", [{"pc_type": "jacobi"}, {"pc_type": "lu"}, {"pc_type": "gamg"}, {"ksp_type": "cg"}]
)
def test_petsc_options_replace_each_solver(solver, options):
    assert solved_with({solver: options}) == pytest.approx(solved_with({}), rel=1e-9)


@pytest.mark.parametrize("solver", ["patch", "coarse", "reference"])
@pytest.mark.parametrize("options", [{"ksp_max_it": 2}, {"ksp_type": "preonly"}])
def test_a_solver_that_does_not_converge_is_an_error(solver, options):
    with pytest.raises(SolverError, match=f"the {solver} solver did not converge"):
        solved_with({solver: {"pc_type": "jacobi", **options}})

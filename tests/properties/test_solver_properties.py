"""Every coarse solver gives the same solution, on any ranks and with any of PETSc's packages."""

from unittest.mock import patch

import numpy as np
import pytest
from mpi4py import MPI
from problems import rough
from seeded import coefficient, lengths, seeds

from lod_hpc import Box, InputError, MultiscaleSpace, solve_to_tolerance
from lod_hpc.algebra import petsc
from lod_hpc.applications import tolerance
from lod_hpc.offline import coarse_solvers, defaults, system


@pytest.mark.parametrize("seed", seeds(8))
def test_dissected_factors_solve_the_coarse_system_and_are_as_large_as_planned(seed):
    random = np.random.default_rng(seed)
    coarse = random.integers(*[(40, 90), (9, 15), (3, 6)][seed % 3], size=seed % 3 + 1)
    values, _ = coefficient(random, tuple(3 * coarse[::-1]), decades=3)
    box = Box(coarse.tolist(), size=lengths(random, coarse).tolist())
    method, sides = ["splod", "adapted", "plod", "lod"][seed % 4], ["all", "xmin"][seed // 4 % 2]
    space = MultiscaleSpace(box, values, None, 1, 1, method, dirichlet_sides=sides)
    coarse_system, matrix = space._model().system, space.coarse_matrix()
    exact = random.standard_normal((matrix.shape[0], 3))
    error = coarse_system.solve(matrix @ exact) - exact
    assert np.vdot(error, matrix @ error) < 1e-18 * np.vdot(exact, matrix @ exact)
    entries = coarse_system.solver._solver._preconditioner.factors.entries
    assert 0.4 < coarse_system._sizes.factors[0] / entries < 2.5


@pytest.mark.parametrize(("free", "last"), [(1e12, "factors"), (1e3, "narrow factors")])
def test_a_second_solve_brings_factors_if_they_fit_in_memory(monkeypatch, free, last):
    monkeypatch.setattr(system, "solves_directly", lambda _: False)
    monkeypatch.setattr(system, "free_memory", lambda: free)
    space, energies = MultiscaleSpace(Box(6), rough((24, 24)), None, 1, 2), []
    for name in ("narrow factors", last):
        energies.append(space.solve(1).energy)
        assert space.statistics()["coarse_solver"] == name
    assert energies[1] == pytest.approx(energies[0], rel=1e-12)


@pytest.mark.parametrize(
    ("shape", "degree", "method"),
    [
        *(((12, 12), *choice) for choice in [(0, "splod"), (1, "adapted"), (1, "plod")]),
        ((4, 12, 12), None, "auto"),
    ],
)
def test_one_element_without_dirichlet_sides_is_solved(shape, degree, method):
    box, values = Box(1, size=1), rough(shape, 100)
    space = MultiscaleSpace(box, values, None, degree, 1, method, dirichlet_sides=())
    solution = space.solve("x - 0.5", correct_source=True)
    assert solution.errors().energy < 1e-10
    # A spring of the size of round-off would make the factors succeed or fail by chance.
    assert method == "plod" or space._model().system._spring.max() > values.min()


def test_a_pattern_with_more_zeros_than_the_basis_needs_is_factorised():
    space = MultiscaleSpace(Box(4, periodic=True), rough((16, 16)), None, 1, 1, "coarse")
    matrix, exact = space.coarse_matrix(), np.sin(np.arange(space.coarse_dofs))[:, None]
    assert np.ptp(space._model().system.solve(matrix @ exact) - exact) < 1e-10


def test_a_large_3d_system_on_one_rank_gets_multigrid_and_then_factors(monkeypatch):
    monkeypatch.setattr(system, "solves_directly", lambda _: False)
    space, energies = MultiscaleSpace(Box(3), rough((12, 12, 12)), oversampling=1), []
    for name in ("multigrid", "factors"):
        energies.append(space.solve(1).energy)
        assert space.statistics()["coarse_solver"] == name
    assert energies[1] == pytest.approx(energies[0], rel=1e-12)


@pytest.mark.parametrize(
    ("cells", "given", "expected"),
    [
        (16, {}, (2, 2, "total")),
        (35, {}, (6, 1, "total")),
        (35, {"degree": 1, "method": "adapted", "polynomials": "total"}, (6, 1, "total")),
        (35, {"degree": 2, "polynomials": "total"}, (5, 2, "total")),
        (35, {"degree": 1}, (5, 1, "coordinate")),
        (35, {"method": "adapted"}, (5, 1, "coordinate")),
    ],
)
def test_3d_defaults_take_total_degree_only_where_degree_and_method_are_open(
    cells, given, expected
):
    found = MultiscaleSpace(Box(fine=(cells,) * 3), 1, build=False, **given).parameters
    assert (found["coarse"][0], found["degree"], found["polynomials"]) == expected


def test_a_tolerance_in_3d_raises_the_total_degree_before_the_oversampling(monkeypatch):
    monkeypatch.setattr(tolerance, "_STEPS_BEFORE_RAISING", 1)
    monkeypatch.setattr(tolerance, "_MOST_SPACES", 2)
    monkeypatch.setattr(defaults, "_FEW_ELEMENTS", 1)
    space = MultiscaleSpace(Box((4, 2, 1), size=(4, 2, 1)), rough((5, 10, 20)), build=False)
    solution = solve_to_tolerance(space, 1, 1e-6)
    assert (space.degree, solution.space.degree, solution.space.oversampling) == (1, 2, 1)
    assert solution.errors().energy < 1e-6


def jointly_factorised(sides):
    values = rough((36, 36))
    space = MultiscaleSpace(Box(12), values, None, 1, 1, "splod", dirichlet_sides=sides)
    assert space.comm.size == 1 or space._model().system.solver.needs_all_ranks
    values[:2, :2] *= 2
    solutions = space.vary(coefficient=values).solve_many(["x - 0.5", "x - y"])
    return [solution.energy for solution in solutions]


def on_any_ranks():
    def space(**more):
        return MultiscaleSpace(Box(4), rough((16, 16)), None, 1, 1, **more)

    sequential = {"solver_parameters": {"coarse_pc_type": "icc"}}
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(InputError, match="the coarse solver failed"):
            space(coarse_solve="distributed", **sequential)
    found = {"sequential on the root": space(**sequential).solve(1).energy}
    with patch.object(system, "_SHARED_FLOPS", 0):
        for sides in ("xmin", []):
            found[f"joint factors, {sides}"] = jointly_factorised(sides)
    with (
        patch.object(petsc, "has", lambda _: False),
        patch.dict(coarse_solvers._ITERATIVE, ksp_max_it=1),
    ):
        plain = space(coarse_solve="distributed")
        return found | {"no packages": [plain.solve(1).energy, plain.solve(1).errors().energy]}

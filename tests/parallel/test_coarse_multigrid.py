"""The solver of a distributed coarse system, against factors."""

import numpy as np
import pytest
from launching import launch
from problems import channels, rough

from lod_hpc import Box, InputError, MultiscaleSpace
from lod_hpc.offline import coarse_solvers, galerkin, multigrid
from lod_hpc.offline.stage import coarse_system


@pytest.mark.parametrize(
    ("method", "values", "sides"),
    [
        ("splod", rough((48, 48)), "all"),
        ("splod", channels(48, 1e6), "xmin"),
        ("adapted", channels(48, 1e6), []),
        ("plod", rough((12, 12, 12)), []),
        ("splod", rough(400), "xmax"),
    ],
)
def test_multigrid_finds_the_solution_in_few_steps(monkeypatch, method, values, sides):
    monkeypatch.setitem(multigrid._GROUPS, values.ndim, (40, 2))
    box, options = Box(len(values) // 4), {"dirichlet_sides": sides, "coarse_solve": "distributed"}
    space = MultiscaleSpace(box, values, None, 1, 1, method, **options)
    solution, found = space.solve("x - 0.5", projected_load=True), space.statistics()
    assert found["coarse_solver"] == "multigrid" and 0 < found["coarse_iterations"] < 100
    options["coarse_solve"] = "root"
    direct = MultiscaleSpace(box, values, None, 1, 1, method, **options)
    assert solution.errors(direct.solve("x - 0.5", projected_load=True)).energy < 1e-6
    assert direct.statistics()["coarse_solver"] == "factors"


def test_multigrid_that_fails_gives_way_to_factors_and_says_so(monkeypatch):
    expected = MultiscaleSpace(Box(4), rough((16, 16)), None, 1, 1).solve(1).energy
    monkeypatch.setitem(coarse_solvers._ITERATIVE, "ksp_max_it", 1)
    space = MultiscaleSpace(Box(4), rough((16, 16)), None, 1, 1, coarse_solve="distributed")
    assert np.isclose(space.solve(1).energy, expected, rtol=1e-12, atol=0)
    assert space.statistics()["coarse_solver"] == "factors"


def test_a_matrix_beyond_the_indices_is_refused_before_petsc_gets_it(monkeypatch):
    model = MultiscaleSpace(Box(4), 1, 4, 1, 1)._model()
    upper = model.system.upper()
    monkeypatch.setattr(galerkin, "_MOST_INDICES", upper.nnz - 1)
    with pytest.raises(InputError, match="32-bit"):
        coarse_system(model.plan, model.basis, upper)


def test_options_reach_the_cycle_and_only_a_mistyped_one_is_called_unused():
    script = """from lod_hpc import Box, MultiscaleSpace
MultiscaleSpace(Box(4), "A1", 32, 0, 1, coarse_solve="distributed").solve(1)"""
    options = ["-coarse_multigrid_mg_coarse_ksp_converged_reason", "-coarse_ksp_typo", 1]
    output = launch(1, "-c", script, *options).stdout
    assert "coarse_multigrid_mg_coarse_ solve converged" in output
    assert output.count("Option left") == 1 and "name:-coarse_ksp_typo" in output

"""PETSc's options reach their solver, and an inexact solve never passes as converged."""

import numpy as np
import pytest
from problems import channels, rough
from scipy.sparse import diags_array

from lod_hpc import Box, InputError, MultiscaleSpace, SolverError
from lod_hpc.algebra import petsc
from lod_hpc.offline import coarse_solvers, multigrid
from lod_hpc.parallel import network

UNTESTED = [
    {"ksp_type": "none"},
    {"ksp_norm_type": "none", "ksp_max_it": 2},
    {"ksp_convergence_test": "skip", "ksp_max_it": 2},
]


def energy(parameters=None, values=None, **more):
    values = rough((16, 16)) if values is None else values
    space = MultiscaleSpace(Box(4), values, None, 1, 1, solver_parameters=parameters, **more)
    return space.solve(1).energy + space.solve_fine(1).at([(0.5, 0.5)])[0]


@pytest.mark.parametrize("solver", ["patch", "coarse", "reference"])
@pytest.mark.parametrize("options", UNTESTED)
def test_a_fixed_number_of_steps_is_not_convergence(solver, options):
    with pytest.raises(SolverError, match=f"the {solver} solver did not converge"):
        energy({solver: {"pc_type": "jacobi", **options}})


def test_good_conductors_do_not_hide_the_residual_of_poor_ones():
    path = diags_array([-np.ones(4), [2, 2, 2, 2, 1e14], -np.ones(4)], offsets=[-1, 0, 1]).tocsr()
    options = petsc.Options("coarse_", {"coarse": {"pc_type": "jacobi", "ksp_type": "preonly"}})
    with pytest.raises(SolverError, match="did not converge"):
        petsc.LinearSolver(petsc.sequential_matrix(path), options).solve(np.ones((5, 1)))


def test_an_exact_solve_passes_without_a_test_of_its_own():
    values, exact = channels(16, 1e8), {"pc_type": "lu", "ksp_type": "none"}
    parameters = dict.fromkeys(["patch", "coarse", "reference"], exact)
    assert energy(parameters, values) == pytest.approx(energy(None, values), rel=1e-6)


def test_the_command_hands_its_options_to_the_multigrid_cycle(command):
    words = ["solve", "--fine", 16, "--coarse", 4, "--coefficient", "1+x", "--oversampling", 1]
    words += ["--coarse-solve", "distributed"]
    assert "nonsense" in command.refusal(*words, "-coarse_multigrid_mg_coarse_pc_type", "nonsense")
    status, out, _ = command(*words, "-coarse_multigrid_mg_coarse_ksp_converged_reason")
    assert status == 0 and "coarse_multigrid_mg_coarse_ solve converged" in out


def test_only_a_chosen_method_or_limit_ends_the_fallback_to_factors(monkeypatch):
    monkeypatch.setitem(coarse_solvers._ITERATIVE, "ksp_max_it", 1)
    watched = energy({"coarse_ksp_converged_reason": None}, coarse_solve="distributed")
    assert watched == pytest.approx(energy(), rel=1e-12)
    with pytest.raises(SolverError, match="did not converge"):
        energy({"coarse_ksp_max_it": 2}, coarse_solve="distributed")


@pytest.mark.parametrize("present", [(), ("mumps",)])
def test_the_defaults_need_no_optional_package(monkeypatch, present):
    expected = energy()
    for module in (petsc, multigrid):
        monkeypatch.setattr(module, "has", present.__contains__)
    assert energy(coarse_solve="distributed") == pytest.approx(expected, rel=1e-10)


@pytest.mark.skipif(not (petsc.has("mumps") and petsc.has("cholmod")), reason="needs both")
def test_a_factor_that_cholmod_cannot_index_goes_to_mumps(monkeypatch):
    def package():
        matrix = petsc.sequential_matrix(diags_array(np.ones(50)).tocsr())
        solver = petsc.LinearSolver(matrix, petsc.Options("reference_"))
        return solver._ksp.getPC().getFactorSolverType()

    assert package() == "cholmod"
    monkeypatch.setattr(petsc, "_MOST_INDICES", 100)
    assert package() == "mumps"


def test_a_network_beyond_its_indices_is_refused(monkeypatch):
    monkeypatch.setattr(network, "_MOST_INDICES", 100)
    with pytest.raises(InputError, match="32-bit"):
        MultiscaleSpace(Box(2), channels(16, 1e14), method="fine").solve(1)

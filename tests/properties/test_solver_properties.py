"""Every coarse solver gives the same solution, on any ranks and with any of PETSc's packages."""

from unittest.mock import patch

import numpy as np
import pytest
from mpi4py import MPI
from problems import rough
from seeded import coefficient, lengths, seeds

from lod_hpc import Box, InputError, MultiscaleSpace
from lod_hpc.algebra import petsc
from lod_hpc.offline import coarse_solvers, system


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


def on_any_ranks():
    def space(**more):
        return MultiscaleSpace(Box(4), rough((16, 16)), None, 1, 1, **more)

    sequential = {"solver_parameters": {"coarse_pc_type": "icc"}}
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(InputError, match="the coarse solver failed"):
            space(coarse_solve="distributed", **sequential)
    found = {"sequential on the root": space(**sequential).solve(1).energy}
    with (
        patch.object(petsc, "has", lambda _: False),
        patch.dict(coarse_solvers._ITERATIVE, ksp_max_it=1),
    ):
        plain = space(coarse_solve="distributed")
        return found | {"no packages": [plain.solve(1).energy, plain.solve(1).errors().energy]}

"""CG with MultiscalePC beside GAMG, BoomerAMG and a direct solver, on one form in one run.

usage: preconditioner.py [CELLS [DIMENSION]]
"""

import sys
import time

import firedrake as fd
import numpy as np
from reporting import Table
from scipy.ndimage import gaussian_filter

from lod_hpc import Box, MultiscaleSpace

CG = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_max_it": 1000}
SOLVERS = {
    "MultiscalePC": CG | {"pc_type": "python", "pc_python_type": "lod_hpc.MultiscalePC"},
    "GAMG": CG | {"pc_type": "gamg"},
    "BoomerAMG": CG | {"pc_type": "hypre"},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}


def medium(cells: int, dimension: int, contrast: float) -> np.ndarray:
    """A good conductor in 30% of the cells, in blobs and strands a few cells wide."""
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(cells,) * dimension), 1.5)
    return np.where(noise > np.quantile(noise, 0.7), contrast, 1.0)


def measure(space: MultiscaleSpace, options: dict) -> dict:
    """The first solve includes the set-up. The load is noise, so no solver can guess the answer."""
    nodal = space.function_space
    u, v, found = fd.TrialFunction(nodal), fd.TestFunction(nodal), fd.Function(nodal)
    form = fd.inner(space.coefficient * fd.grad(u), fd.grad(v)) * fd.dx
    load = fd.Cofunction(nodal.dual())
    load.dat.data[:] = np.random.default_rng(space.comm.rank).normal(size=nodal.dof_dset.size)
    problem = fd.LinearVariationalProblem(
        form, load, found, bcs=fd.DirichletBC(nodal, 0, "on_boundary"), constant_jacobian=True
    )
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options, appctx={"space": space})
    seconds = []
    for _ in range(2):
        found.zero()
        start = time.perf_counter()
        try:
            solver.solve()
        except fd.ConvergenceError:
            return {"iterations": "failed", "first": "", "next": ""}
        seconds.append(time.perf_counter() - start)
    return {"iterations": solver.snes.ksp.its, "first": seconds[0], "next": seconds[1]}


def main(cells: int = 256, dimension: int = 2) -> None:
    tiny = MultiscaleSpace(Box(2), medium(8, dimension, 1e4))
    for options in SOLVERS.values():  # compiles the forms
        measure(tiny, options)
    table = Table(f"preconditioner_{dimension}d")
    grid = MultiscaleSpace(Box(fine=cells, dimension=dimension), 1, build=False)
    for contrast in (1.0, 1e2, 1e4, 1e8):
        start = time.perf_counter()
        values = medium(cells, dimension, contrast)
        space = grid.vary(coefficient=values, method="auto", oversampling=1)
        build = time.perf_counter() - start
        for name, options in SOLVERS.items():
            sizes = {"cells": cells, "ranks": space.comm.size, "contrast": contrast}
            own = build if name == "MultiscalePC" else 0.0
            table.add(**sizes, solver=name, build=own, **measure(space, options))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

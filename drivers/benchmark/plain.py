"""The soft yardstick B: a plain Firedrake script that builds the fine mesh, assembles and solves.

usage: plain.py COEFFICIENT.npy CELLS mumps|cholmod

It prints a line of JSON. `done` is the time of day at which it had its answer, and `again` the
seconds of one more solve with the factors kept.
"""

import json
import sys
import time
import timeit

import firedrake as fd
import numpy as np


def main(path: str, cells: str, package: str) -> None:
    values, count = np.load(path), int(cells)
    if values.ndim == 2:
        mesh = fd.UnitSquareMesh(count, count, quadrilateral=True)
    else:
        mesh = fd.UnitCubeMesh(count, count, count, hexahedral=True)
    x = fd.SpatialCoordinate(mesh)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x).dat.data_ro
    coefficient = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    coefficient.dat.data_wo[:] = values[tuple((centres * len(values)).astype(int).T[::-1])]

    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    zero = fd.DirichletBC(space, 0, "on_boundary")
    stiffness = fd.assemble(coefficient * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, bcs=zero)
    load, solution = fd.assemble(v * fd.dx, bcs=zero), fd.Function(space)
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": package}
    solver = fd.LinearSolver(stiffness, solver_parameters=direct)
    solver.solve(solution, load)
    report = {"energy": float(load.dat.data_ro @ solution.dat.data_ro), "done": time.time()}
    with load.dat.vec_ro as given, solution.dat.vec_wo as found:
        again = timeit.repeat(lambda: solver.ksp.solve(given, found), number=1, repeat=3)
    print(json.dumps(report | {"again": min(again)}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

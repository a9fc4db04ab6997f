"""The yardstick: a plain Firedrake script that builds the fine mesh, assembles and solves.

usage: plain.py COEFFICIENT.npy CELLS SOLVER...

Each solver (mumps, cholmod, gamg, eigen) gets the same matrix in turn, and a line of JSON. Its
`done` is the time of day less what the solvers before it took, so when a script with that solver
alone would have had its answer. `again` is the seconds of one more solve with the solver kept.
"""

import json
import sys
import time

import firedrake as fd
import numpy as np

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"}
SOLVERS = {
    "mumps": DIRECT | {"pc_factor_mat_solver_type": "mumps"},
    "cholmod": DIRECT | {"pc_factor_mat_solver_type": "cholmod"},
    "gamg": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-5},
}


def main(path: str, cells: str, *solver_names: str) -> None:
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
    load, assembled = fd.assemble(v * fd.dx, bcs=zero), time.time()

    for name in solver_names:
        start, solution = time.time(), fd.Function(space)
        solver = fd.LinearSolver(stiffness, solver_parameters=SOLVERS.get(name, SOLVERS["cholmod"]))
        solver.solve(solution, load)
        report = {"energy": float(load.dat.data_ro @ solution.dat.data_ro)}
        if name == "eigen":
            mass = fd.assemble(u * v * fd.dx, bcs=zero, weight=0.0)
            report["eigenvalues"] = shift_and_invert(solver.ksp, mass.petscmat, count=100)
        report["done"] = assembled + time.time() - start
        with load.dat.vec_ro as given, solution.dat.vec_wo as found:
            start = time.time()
            solver.ksp.solve(given, found)
            report["again"] = time.time() - start
        solver.ksp.reset()
        print(json.dumps(report), flush=True)


def shift_and_invert(ksp: fd.PETSc.KSP, mass: fd.PETSc.Mat, count: int) -> list[float]:
    """ARPACK on the kept factors, to a tolerance far looser than its default."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator, eigsh

    given, found = mass.createVecs()

    def invert(load: np.ndarray) -> np.ndarray:
        given.array_w[:] = load
        ksp.solve(given, found)
        return found.array_r.copy()

    inverse = LinearOperator(mass.size, invert, dtype=float)
    matrix = csr_array(mass.getValuesCSR()[::-1], mass.size)
    values = eigsh(inverse, count, matrix, 0, OPinv=inverse, tol=1e-4, return_eigenvectors=False)
    return sorted(values.tolist())


if __name__ == "__main__":
    main(*sys.argv[1:])

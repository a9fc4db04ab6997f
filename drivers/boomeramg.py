"""Both bounds of a scan along z, by CG and hypre's BoomerAMG on assembled PETSc matrices.

    mpiexec -n 2 python drivers/boomeramg.py SCAN.npy [PETSC OPTIONS]

This is the rival that samples.py times. It uses nothing of lod-hpc. SCAN.npy is a cube of
conductivities as [z, y, x]. Each rank assembles the rows of some planes, straight into sparse rows.
"""

import json
import resource
import sys
import time
from itertools import product

import numpy as np
import petsc4py
from mpi4py import MPI
from scipy import ndimage

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

WORLD = MPI.COMM_WORLD
# Settings for large problems in 3D. PETSc's defaults are for 2D, and four times slower here.
SETTINGS = {"strong_threshold": 0.5, "coarsen_type": "HMIS", "interp_type": "ext+i"}
SETTINGS |= {"P_max": 4, "agg_nl": 1, "no_CF": True}
TOLERANCE = 1e-5  # in energy, as lod-hpc's
# Q1 on a unit cube, by the number of coordinates in which two corners differ.
Q1 = (1 / 3, 0.0, -1 / 12, -1 / 12)


def percolating(scan: np.ndarray, connectivity: int) -> np.ndarray:
    """The scan without the parts that do not join its two ends, which would make it singular."""
    if scan.all():
        return scan
    parts = ndimage.label(scan, ndimage.generate_binary_structure(3, connectivity))[0]
    is_kept = np.zeros(parts.max() + 1, bool)
    is_kept[np.intersect1d(parts[0], parts[-1])] = True
    return scan * is_kept[parts]


def window(array: np.ndarray, planes: slice, shift: tuple[int, ...], width: int) -> np.ndarray:
    """These planes of an array with one layer of padding, shifted."""
    z, y, x = np.add(shift, 1)
    return array[planes.start + z : planes.stop + z, y : y + width, x : x + width]


def own(count: int) -> slice:
    return slice(*(count * (WORLD.rank + end) // WORLD.size for end in (0, 1)))


def two_point(scan: np.ndarray) -> tuple:
    cells, planes = np.pad(percolating(scan, 1), 1), own(len(scan))
    here, entries = window(cells, planes, (0, 0, 0), len(scan)), {}
    is_own = here > 0
    depths, here = np.nonzero(is_own)[0] + planes.start, here[is_own]
    for shift in (*np.eye(3, dtype=int), *-np.eye(3, dtype=int)):
        there = window(cells, planes, shift, len(scan))[is_own]
        entries[tuple(shift)] = -2 * here * there / (here + there)
    load = 2 * here * (depths == 0)
    entries[0, 0, 0] = load + 2 * here * (depths == len(scan) - 1) - sum(entries.values())
    return cells > 0, planes, entries, load, 2 * cells[1].sum()


def finite_elements(scan: np.ndarray) -> tuple:
    cells, width = np.pad(percolating(scan, 3), 1), len(scan) + 1
    corners, planes = list(product((0, -1), repeat=3)), own(len(scan) - 1)
    is_free = np.zeros((len(scan) + 1, width + 2, width + 2), bool)  # the driven planes pad it
    for corner in corners:
        is_free[1:-1, 1:-1, 1:-1] |= window(cells, slice(1, len(scan)), corner, width) > 0
    is_own, entries = window(is_free, planes, (0, 0, 0), width), {}
    for corner in corners:
        values = window(cells, slice(planes.start + 1, planes.stop + 1), corner, width)[is_own]
        for shift in product(*((low, low + 1) for low in corner)):
            if weight := Q1[np.count_nonzero(shift)]:
                entries[shift] = entries.get(shift, 0) + weight * values
    is_first = np.nonzero(is_own)[0] + planes.start == 0
    load = -sum(values for shift, values in entries.items() if shift[0] < 0) * is_first
    return is_free, planes, entries, load, cells[1].sum()


def matrix_of(is_free: np.ndarray, planes: slice, entries: dict) -> PETSc.Mat:
    numbers = (np.cumsum(is_free, dtype=PETSc.IntType).reshape(is_free.shape) * is_free) - 1
    width, shifts = is_free.shape[1] - 2, sorted(entries)
    is_own = window(is_free, planes, (0, 0, 0), width)
    columns = np.array([window(numbers, planes, shift, width)[is_own] for shift in shifts]).T
    values = np.array([entries.pop(shift) for shift in shifts]).T
    is_entry = (columns >= 0) & (values != 0)
    starts = np.append(0, is_entry.sum(axis=1).cumsum()).astype(PETSc.IntType)
    rows, size = (starts, columns[is_entry], values[is_entry]), (len(values), None)
    del columns, values
    return PETSc.Mat().createAIJ((size, size), csr=rows)


def bound(scheme, scan: np.ndarray) -> tuple[float, float]:
    """The effective value, and the seconds before the solver's set-up."""
    start = time.perf_counter()
    is_free, planes, entries, load, resting = scheme(scan)
    matrix, solver = matrix_of(is_free, planes, entries), PETSc.KSP().create()
    assembly, (values, vector) = time.perf_counter() - start, matrix.createVecs()
    vector.array[:] = load
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("hypre")
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.setFromOptions()

    def test(_: PETSc.KSP, __: int, norm: float) -> int:
        """CG lowers the energy by load · values, and the norm is about that of the error."""
        return 2 * (norm**2 <= TOLERANCE**2 * (resting - vector.dot(values)))

    solver.setConvergenceTest(test)
    solver.solve(vector, values)
    forces = vector.duplicate()
    matrix.mult(values, forces)
    energy = resting - 2 * vector.dot(values) + forces.dot(values)
    for part in (solver, matrix, values, vector, forces):
        part.destroy()
    return energy / len(scan), assembly


def main() -> None:
    options, scan = PETSc.Options("pc_hypre_boomeramg_"), np.load(sys.argv[1])
    for name, value in SETTINGS.items():
        if name not in options:
            options[name] = value
    start = time.perf_counter()
    lower, first = bound(two_point, scan)
    between = time.perf_counter()
    upper, second = bound(finite_elements, scan)
    found = {"upper": [upper], "lower": [lower], "lower_seconds": between - start}
    found |= {"bounds_seconds": time.perf_counter() - start, "assembly_seconds": first + second}
    peak = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    if WORLD.rank == 0:
        print(json.dumps(found | {"gigabytes": peak / 1e9}))


if __name__ == "__main__":
    main()

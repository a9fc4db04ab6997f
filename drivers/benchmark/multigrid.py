"""The hard yardstick G: CG with algebraic multigrid on a Q1 matrix that NumPy assembles for PETSc.

usage: multigrid.py COEFFICIENT.npy CELLS TUNING [LENGTH...]

The coefficient is [z, y, x] or [z, y, x, axis], and is refined to CELLS along x. The problem is
f = 1 on the unit box with zero boundary values or, with LENGTHs, a drop of 1 along y. It prints a
line of JSON with the energy, and for each iteration the time of day and the relative energy error.
It prints nothing if PETSc lacks the tuning's package.
"""

import itertools
import json
import sys
import time
from functools import reduce

import numpy as np
from petsc4py import PETSc

_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": None,
}
TUNINGS = {
    "boomeramg-0.25": _HYPRE,
    "boomeramg-0.7": _HYPRE | {"pc_hypre_boomeramg_strong_threshold": 0.7},
    "gamg": {},
    "gamg-sor": {
        "pc_gamg_threshold": 0.01,
        "pc_gamg_threshold_scale": 0,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
}


def stencils(values: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The entries [*node, offset] for `values` [*cell, axis], with the axes from z to x."""
    dimension, cells = len(widths), values.shape[:-1]
    mass, stiffness = np.array([[2, 1], [1, 2]]) / 6, np.array([[1.0, -1], [-1, 1]])
    local = np.array(
        [
            reduce(np.kron, [stiffness / h if a == b else mass * h for b, h in enumerate(widths)])
            for a in range(dimension)
        ]
    )
    local = local if values.shape[-1] > 1 else local.sum(axis=0, keepdims=True)
    entries = np.zeros((*[3] * dimension, *(count + 1 for count in cells)))
    corners = list(enumerate(itertools.product((0, 1), repeat=dimension)))
    for (i, row), (j, column) in itertools.product(corners, corners):
        nodes = (slice(first, first + count) for first, count in zip(row, cells, strict=True))
        entries[(*np.subtract(column, row) + 1, *nodes)] += np.dot(values, local[:, i, j])
    return np.moveaxis(entries.reshape(-1, *entries.shape[dimension:]), 0, -1)


def neighbours(array: np.ndarray, outside: float) -> np.ndarray:
    """A view [*node, *offset] of the values around each node."""
    padded = np.pad(array, 1, constant_values=outside)
    return np.lib.stride_tricks.sliding_window_view(padded, [3] * array.ndim)


def main(path: str, cells: str, tuning: str, *lengths: str) -> None:
    if "boomeramg" in tuning and not PETSc.Sys.hasExternalPackage("hypre"):
        return
    values = np.load(path)
    values = values[..., ::-1] if values.ndim == 4 else values[..., None]
    dimension = values.ndim - 1
    for axis in range(dimension):
        values = values.repeat(int(cells) // values.shape[-2], axis)
    widths = np.array(lengths[::-1] or [1] * dimension, float) / values.shape[:-1]
    entries = stencils(values, widths)

    nodes = entries.shape[:-1]
    inner = (slice(None), slice(1, -1)) if lengths else (slice(1, -1),) * dimension
    numbers = np.full(nodes, -1, PETSc.IntType)
    numbers[inner] = np.arange(size := numbers[inner].size).reshape(numbers[inner].shape)
    columns = neighbours(numbers, -1)[inner].reshape(size, -1)
    starts = np.append(0, np.cumsum((present := columns >= 0).sum(axis=1))).astype(PETSc.IntType)
    data = entries[inner].reshape(size, -1)[present]
    matrix = PETSc.Mat().createAIJWithArrays(size, (starts, columns[present], data))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solution, load = matrix.createVecs()
    load.set(widths.prod())
    if lengths:  # the unknown is the difference from a linear profile
        linear = np.broadcast_to(np.linspace(1, 0, nodes[1])[:, None], nodes)
        forces = np.einsum("...o,...o->...", entries, neighbours(linear, 0).reshape(*nodes, -1))
        load.array[:], first_energy = -forces[inner].ravel(), np.vdot(linear, forces)

    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_norm_type": "natural", "ksp_rtol": 3e-7}
    for name, value in (options | TUNINGS[tuning]).items():
        PETSc.Options()[name] = value
    ksp, done, gains = PETSc.KSP().create(), [], []
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    ksp.setUp()
    ksp.setUpOnBlocks()
    set_up = time.time()
    ksp.setMonitor(lambda *_: (done.append(time.time()), gains.append(load.dot(solution))))
    ksp.solve(load, solution)
    if not ksp.is_converged:
        sys.exit(f"CG with {tuning} did not converge.")
    # CG from zero has gained b·x of the error's energy, and the last iterate stands for the truth.
    energy = first_energy - gains[-1] if lengths else gains[-1]
    errors = np.sqrt((gains[-1] - np.array(gains)).clip(0) / energy)
    report = {"energy": energy, "errors": errors.tolist(), "done": done}
    print(json.dumps(report | {"solving": [moment - set_up for moment in done]}))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The fine Helmholtz problem by a sparse direct solver with complex numbers. It needs no lod-hpc.

usage: helmholtz_direct.py CASE.npz superlu|mumps

The case has A in the cells of the unit square or cube, one frequency, and the points of the sources
and the probes. All sides absorb. The matrix is assembled by NumPy and factorised once, and all
sources are solved together. `mumps` needs the package python-mumps.
"""

import json
import sys
import time
from functools import reduce

import numpy as np
from scipy.sparse import coo_array, csc_array
from scipy.sparse.linalg import splu

SLOPE, MASS = np.array([[1.0, -1], [-1, 1]]), np.array([[2.0, 1], [1, 2]]) / 6


def matrix(a: np.ndarray, frequency: float) -> csc_array:
    n, axes = len(a), range(a.ndim)

    def product(special: int | None, factor: np.ndarray) -> np.ndarray:
        return reduce(np.kron, [factor if axis == special else MASS / n for axis in axes])

    local = a[..., None, None] * sum(product(axis, n * SLOPE) for axis in axes)
    local = local - frequency**2 * product(None, MASS) + 0j
    for axis in axes:
        for end, facet in ((0, np.diag([1.0, 0])), (-1, np.diag([0, 1.0]))):
            side = (slice(None),) * axis + (end,)
            local[side] -= 1j * frequency * np.sqrt(a[side])[..., None, None] * product(axis, facet)
    nodes = np.arange((n + 1) ** a.ndim, dtype=np.int32).reshape(np.add(a.shape, 1))
    corners = nodes[(slice(-1),) * a.ndim].reshape(-1, 1) + nodes[(slice(2),) * a.ndim].ravel()
    places = np.repeat(corners, 2**a.ndim, 1).ravel(), np.tile(corners, 2**a.ndim).ravel()
    return coo_array((local.ravel(), places)).tocsc()


def point_loads(points: np.ndarray, n: int) -> csc_array:
    cells, inside = np.divmod(points[:, ::-1] * n, 1)
    corners = np.array([*np.ndindex((2,) * points.shape[1])])
    hats = np.where(corners, inside[:, None], 1 - inside[:, None]).prod(axis=2)
    shape = (n + 1,) * points.shape[1]
    rows = np.ravel_multi_index((cells.astype(int)[:, None] + corners).T, shape).T
    places = rows.ravel(), np.arange(len(points)).repeat(len(corners))
    return csc_array((hats.ravel() + 0j, places), (np.prod(shape), len(points)))


def main(path: str, solver: str) -> None:
    case, start = np.load(path), time.time()
    whole = matrix(case["coefficient"], float(case["frequency"]))
    sources, probes = (
        point_loads(case[n], len(case["coefficient"])) for n in ("sources", "probes")
    )
    assembled = time.time()
    if solver == "mumps":
        import mumps

        context = mumps.Context()
        context.set_matrix(whole, symmetric=True)
        context.factor(ordering="amf" if case["coefficient"].ndim == 2 else "metis")
        solve = context.solve  # which gains from sparse loads
    else:
        options = {"SymmetricMode": True}
        factors = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0.001, options=options)

        def solve(loads: csc_array) -> np.ndarray:
            return factors.solve(loads.toarray(order="F"))

    factorised = time.time()
    batches = (sources[:, k : k + 50] for k in range(0, sources.shape[1], 50))
    values = np.hstack([probes.T @ solve(batch) for batch in batches]).T
    seconds = np.diff([start, assembled, factorised, time.time()]).tolist()
    report = dict(zip(("assembly", "factors", "solves"), seconds, strict=True))
    print(json.dumps(report | {"values": [values.real.tolist(), values.imag.tolist()]}))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""On seeded random problems, an estimate tells the truth, or the run warns or refuses."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from judge import Judge
from seeded import coefficient, lengths, seeds

from lod_hpc import Box, LodWarning, MultiscaleSpace, SolverError, solve_to_tolerance

GRIDS = [(96,), (32, 32), (40, 24), (32, 32), "triangles", (8, 8, 16)]


def problem(seed):
    """A space with every parameter open, the data of a solve, and the map to its true error."""
    random, grid = np.random.default_rng(seed), GRIDS[seed % len(GRIDS)]
    triangles = grid == "triangles"
    cells = (24, 24) if triangles else grid
    size = np.ones(2) if triangles else lengths(random, cells)
    given, matrices = coefficient(random, cells[::-1])
    judge = Judge(matrices, size, triangles)

    sides = [axis + end for axis in "xyz"[: len(cells)] for end in ("min", "max")]
    held = [sides, sides[:2], sides[-1:], []][random.integers(4)]
    fixed, data = np.full(len(judge.nodes), np.nan, np.longdouble), {}
    for side in held:
        fixed[judge.side(side)] = 0
    source = [np.ones, np.zeros, lambda shape: random.normal(size=shape)][random.integers(3)](
        cells[::-1]
    )
    if len(held) in (1, 2) and not source.any():
        data["dirichlet"] = {held[0]: 3.0}
        fixed[judge.side(held[0])] = 3
    elif held and not source.any():
        data["dirichlet"] = lambda *x: (x[0] / size[0]) ** 2
        fixed += (judge.nodes[:, 0] / size[0]) ** 2
    if not held:
        source = source - source.mean()
    load = judge.load(source)
    if len(held) < 2:
        data["neumann"] = {"xmin": matrices.max() * 1e-6} if held else {"xmin": 1, "xmax": -1}
        load += sum(flux * judge.side_load(side) for side, flux in data["neumann"].items())
    data["source"] = source if np.ptp(source) else source.flat[0]
    exact = judge.solve(load, fixed)

    def true_error(solution):
        nodal = solution.array()
        if triangles:
            nodal = nodal[np.lexsort(np.rint(24 * nodal[:, :2]).T), 2]
        return np.sqrt(judge.energy(nodal.ravel() - exact) / judge.energy(exact))

    mesh = fd.UnitSquareMesh(3, 3) if triangles else Box(size=size.tolist())
    return MultiscaleSpace(mesh, given, dirichlet_sides=held, build=False), data, true_error


@pytest.mark.parametrize("seed", seeds(24))
def test_an_estimate_and_a_tolerance_are_true_or_disowned(seed):
    space, data, true_error = problem(seed)
    try:
        with warnings.catch_warnings(record=True, action="always", category=LodWarning) as warned:
            solution = space.solve(**data)
            warned.clear()
            estimate, error = solution.estimate(), true_error(solution)
        # An answer that is exact to its last digits has only a bound, as noise has no estimate.
        is_exact = estimate.limited_by == "round-off" and estimate.error < 1e-8
        is_true = error / 1.5 - 1e-13 < estimate.error < (np.inf if is_exact else 1.5 * error)
        assert warned or is_true
        tolerance = 10.0 ** -(2 + seed % 5)
        assert true_error(solve_to_tolerance(space, tolerance=tolerance, **data)) < tolerance
    except SolverError as refusal:
        low, high = space.plan.domain.extremes
        assert high > 1e9 * low and "contrast" in str(refusal)


def on_any_ranks():
    space, data, _ = problem(2)
    solution = space.solve(**data)
    return {"values": solution.array(), "energy": solution.energy}

"""On seeded random problems, an estimate tells the truth, or the run warns or refuses.

A solution also does not depend on the units, the origin, the order of the axes or the ranks.
"""

import warnings

import firedrake as fd
import numpy as np
import pytest
from judge import Judge
from problems import distorted_mesh
from seeded import coefficient, lengths, pattern, seeds, views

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


def in_all_views(seed):
    """For each view, the nodal values, the flows and a point value, all converted back."""
    random, cells = np.random.default_rng(seed), [(16, 24), (24,), (24, 16), (8, 6, 7)][seed % 4]
    size, given = lengths(random, cells), coefficient(random, cells[::-1], 5)[0]
    typical, node = np.median(given[given > 0]), size * (np.array(cells) // 2) / cells
    if has_zeros := seed % 3 == 2 and len(cells) > 1:
        pores = pattern(random, cells[::-1]) < 0.7
        pores[..., cells[1] // 2, :] = pores[cells[-1] // 2] = True  # from side to side
        given = (given.T * pores.T).T
    source = random.normal(size=cells[::-1]) * typical / size[0] ** 2
    rate, method = typical * size.prod() / size[0] ** 2, ["auto", "fine", "plod"][seed // 3 % 3]
    for name, view in views(random, size).items():
        drop = {view.name("xmin"): 4.0, view.name("xmax"): 3.0}
        box, values = view.box(cells, size), view.coefficient(given)
        space = MultiscaleSpace(box, values, method=method, dirichlet_sides=list(drop))
        is_open = len(cells) > 1 and not has_zeros
        solution = space.solve(
            space.confined(view.source * view.array(source)),
            dirichlet=drop,
            neumann={view.name("ymax"): view.flux * typical / size[1]} if is_open else None,
            wells={view.point(node): view.rate * rate},
        )
        flows = [solution.boundary_flux[side] / view.rate for side in drop]
        probes = solution.at([view.point(node), view.point(np.append(size[0], node[1:]))])
        yield name, (view.back(solution.array()), flows, probes, solution.energy / view.rate)


@pytest.mark.parametrize("seed", seeds(9))
def test_a_solution_does_not_depend_on_the_coordinates(seed):
    (_, expected), *others = in_all_views(seed)
    for name, found in others:
        for ours, theirs in zip(found, expected, strict=True):
            allowed = 1e-6 * np.nanmax(np.abs(theirs))
            assert ours == pytest.approx(theirs, 0, allowed, nan_ok=True), name


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_mesh_may_lie_in_map_coordinates(cell):
    def results(origin):
        mesh, other = distorted_mesh(cell), fd.UnitSquareMesh(5, 7)
        for moved in (mesh, other):
            points = moved.coordinates.dat.data
            points[:] = origin + 0.3 * (points + np.outer(points[:, 0], [0, 0.37]))
        x, y = fd.SpatialCoordinate(other) - fd.Constant(origin)
        data = fd.Function(fd.FunctionSpace(other, "CG", 1)).interpolate(x + 2 * y)
        vertices = mesh.coordinates.dat.data_ro
        space = MultiscaleSpace(mesh, 10 ** np.random.default_rng(0).random((9, 9)), 4, 0, 1)
        solution = space.solve(data, dirichlet=data, wells=[(point, 1) for point in vertices])
        slanted = origin + np.outer(np.linspace(0, 0.3, 50), [1, 0.37])
        return solution.at([*vertices, *slanted])

    assert results(np.array([5e5, 6.2e6])) == pytest.approx(results(np.zeros(2)), abs=1e-6)


def on_any_ranks():
    """The wells lie on a node that the two ranks share."""
    results = {}
    for seed in (0, 2, 3):
        _, (values, flows, *_) = next(in_all_views(seed))
        results |= {f"values {seed}": values, f"flows {seed}": flows}
    return results

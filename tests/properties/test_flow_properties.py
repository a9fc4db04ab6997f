"""Fluxes, bounds and wells: right for any data, and the same in any units and on any ranks."""

import firedrake as fd
import numpy as np
import pytest
from problems import distorted_mesh, rough

from lod_hpc import Box, MultiscaleSpace, Well


def problem(seed):
    """Unequal cells in 1D to 3D, with a random choice of terms, zeros, sides and method."""
    random = np.random.default_rng(seed)
    dimension = 1 + seed % 3
    cells = random.integers(6, [20, 12, 8][dimension - 1], dimension)
    edges = [np.cumsum(random.uniform(0.5, 1.5, count + 1)) for count in cells]
    coefficient = rough(cells[::-1], 10 ** random.uniform(0, 4), seed)
    if dimension > 1 and random.random() < 0.5:
        coefficient[..., 2:4, 2] = 0
    terms, data = {}, {"dirichlet": random.normal()}
    if random.random() < 0.5:
        terms["reaction"] = rough(cells[::-1], 100, seed + 1) / 50 * (coefficient > 0)
    if random.random() < 0.5:
        terms["robin"] = {"xmax": 10 ** random.uniform(-2, 3)}
        data["ambient"] = {"xmax": f"{random.normal()} + 0.1*{'xyy'[dimension - 1]}"}
    else:
        data["neumann"] = {"xmax": f"cos({'xyy'[dimension - 1]})"}
    source = random.normal(size=coefficient.shape) * (coefficient > 0) * random.integers(2)
    method = str(random.choice(["splod", "plod", "adapted", "lod", "coarse", "fine"]))
    return edges, coefficient, terms, source, data, method


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_exceeds_the_error_against_a_much_finer_grid(seed):
    edges, coefficient, terms, source, data, method = problem(seed)
    arguments = {"dirichlet_sides": "xmin", **terms}
    space = MultiscaleSpace(Box(2, edges=edges), coefficient, None, 1, 0, method, **arguments)
    solution, factor = space.solve(source, **data), [32, 8, 3][len(edges) - 1]
    finer = [
        np.interp(np.arange(factor * (len(e) - 1) + 1) / factor, range(len(e)), e) for e in edges
    ]
    truth = MultiscaleSpace(Box(edges=finer), coefficient, method="fine", **arguments)
    exact = truth.solve(source, **data)
    if solution.errors().energy > 0.5:  # so far off that no relative bound may exist
        solution = solution.improved(0.1)
    difference = truth.interpolate(solution) - exact
    relative = 1e6 * exact.errors(exact + 1e-6 * difference).energy  # to the size of `exact`
    bound = solution.error_bound()
    round_off = 1e-9  # of the reference, which shows where the grid is exact, as in 1D
    assert difference.norms().energy <= bound.absolute + round_off and relative <= bound + round_off
    if "reaction" not in terms:
        volumes = np.prod(np.meshgrid(*map(np.diff, edges[::-1]), indexing="ij"), axis=0)
        flows = solution.face_fluxes()
        net = sum(np.diff(a, axis=-1 - axis) for axis, a in enumerate(flows))
        assert abs(net - source * volumes).max() <= 1e-9 * max(abs(a).max() for a in flows)


def reservoir(length=1.0, conductivity=1.0, origin=0.0, is_swapped=False):
    coefficient = conductivity * rough((3, 10, 14), 1e3)
    coefficient[1, 2:4, 3] = 0
    edges = [origin + length * np.arange(count + 1.0) for count in (14, 10, 3)]
    places = origin + length * np.array([[3.5, 2.5], [11, 7], [6.2, 9.9]])
    if is_swapped:
        coefficient, edges[:2], places = coefficient.swapaxes(1, 2), edges[1::-1], places[:, ::-1]
    unit = conductivity * length
    controls = [
        {"rate": 5 * unit},
        {"pressure": 2},
        {"pressure": 1, "z": edges[2][[0, 2]].tolist()},
    ]
    wells = [
        Well(*at, radius=0.02 * length, **one) for at, one in zip(places, controls, strict=True)
    ]
    space = MultiscaleSpace(
        Box((2, 2, 1), edges=edges), coefficient, None, 0, 0, dirichlet_sides=()
    )
    solution = space.solve(wells=wells)
    flows = solution.face_fluxes()[is_swapped].sum() / unit
    return [flows, *(x for w in solution.wells for x in (w.pressure, *w.inflow / unit))]


def test_wells_do_not_depend_on_the_units_the_origin_or_the_order_of_the_axes():
    expected = reservoir()
    for view in [(30.0, 1e-13), (1.0, 1.0, 6e6), (1.0, 1.0, 0.0, True)]:
        assert reservoir(*view) == pytest.approx(expected, rel=1e-5)


def on_any_ranks():
    found = {"wells": reservoir()}
    for seed in (1, 4, 5):
        edges, coefficient, terms, source, data, _ = problem(seed)
        for method in ("lod", "coarse"):
            space = MultiscaleSpace(
                Box(2, edges=edges),
                coefficient,
                None,
                1,
                1,
                method,
                dirichlet_sides="xmin",
                coarse_solve="distributed" if seed == 4 else "root",
                **terms,
            )
            solution = space.solve(source, **data)
            found[f"{method} {seed}"] = [solution.energy]
        found[f"bound {seed}"] = [space.solve(1 * (coefficient > 0)).error_bound().absolute]
        found[f"faces {seed}"] = [np.linalg.norm(flows) for flows in solution.face_fluxes()]
    solution = MultiscaleSpace(distorted_mesh("triangle"), "1 + x", 4, method="fine").solve("1 + y")
    squares = [fd.assemble(fd.inner(v, v) * fd.dx) for v in (solution.flux, fd.div(solution.flux))]
    return found | {"triangles": [float(solution.error_bound()), *squares]}


@pytest.mark.parametrize("method", ["splod", "lod", "coarse"])
def test_a_shift_along_a_periodic_axis_shifts_fluxes_and_wells(method):
    def solve(shift):
        box = Box((4, 2), size=(16, 8), periodic="x")
        space = MultiscaleSpace(box, np.roll(rough((8, 16), 100), shift, 1), None, 1, 1, method)
        source = np.roll(rough((8, 16), seed=1), shift, 1)
        with_well = space.solve(
            source, wells=[Well((12 + shift) % 16, 3.5, radius=0.01, pressure=9)]
        )
        solution = space.solve(source)
        flux, (along_x, _) = solution.flux, solution.face_fluxes()
        assert np.array_equal(along_x[:, 0], along_x[:, -1])
        assert fd.assemble(fd.div(flux) * fd.dx) == pytest.approx(source.sum())
        numbers = [with_well.wells[0].rate, solution.error_bound()]
        return [*numbers, *np.roll(along_x[:, 1:], -shift, 1).ravel()]

    assert solve(4) == pytest.approx(solve(0), rel=1e-7)

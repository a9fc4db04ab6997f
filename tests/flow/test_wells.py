"""Wells with a bore, against Thiem's solution and the method of images."""

import firedrake as fd
import numpy as np
import pytest
from problems import rough
from scipy.special import k0

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace, Well, solve_to_tolerance
from lod_hpc.problem.well_index import equivalent_radius


def drawdown(size, x, y, radius, signs=(-1, -1)):
    """For a unit rate and A = 1 in a rectangle that is zero at xmin and xmax, by images.

    The sum along x has a closed form. `signs` are -1 where ymin and ymax are zero, else 1.
    """

    def strip(dx, dy):
        a, b, c = np.pi * np.array([dy, dx + 2 * x, dx]) / size[0]
        return np.log((np.cosh(a) - np.cos(b)) / (np.cosh(a) - np.cos(c))) / (4 * np.pi)

    total = strip(0, radius) + signs[0] * strip(0, 2 * y)
    for n in [*range(-12, 0), *range(1, 13)]:
        shift = 2 * n * size[1]
        total += np.prod(signs) ** abs(n) * (strip(0, shift) + signs[0] * strip(0, shift + 2 * y))
    return total


def test_a_square_cell_has_the_radius_of_the_literature():
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]])
    assert equivalent_radius(np.eye(2), False, corners, np.ones(4)) == pytest.approx(
        0.658, abs=1e-3
    )


@pytest.mark.parametrize(("cells", "method"), [(33, "auto"), (32, "fine"), (129, "fine")])
def test_thiems_solution_does_not_depend_on_the_grid(cells, method):
    space = MultiscaleSpace(Box(fine=cells), 3.0, method=method)
    exact = (np.log(0.53935 / 0.01) + 1.5) / (2 * np.pi * 3)
    (well,) = space.solve(wells=[Well(0.5, 0.5, radius=0.01, skin=1.5, rate=2)]).wells
    assert (well.rate, well.pressure) == pytest.approx((2, 2 * exact), rel=2e-3)
    (well,) = space.solve(
        dirichlet=4000, wells=Well(0.5, 0.5, radius=0.01, skin=1.5, pressure=3990)
    ).wells
    assert (well.rate, well.pressure) == pytest.approx((-10 / exact, 3990), rel=2e-3)


@pytest.mark.parametrize(("fine", "ratio"), [((45, 15), 1), ((33, 33), 9), ((20, 60), 0.25)])
def test_anisotropy_and_oblong_cells(fine, ratio):
    space = MultiscaleSpace(Box(fine=fine, size=1), lambda x, y: np.diag([ratio, 1]), method="fine")
    (well,) = space.solve(wells=[Well(0.41, 0.53, radius=1e-3, rate=1)]).wells
    root = np.sqrt(ratio)
    exact = drawdown((1 / root, 1), 0.41 / root, 0.53, 1e-3 * (1 + 1 / root) / 2) / root
    assert well.pressure == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("y", [0.004, 0.015, 0.04])
def test_a_well_next_to_a_sealed_side(y):
    space = MultiscaleSpace(Box(fine=33), 1.0, method="fine", dirichlet_sides=["xmin", "xmax"])
    (well,) = space.solve(wells=[Well(0.5, y, radius=1e-4, rate=1)]).wells
    assert well.pressure == pytest.approx(drawdown((1, 1), 0.5, y, 1e-4, (1, 1)), rel=0.01)


@pytest.mark.parametrize("place", [(0.5, 0.5), (0.47, 0.52)])
def test_on_triangles(place):
    space = MultiscaleSpace(fd.UnitSquareMesh(4, 4), 1.0, 8, method="fine")
    (well,) = space.solve(wells=[Well(*place, radius=1e-3, rate=1)]).wells
    assert well.pressure == pytest.approx(drawdown((1, 1), *place, 1e-3), rel=0.01)


def test_layers_share_the_rate_by_their_permeability_and_thickness():
    layers, planes = np.array([1.0, 0, 5, 2]), np.array([0, 1, 2, 2.5, 4]) / 100
    edges = [np.linspace(0, 1, 16), np.linspace(0, 1, 16), planes]
    sides = ["xmin", "xmax", "ymin", "ymax"]
    coefficient = np.broadcast_to(layers[:, None, None], (4, 15, 15))
    space = MultiscaleSpace(Box(edges=edges), coefficient, method="fine", dirichlet_sides=sides)
    (well,) = space.solve(wells=[Well(0.5, 0.5, radius=1e-3, pressure=7)]).wells
    exact = 2 * np.pi * 7 * layers * np.diff(planes) / np.log(0.53935 / 1e-3)
    assert well.inflow == pytest.approx(exact, rel=2e-3)
    (well,) = space.solve(wells=[Well(0.5, 0.5, radius=1e-3, rate=1, z=(0.015, 0.03))]).wells
    assert well.rate == pytest.approx(1) and (well.inflow > 0).tolist() == [
        False,
        False,
        True,
        True,
    ]
    with pytest.warns(LodWarning, match="wider than its cells"):
        space.solve(wells=[Well(0.5, 0.5, radius=0.05, rate=1)])


def five_spot(rate, pressures):
    corners = [(0.05, 0.05), (0.95, 0.05), (0.05, 0.95), (0.95, 0.95)]
    producers = [
        Well(*at, radius=2e-3, pressure=p) for at, p in zip(corners, pressures, strict=True)
    ]
    return [Well(0.52, 0.48, radius=2e-3, rate=rate), *producers]


@pytest.mark.parametrize("shape", [(24, 24), (4, 16, 16)])
def test_pressures_anchor_a_closed_reservoir_and_new_controls_superpose(shape):
    problem = (Box((4, 4, 1)[: len(shape)], size=1), rough(shape, 100), None, 1, 1)
    space, random = (
        MultiscaleSpace(*problem, "adapted", dirichlet_sides=()),
        np.random.default_rng(0),
    )
    fine = space.vary(method="fine")
    for _ in range(8):
        wells = five_spot(random.uniform(50, 90), 4000 + random.uniform(-9, 9, 4))
        solution = space.solve(wells=wells)
    counts = space.profile.counts["well_solves"]
    assert space.solve(wells=wells[:1] + five_spot(1, [1, 2, 3, 4])[1:]).wells[
        4
    ].pressure == pytest.approx(4)
    assert space.profile.counts["well_solves"] == counts
    direct, exact = space.vary().solve(wells=wells), fine.solve(wells=wells)
    assert solution.errors(direct).energy < 1e-7 and solution.energy == pytest.approx(direct.energy)
    assert solution.errors().l2 == pytest.approx(solution.errors(exact).l2, abs=1e-10)
    assert solution.errors().energy < 1.2 * solution.estimate().error
    rates = [well.rate for well in solution.wells]
    assert sum(rates) == pytest.approx(0, abs=1e-8) and rates[0] == pytest.approx(wells[0].rate)
    assert rates == pytest.approx([well.rate for well in exact.wells], abs=0.01 * rates[0])
    # The power that the wells put in is what the rock and the bores dissipate.
    assert sum(w.rate * w.pressure for w in exact.wells) > exact.energy > 0
    assert exact.array().min() > 3990

    closer = solve_to_tolerance(space, 0, 1e-6, wells=wells)
    assert closer.errors(exact).energy < 1e-6
    flows = solution.face_fluxes()
    net = sum(np.diff(a, axis=-1 - axis) for axis, a in enumerate(flows))
    assert net[..., 0, 0].sum() + net[..., 1, 1].sum() == pytest.approx(rates[1])


@pytest.mark.parametrize("sides", ["xmin", ()])
def test_new_rates_superpose(sides):
    space = MultiscaleSpace(Box(), 1e-13 * rough((9, 9)), method="fine", dirichlet_sides=sides)
    data = {"dirichlet": 3e7} if sides else {}
    for rate in (1e-7, 2e-7, -5e-7):
        data["wells"] = [Well(x, 0.5, radius=1e-3, rate=q) for x, q in [(0.2, rate), (0.8, -rate)]]
        solution = space.solve(**data)
    direct = space.vary().solve(**data)
    assert solution.errors(direct).l2 < 1e-9
    assert solution.wells[1].pressure == pytest.approx(direct.wells[1].pressure, rel=1e-9)
    assert solution.boundary_flux == pytest.approx(direct.boundary_flux, abs=1e-15)


def test_the_flag_and_a_case_file_take_the_same(command, tmp_path):
    flags = ["solve", "--coefficient=1", "--fine=15", "--method=fine", "--rhs=0", "--neumann=all=0"]
    wells = ["--well", "0.2,0.3,radius=0.01,rate=2", "--well", "x=0.8,y=0.7,radius=0.01,pressure=9"]
    (tmp_path / "case.toml").write_text(
        "[[well]]\nx = 0.2\ny = 0.3\nradius = 0.01\nrate = 2\n"
        "[[well]]\nx = 0.8\ny = 0.7\nradius = 0.01\npressure = 9\n"
    )
    first = command.json(*flags, *wells)["wells"]
    assert first == command.json(*flags, tmp_path / "case.toml")["wells"]
    assert (first[1]["rate"], first[1]["pressure"]) == pytest.approx((-2, 9))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"rate": 1, "pressure": 1}, "either a rate or a pressure"),
        ({"rate": 1, "z": (0, 1)}, "domain is 2D"),
        ({"rate": 1, "x": 2}, "outside the domain"),
        ({"pressure": 1, "skin": -9}, "negative skin"),
    ],
)
def test_bad_wells_are_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        well = Well(**{"x": 0.5, "y": 0.5, "radius": 0.01} | data)
        MultiscaleSpace(Box(fine=9), 1.0, method="fine").solve(wells=[well])


@pytest.mark.parametrize(("cells", "layers", "ratio"), [(9, 6, 1), (21, 3, 0.1), (9, 12, 0.01)])
def test_a_partly_open_well_follows_hantush_on_any_grid(cells, layers, ratio):
    """His series is for a uniform inflow, which needs up to 2% more pressure than an open bore."""
    coefficient = np.full((layers, cells, cells, 3), 1e-10) * [1, 1, ratio]
    box, sides = Box(size=(1000, 1000, 12)), ["xmin", "xmax", "ymin", "ymax"]
    space = MultiscaleSpace(box, coefficient, method="fine", dirichlet_sides=sides)
    well = Well(500, 500, radius=0.1, rate=1e-4, z=(0, 4))
    pressure = space.solve(dirichlet=2e7, wells=[well]).wells[0].pressure - 2e7
    n = np.pi * np.arange(1, 20000)
    skin = 18 * (np.sin(n / 3) / n) ** 2 @ k0(n * 0.1 / 12 * ratio**0.5)
    assert 0.975 < pressure / (1e-4 / (2 * np.pi * 12e-10) * (np.log(5393.5) + skin)) < 1


def test_a_well_in_an_irregular_place_earns_a_warning():
    lines = np.r_[0, 1, 2, 5, 14.0]
    graded = MultiscaleSpace(Box(edges=[lines, lines]), 1.0, method="fine")
    with pytest.warns(LodWarning, match="differ much in width"):
        graded.solve(wells=[Well(1.5, 1.5, radius=0.01, rate=1)])
    walled = MultiscaleSpace(Box(), np.ones((8, 1)) * (np.arange(8) > 1), method="fine")
    walled.solve(wells=[Well(2.5 / 8, 0.55, radius=1e-3, rate=1)])
    with pytest.warns(LodWarning, match="does not conduct"):
        walled.solve(wells=[Well(2.1 / 8, 0.55, radius=1e-3, rate=1)])

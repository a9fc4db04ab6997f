"""The operator −div(A∇u) + cu with Robin sides: exact solutions, rates, meshes, files and flags."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from problems import distorted_mesh

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace

NOISE = np.random.default_rng(0).uniform(0.4, 1.6, (48, 48))
SPOTS = 1.0 * (np.random.default_rng(1).random((48, 48)) < 0.5)


@pytest.mark.parametrize("method", ["splod", "plod", "adapted", "fine"])
def test_a_wall_between_two_fluids_passes_the_flow_of_three_resistances(method):
    robin = {"xmin": 8, "xmax": 25}
    space = MultiscaleSpace(Box(3, 0.3, 12), 2, None, 1, "ideal", method, robin=robin)
    solution = space.solve(ambient={"xmin": 293, "xmax": 263})
    flux = 30 / (1 / 8 + 0.3 / 2 + 1 / 25)
    expected = {"xmin": -0.3 * flux, "xmax": 0.3 * flux, "ymin": 0, "ymax": 0}
    assert solution.boundary_flux == pytest.approx(expected, rel=1e-10)
    inside, outside = 293 - flux / 8, 263 + flux / 25
    assert solution.at([(0, 0.1), (0.3, 0.2)]) == pytest.approx([inside, outside], rel=1e-12)
    energy = 0.3 * (flux**2 * 0.3 / 2 + 8 * inside**2 + 25 * outside**2)
    assert solution.energy == pytest.approx(energy, rel=1e-12)


def test_a_fin_with_a_cooled_tip_has_its_known_flow():
    box = Box(8, fine=512, dimension=1)
    space = MultiscaleSpace(box, 1, reaction=9, robin={"xmax": 2}, dirichlet_sides="xmin")
    solution = space.solve(dirichlet=1)
    flow = 3 * (3 * np.sinh(3) + 2 * np.cosh(3)) / (3 * np.cosh(3) + 2 * np.sinh(3))
    assert -solution.boundary_flux["xmin"] == pytest.approx(flow, rel=1e-5)
    assert solution.absorbed + solution.boundary_flux["xmax"] == pytest.approx(flow, rel=1e-5)


@pytest.mark.parametrize("terms", [{"reaction": 30 * SPOTS}, {"robin": 10}])
def test_the_ideal_method_keeps_the_order_p_plus_2(terms):
    spaces = [MultiscaleSpace(Box(n), NOISE, None, 1, "ideal", "splod", **terms) for n in (4, 8)]
    coarse, fine = (space.solve("sin(3*x)*cos(2*y)").errors().energy for space in spaces)
    assert np.log2(coarse / fine) > 2.8
    assert spaces[0].solve("1 + x*y").errors().energy < 1e-10


@pytest.mark.parametrize(
    "terms", [{"reaction": 1e5 * SPOTS}, {"reaction": 1e5}, {"robin": 1e-3}, {"robin": 1e6}]
)
def test_the_defaults_are_accurate(terms):
    solution = MultiscaleSpace(Box(), NOISE, **terms).solve("sin(3*x)*cos(2*y)")
    assert solution.errors().energy < 5e-3


@pytest.mark.parametrize("method", ["splod", "adapted"])
def test_the_zero_of_the_temperature_scale_changes_no_error(method):
    space = MultiscaleSpace(Box(5), NOISE[:20, :20], None, 1, 2, method, robin=3)
    celsius, kelvin = (space.solve(1, ambient=f"{zero} + x") for zero in (20, 293))
    assert kelvin.array() - 273 == pytest.approx(celsius.array(), rel=1e-11)
    assert kelvin.errors().energy == pytest.approx(celsius.errors().energy, rel=1e-7)
    assert kelvin.estimate().error == pytest.approx(celsius.errors().energy, rel=0.15)


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_meshes_agree_with_firedrake(cell):
    mesh, terms = distorted_mesh(cell), {"reaction": 7, "robin": {2: 3}, "dirichlet_sides": 1}
    space = MultiscaleSpace(mesh, 2, 4, 0, "ideal", "splod", **terms)
    u, v = fd.TrialFunction(space.function_space), fd.TestFunction(space.function_space)
    y, exact = (
        fd.SpatialCoordinate(space.function_space.mesh())[1],
        fd.Function(space.function_space),
    )
    form = (2 * fd.inner(fd.grad(u), fd.grad(v)) + 7 * u * v) * fd.dx + 3 * u * v * fd.ds(2)
    load = v * fd.dx + 3 * (1 + y) * v * fd.ds(2)
    fd.solve(form == load, exact, bcs=fd.DirichletBC(space.function_space, 4, 1))
    solution = space.solve(1, dirichlet=4, ambient="1 + y")
    assert solution.errors(exact).energy < 1e-8
    flow = fd.assemble(3 * (exact - 1 - y) * fd.ds(2))
    assert solution.boundary_flux["2"] == pytest.approx(flow, rel=1e-7)


def test_the_saddle_point_form_gives_the_same_space():
    terms = {"reaction": 100 * SPOTS[:12, :12], "robin": {"xmax": "1 + y"}}
    condensed, saddle = (
        MultiscaleSpace(Box(3), NOISE[:12, :12], None, 1, 1, patch_solver=kind, **terms)
        for kind in ("condensed", "saddle")
    )
    assert saddle.solve(1, ambient=2).errors(condensed.solve(1, ambient=2).array()).energy < 1e-10


def test_a_local_change_of_either_term_solves_few_patches():
    arguments, reaction = (Box(6), NOISE[:24, :24], None, 1, 1), np.zeros((24, 24))
    reaction[0, 0] = 1e3
    old = MultiscaleSpace(*arguments, robin={"xmax": 1})
    for change in ({"reaction": reaction}, {"robin": {"xmax": "1 + 5*(y < 0.1)"}}):
        new = old.vary(**change)
        fresh = MultiscaleSpace(*arguments, **{"robin": {"xmax": 1}} | change)
        assert new.statistics()["patches_computed"] == 4
        assert new.solve(1).array() == pytest.approx(fresh.solve(1).array(), rel=1e-10)


@pytest.mark.parametrize("method", ["adapted", "fine"])
def test_parts_that_zeros_separate_take_their_own_ambient_values(method):
    values = NOISE[:12, :12] * (np.arange(12) // 2 != 2)
    space = MultiscaleSpace(Box(3), values, None, 1, 1, method, robin={"xmin": 1, "xmax": 2})
    solution = space.solve(ambient={"xmin": 5, "xmax": 7})
    assert solution.at([(0.1, 0.5), (0.9, 0.5)]) == pytest.approx([5, 7], rel=1e-12)
    assert solution.energy == pytest.approx(25 + 2 * 49)
    assert solution.estimate().error == 0


def test_the_coarse_iteration_converges_with_a_large_robin_coefficient(monkeypatch):
    monkeypatch.setattr("lod_hpc.offline.system.solves_directly", lambda *_: False)
    space = MultiscaleSpace(Box(8), NOISE[:24, :24], None, 1, 1, "splod", robin=1e6)
    space.solve(1)
    assert 0 < space.statistics()["coarse_iterations"] < 80


def test_a_robin_coefficient_beyond_round_off_is_warned_of():
    space = MultiscaleSpace(Box(2, fine=8), 1e-15, robin={"xmin": 1, "xmax": 1})
    with pytest.warns(LodWarning, match="make those sides Dirichlet"):
        space.solve(ambient={"xmin": 1})


@pytest.mark.parametrize(
    "terms, data, cause",
    [
        ({"reaction": "x - 0.5"}, {}, "reaction is negative"),
        ({"reaction": lambda x, y: [x, y]}, {}, "not a tensor"),
        ({"robin": {"xmin": -1}}, {}, "Robin coefficient is negative"),
        ({"robin": {"left": 1}}, {}, "unknown side 'left'"),
        ({"robin": {"xmin": 1}, "dirichlet_sides": "all"}, {}, "named twice"),
        ({"robin": {"xmin": 1}}, {"neumann": {"xmin": 1}}, "it is a Robin side"),
        ({"robin": {"xmin": 1}}, {"ambient": {"xmax": 1}}, "not a Robin side"),
        ({"robin": {"xmin": 0}}, {}, "incompatible"),
    ],
)
def test_bad_input_is_refused(terms, data, cause):
    with pytest.raises(InputError, match=cause):
        MultiscaleSpace(Box(2, fine=8), 1, build=False, **terms).check(1, **data)


def test_the_flags_case_files_and_stored_spaces_agree(command):
    np.save("c.npy", 50 * SPOTS[:16, :16])
    Path("case.toml").write_text(
        'coefficient = 2\nreaction = "c.npy"\ncoarse = 4\nrhs = 1\n'
        '[robin]\nxmax = 3\n[ambient]\nxmax = "1 + y"\n'
    )
    first = command.json("solve", "case.toml", "--save", "s.h5")
    assert first["boundary"]["xmax"] == "Robin 3, ambient 1 + y"
    assert first["boundary"]["xmin"] == "no-flow"
    assert first["absorbed"] + first["boundary_flux"]["xmax"] == pytest.approx(1, rel=1e-12)
    load = ["solve", "--load", "s.h5", "--rhs", 1, "--ambient", "xmax=1 + y"]
    assert command.json(*load, "--robin", "xmax=3")["energy"] == pytest.approx(first["energy"])
    assert "--robin contradicts" in command.refusal(*load, "--robin", "xmax=4")
    assert "--reaction contradicts" in command.refusal(*load, "--reaction", 1)
    updated = command.json(*load, "--update", "--reaction", 0)
    assert updated["boundary_flux"]["xmax"] == pytest.approx(1, rel=1e-12)
    assert "upscale" in command.refusal("upscale", "--load", "s.h5")


def test_a_checkpoint_knows_its_terms(tmp_path):
    def build(**terms):
        return MultiscaleSpace(Box(2, fine=8), 1, dirichlet_sides=1, checkpoint=tmp_path, **terms)

    build(reaction=1, robin={"xmax": 1})
    assert build(reaction=1, robin={"xmax": 1}).statistics()["patches_restored"] == 4
    with pytest.raises(InputError, match="differs in reaction"):
        build(robin={"xmax": 1})
    with pytest.raises(InputError, match="differs in robin"):
        build(reaction=1, robin={"ymax": 1})

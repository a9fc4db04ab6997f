"""Coarse models: known values, the files that hold them, and what is refused."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from seeded import noise

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace, read_field, upscale, write
from lod_hpc.toolkit.blocks import SmallBoxes

# Its last two columns are inactive, and its layers differ in all that they can.
DECK = """RUNSPEC
DIMENS
 6 2 3 /
FIELD
GRID
DXV
 10 30 20 20 5 5 /
DYV
 7 7 /
DZV
 1 1 3 /
TOPS
 12*9000 /
PERMX
 12*100 12*10 12*50 /
PERMY
 36*8 /
PERMZ
 12*4 12*2 12*6 /
PORO
 12*0.3 12*0.2 12*0.1 /
NTG
 24*1 12*0.5 /
EQUALS
 ACTNUM 0 5 6 1 2 1 3 /
/
"""


def space_of(values, **box):
    return MultiscaleSpace(Box(**{"size": 1} | box), values, method="fine", build=False)


@pytest.mark.parametrize(
    ("conditions", "lower", "upper"),
    [
        ("periodic", (3.4290, -1.6108), (3.7052, -1.7948)),
        ("linear", (3.6292, -1.4186), (3.9257, -1.5743)),
    ],
)
def test_blocks_of_an_oblique_laminate_have_its_known_tensors(conditions, lower, upper):
    stripes = np.where(np.indices((32, 64)).sum(axis=0) % 16 < 8, 10.0, 1.0)
    found = upscale(space_of(stripes, size=(2, 1)), blocks=(2, 1), conditions=conditions)
    for tensors, (along, across) in ((found.lower_tensor, lower), (found.tensor, upper)):
        assert_allclose(tensors[0], [[[along, across], [across, along]]] * 2, atol=5e-5)


@pytest.mark.parametrize("conditions", ["sealed", "linear", "periodic"])
def test_a_block_for_each_cell_or_one_for_all_loses_nothing(conditions):
    values = np.exp(np.random.default_rng(0).normal(size=(3, 4, 5, 3)))
    values[1, 1, 1], values[0, 2, 3, 2] = 0, 0
    space = space_of(values, size=(1, 2, 3))
    cells, one = (upscale(space, blocks=n, conditions=conditions) for n in ((5, 4, 3), 1))
    assert_allclose([cells.values, cells.lower_bound], [values] * 2, 1e-12)
    fine = upscale(space, conditions=conditions).lower_bound
    assert_allclose([cells.coarse_model(), one.coarse_model()], [fine] * 2, 1e-8)


def test_blocks_that_do_not_percolate_are_exactly_zero():
    diagonal, dead_end = np.eye(4), np.zeros((4, 4))
    dead_end[1, :3], dead_end[:, 0] = 1, 1
    space = space_of(np.hstack([diagonal, dead_end, 0 * diagonal]), size=(3, 1))
    found = upscale(space, blocks=(3, 1))
    assert_array_equal(found.lower_bound[0] > 0, [[0, 0], [0, 1], [0, 0]])
    assert_array_equal(found.values[0] != 0, [[1, 1], [0, 1], [0, 0]])
    assert_allclose(found.volume_fraction, [[4 / 16, 6 / 16, 0]])
    assert found.coarse_model()[0] == 0


@pytest.mark.parametrize("contrast", [1e6, 1e10, 1e13, 1e16])
def test_layers_have_their_harmonic_mean_at_any_contrast(contrast):
    layers = np.tile([1, contrast, contrast, 1], (3, 2))
    found = upscale(space_of(layers), blocks=(2, 1))
    means = [2 / (1 + 1 / contrast), (1 + contrast) / 2]
    assert_allclose([found.lower_bound[0], found.values[0]], [[means] * 2] * 2, 1e-8)


@pytest.mark.parametrize("conditions", ["sealed", "periodic"])
def test_large_blocks_get_the_values_of_small_ones(monkeypatch, conditions):
    values = np.exp(noise(1, 6))[None].repeat(2, axis=0) * [[[1]], [[0]]]
    options = {"blocks": (2, 1, 2), "conditions": conditions, "axes": "xz"}
    small = upscale(space_of(values), **options)
    monkeypatch.setattr(SmallBoxes, "is_small", staticmethod(lambda counts: False))
    large = upscale(space_of(values), **options)
    assert_allclose([large.values, large.lower_bound], [small.values, small.lower_bound], 1e-8)


def test_a_deck_keeps_its_units_depth_layer_order_and_pore_volume(command):
    Path("fine.DATA").write_text(DECK)
    outputs = [f"--output=coarse.{suffix}" for suffix in ("GRDECL", "npz", "pvd", "png")]
    report = command.json("upscale", "--coefficient", "fine.DATA", "--blocks", "3x2x2", *outputs)
    top, below = [100, 8, 4], [(10 + 3 * 25) / 4, (8 + 3 * 4) / 4, 4 / (1 / 2 + 3 / 6)]
    expected = np.array([top, below])[:, None, None] * np.tile([[1], [1], [0]], (2, 1, 1))
    for name in ("coarse.GRDECL", "coarse.npz"):
        model = read_field(name)
        assert_allclose(model.read(), expected, 1e-9)
        for found, edges in zip(model.edges, ([0, 40, 80, 90], [0, 7, 14], [9e3, 9001, 9005])):  # noqa: B905
            assert_allclose(found, edges)
        again = command.json("upscale", "--coefficient", name, "--blocks", 1)
        assert again["lower_bound"] == pytest.approx(report["coarse_model"])
        assert np.ravel(again["block_porosity"]) == pytest.approx((0.3 + 0.2 + 0.15) / 5 * 8 / 9)
    assert read_field("coarse.GRDECL").length_unit == "FEET"
    assert_array_equal(read_field("coarse.GRDECL", field="ACTNUM").read(), expected.any(axis=-1))
    assert_allclose(read_field("coarse.GRDECL", field="PORO").read()[:, 0, 0], [0.3, 0.35 / 4])
    piece = meshio.read(next(Path("coarse").glob("*.vtu")))
    assert_allclose(piece.cell_data["kz"][0], expected[..., 2].ravel())
    assert_allclose(piece.points[piece.cells[0].data[1]].mean(axis=0), [60, 3.5, 0.5])


def test_a_section_keeps_its_thickness_and_its_axes(command):
    Path("fine.DATA").write_text(DECK)
    Path("case.toml").write_text('blocks = [2, 1, 3]\noutput = ["c.GRDECL", "c.npz"]')
    flags = ["--coefficient", "fine.DATA", "--window", "x=0:4,y=1"]
    status, out, _ = command("upscale", "case.toml", *flags)
    assert status == 0 and "fine model 37 (lower bound), coarse model 37 (" in out
    for model in map(read_field, ("c.GRDECL", "c.npz")):
        assert model.axes == (0, 2) and model.provenance.extents[1] == (7, 14)
        assert_allclose(model.read()[:, 0], [[100, 4], [10, 2], [25, 6]])
    assert_allclose(read_field("c.npz", field="porosity").read()[:, 0], [0.3, 0.2, 0.05])


@pytest.mark.parametrize("blocks", [(3, 2), (1, 1), (1, 3)])
def test_either_bound_is_exported(command, blocks):
    np.save("a.npy", values := np.exp(2 * noise(0, 12)))
    found = upscale(space_of(values), blocks=blocks)
    assert (found.values > 1.0001 * found.lower_bound).all()  # so that the files tell them apart
    write("lower.npz", found)
    flags = ["--blocks", "{}x{}".format(*blocks), "--export", "upper", "--output", "upper.GRDECL"]
    report = command.json("upscale", "--coefficient", "a.npy", *flags, "--reference")
    assert report["effective"] == pytest.approx(upscale(space_of(values)).values)
    for name, expected in (("lower.npz", found.lower_bound), ("upper.GRDECL", found.values)):
        model = read_field(name)
        assert_allclose(model.read().ravel(), expected[..., model.axes].ravel(), 1e-9)


def test_stored_and_varied_spaces_give_the_blocks_of_their_coefficient(tmp_path):
    values = np.exp(noise(2, 12))
    MultiscaleSpace(Box(3), values, degree=0).save(tmp_path / "space.h5")
    loaded, expected = (
        MultiscaleSpace.load(tmp_path / "space.h5"),
        upscale(space_of(values), blocks=5),
    )
    assert_allclose(upscale(loaded, blocks=5).values, expected.values, 1e-12)
    varied = upscale(loaded.vary(coefficient=3 * values, build=False), blocks=5, lower_only=True)
    assert_allclose(varied.lower_bound, 3 * expected.lower_bound, 1e-9)
    assert varied.values is None


def test_doubtful_porosities_are_told(tmp_path):
    with pytest.warns(LodWarning, match="per cent"):
        found = upscale(space_of(1, fine=4), blocks=2, porosity="30 * (x < 0.5)")
    with pytest.warns(LodWarning, match="2 of the blocks conduct but have no pore volume"):
        write(tmp_path / "dry.GRDECL", found)


def test_a_block_without_flow_keeps_its_pore_volume(tmp_path):
    pockets = np.hstack([np.ones((3, 3)), np.pad([[1.0]], 1), np.zeros((3, 3))])
    found = upscale(space_of(pockets, size=(3, 1)), blocks=(3, 1), porosity=0.9 * pockets)
    write(path := tmp_path / "k.GRDECL", found)
    for name, expected in {"PERMX": [1, 0, 0], "PORO": [0.9, 0.1, 0], "ACTNUM": [1, 1, 0]}.items():
        assert_allclose(read_field(path, field=name).read(), expected)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--blocks 9x2", "9 blocks do not fit the 8 cells along x"),
        ("--blocks 2x2x2", "blocks has 3 numbers"),
        ("--blocks 0", "--blocks cannot use"),
        ("--blocks 2 --output k.npy", "unknown format"),
        ("--output k.GRDECL", "Give --blocks"),
        ("--export upper", "Give --blocks"),
        ("--blocks 2 --export mean", "lower or upper"),
        ("--blocks 2 --export upper --lower-only", "no upper bound"),
        ("--blocks 2 --axis x --output k.npz", "all axes"),
        ("--blocks 2 --periodic x", "periodic"),
        ("--blocks 2 --reaction 1", "reaction"),
        ("--blocks 2 --porosity -1", "porosity is negative"),
        ("--blocks 2 --coefficient full.npy --output k.npz", "--export upper"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(command, flags, cause):
    np.save("full.npy", np.tile([[2.0, 1], [1, 2]], (8, 8, 1, 1)))
    assert cause in command.refusal("upscale", "--fine", 8, "--coefficient", 1, *flags.split())
    assert not list(Path().glob("k.*"))


def test_a_mesh_is_refused():
    mesh = Path(__file__).parents[1] / "files" / "samples" / "strip.msh"
    with pytest.raises(InputError, match="blocks need a box"):
        upscale(MultiscaleSpace(mesh, 1, 1, method="fine"), blocks=2)


@pytest.mark.parametrize("x_edges", [[0, 1, 2], [0, 2, 1, 3], [0, 1, 2, np.inf]])
def test_edges_that_do_not_fit_are_named_and_not_applied(tmp_path, x_edges):
    np.savez(tmp_path / "k.npz", kx=np.ones((2, 3)), x_edges=x_edges, y_edges=[0, 1, 2])
    field = read_field(tmp_path / "k.npz")
    assert field.edges is None and "x_edges, y_edges" in field.notices[-1]

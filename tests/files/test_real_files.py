"""Published files, which have their own licences and so are not part of the project."""

import os
from pathlib import Path

import numpy as np
import pytest

from lod_hpc.files import read_field
from lod_hpc.files.gmsh import read_gmsh

DATA = Path(os.environ.get("LOD_HPC_DATA", ""))
pytestmark = pytest.mark.skipif(
    not os.environ.get("LOD_HPC_DATA"), reason="LOD_HPC_DATA does not name the published files"
)

MODEL_1 = ((100, 20), 0.001, 998.9154, 162.897481)
SPE9 = ((24, 25, 15), 0.00307, 10053.7969, 108.0824)
FACTS = [
    ("spe10/layer01.npy", {}, (60, 220), 0.003033, 4647.5, 74.3347395),
    ("spe10/layer36.npy", {}, (60, 220), 0.002163, 8412.63, 47.5144038),
    ("spe10/layer85.npy", {}, (60, 220), 0.002272, 20000, 554.544676),
    ("spe10/tarbert_block.npz", {"field": "kx"}, (60, 220, 32), 7.13e-4, 20000, 349.281829),
    ("spe10/tarbert_block.npz", {"field": "kz"}, (60, 220, 32), 7.13e-8, 6000, 91.2948983),
    ("eclipse/PERM_SPE10MODEL1.INC", {"shape": "100x1x20"}, *MODEL_1),
    ("eclipse/SPE10_MODEL1.DATA", {}, *MODEL_1),
    ("eclipse/SPE10_MODEL1.DATA", {"field": "DZ"}, (100, 20), 2.5, 2.5, 2.5),
    ("eclipse/PERMVALUES.DATA", {"shape": "24x25x15", "field": "PERMX"}, *SPE9),
    ("eclipse/SPE9.DATA", {"field": "PERMY"}, *SPE9),
    ("eclipse/SPE9.DATA", {"field": "DZ"}, (24, 25, 15), 8, 100, 23.9333333),
    (
        "eclipse/TOPSVALUES.DATA",
        {"shape": "24x25", "field": "TOPS"},
        (24, 25),
        9000,
        10216.6562,
        9608.32808,
    ),
    ("eclipse/27cellsAniso.grdecl", {"field": "kx"}, (3, 3, 3), 0.0180616, 1.34452e9, 1.37689274e8),
    ("eclipse/27cellsAniso.grdecl", {"field": "kz"}, (3, 3, 3), 0.0475198, 495.915, 70.5442177),
    ("eclipse/EightCells.grdecl", {}, (2, 2, 2), 2, 25, 10.5),
    ("gslib/ti_strebelle.sgems", {}, (250, 250), 0, 1, 0.267424),
    ("gslib/concrete.gslib", {}, (292, 292), 1, 4, 2.06004879),
    ("images/berea_slice200.png", {}, (400, 400), 0, 255, 200.568656),
]


@pytest.mark.parametrize(("name", "options", "shape", "low", "high", "mean"), FACTS)
def test_published_figures(name, options, shape, low, high, mean):
    field = read_field(DATA / name, **options)
    values = field.read()
    assert field.shape == shape
    # The range of a float32 file is that of the published one only to single precision.
    assert (values.min(), values.max()) == pytest.approx((low, high), rel=1e-7)
    assert values.mean() == pytest.approx(mean, rel=1e-8)


def test_decks():
    assert read_field(DATA / "eclipse/SPE10_MODEL1.DATA").size == (2500, 50)
    field = read_field(DATA / "eclipse/SPE9.DATA")
    assert field.size == (7200, 7500, 359)
    expected = np.outer([49.29276, 162.25308, 438.45926], [1, 1, 0.01])
    assert field.read()[0, 0, :3] == pytest.approx(expected, rel=1e-15)


def test_axis_order():
    for name, sums in (("ti_strebelle.sgems", (28, 48)), ("concrete.gslib", (655, 639))):
        values = read_field(DATA / "gslib" / name).read()
        assert (values[0].sum(), values[:, 0].sum()) == sums
    pores = read_field(DATA / "images/berea_slice200.png").read() == 0
    assert (pores[-1].sum(), pores[:, 0].sum()) == (138, 81)
    layer = read_field(DATA / "spe10/tarbert_block.npz", window="z=0:1").read()
    assert layer == pytest.approx(np.load(DATA / "spe10/layer01.npy"), rel=1e-7)


def test_electrode():
    values = read_field(DATA / "images/electrode.tiff").read()
    assert values.shape == (256, 256, 256)
    assert values.mean() == pytest.approx(59.4744086, rel=1e-8)
    faces = values[0], values[:, -1], values[:, :, 0]
    assert [np.sum(face == 0) for face in faces] == [29474, 29459, 29557]


@pytest.mark.parametrize(
    ("name", "nodes", "cells", "sides", "area"),
    [
        ("step49_quad_holes", 835, 744, {"0": 156, "1": 12, "2": 8, "3": 8}, 42.8011630),
        ("stokes-control", 421, 746, {"1": 10, "2": 10, "3": 30, "4": 16, "5": 30}, 280.865828),
        ("unitsquare_unstructured_quadrilaterals", 689, 640, dict.fromkeys("1234", 24), 1),
    ],
)
def test_meshes(name, nodes, cells, sides, area):
    mesh = read_gmsh(DATA / "meshes" / f"{name}.msh")
    assert (len(mesh.vertices), len(mesh.cells)) == (nodes, cells)
    assert {tag: len(facets) for tag, facets in mesh.sides.items()} == sides
    x, y = mesh.vertices[mesh.cells].T
    assert np.sum(x * np.roll(y, -1, 0) - y * np.roll(x, -1, 0)) / 2 == pytest.approx(
        area, rel=1e-8
    )

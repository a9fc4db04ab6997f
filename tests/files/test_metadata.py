"""A file's metadata is applied, or a notice names it. The values are 1 + i + 10 j + 100 k."""

import bz2
import gzip
import itertools
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace
from lod_hpc.files import read_field

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = Path(__file__).parent / "samples"
MAP = [[1000, 1150], [2000, 2040]]


def ramp(*shape):
    return 1.0 + sum(10**axis * index for axis, index in enumerate(np.indices(shape[::-1])[::-1]))


def but(values, label, value):
    return np.where(values == label, value, values)


def bounds(field):
    return [[edges[0], edges[-1]] for edges in field.edges]


def unapplied(field):
    return " ".join(notice.rpartition(": ")[2] for notice in field.notices if "not appl" in notice)


PLANE, BLOCK, SCAN = ramp(6, 4), ramp(4, 3, 2), ramp(6, 4, 5)
TOP = np.stack([but(ramp(4, 3), 1, 0)] * 2)
CASES = [
    ("big_endian_lzw.tif", {}, SCAN, None),
    ("signed_byte_lzw.tif", {}, PLANE - 20, None),
    ("double_lzw.tif", {}, PLANE, None),
    ("imagej_signed.tif", {}, SCAN - 200, None),
    ("geotiff_cells.tif", {}, PLANE, MAP),
    ("geotiff_scaled.tif", {}, PLANE, None),
    ("geotiff_no_data.tif", {"floor": 0.5}, but(PLANE, 13, 0.5), None),
    ("geotiff_no_data.tif", {"phases": ":99=1,255=7"}, 1 + 6 * (PLANE == 13), None),
    ("geotiff_negative_mark.tif", {"floor": 0.5}, but(PLANE, 13, 0.5), None),
    ("nan_mark.asc", {"floor": 0.5}, but(PLANE, 13, 0.5), None),
    ("packed.nc", {}, PLANE, None),
    ("north_first.nc", {"field": "k"}, PLANE, MAP),
    ("unwritten.nc", {"floor": 0.5}, but(PLANE, 13, 0.5), None),
    ("x_first.h5", {}, SCAN, None),
    ("one_channel.h5", {}, SCAN, None),
    ("eastings.csv", {"field": "K", "shape": "6x4"}, PLANE, MAP),
    ("indexed.gslib", {"field": "Perm unit1 scale1", "shape": "4x3x2"}, BLOCK, None),
    ("numbered_columns.csv", {}, PLANE, None),
    ("section.csv", {"field": "K"}, PLANE, [[0, 60], [0, 8]]),
    ("hidden.vti", {}, but(BLOCK, 13, 0), None),
    ("hidden.vti", {"phases": ":200=3"}, 3 * (BLOCK != 13), None),
    ("downwards.vtr", {}, BLOCK, [[0, 40], [0, 60], [-10, 0]]),
    ("depths", {}, SCAN, None),
    (
        "rock_types.DATA",
        {"field": "FACIES", "phases": "1=100,2=1"},
        np.where(BLOCK < 100, 100, 1) * (BLOCK != 1),
        None,
    ),
    ("top_layer.DATA", {}, TOP, None),
    ("top_layer.DATA", {"field": "PORO"}, 0.2 * (TOP > 0), None),
    ("unset_inactive.DATA", {}, 5 * (BLOCK != 1), None),
    ("own_name.grdecl", {"shape": "4x3x2", "field": "PERMEABILITY"}, BLOCK, None),
]


@pytest.mark.parametrize(("name", "options", "values", "box"), CASES, ids=[c[0] for c in CASES])
def test_files_as_programs_save_them(name, options, values, box):
    field = read_field(SAMPLES / name, **options)
    assert_allclose(field.read(), values, rtol=1e-12, strict=False)
    assert field.shape == values.shape[::-1]
    assert box is None or bounds(field) == box
    assert not unapplied(field)
    assert not any("missing" in notice for notice in field.notices)


@pytest.mark.parametrize("name", ["geotiff_no_data.tif", "unwritten.nc", "nan_mark.asc"])
def test_cells_without_data_need_a_value(name):
    with pytest.raises(InputError, match=r"without data, at x=2, y=1.*--floor"):
        read_field(SAMPLES / name)
    assert_array_equal(read_field(SAMPLES / name, window="y=2:").read(), PLANE[2:])


def test_a_large_file_is_decoded_by_window(tmp_path, monkeypatch):
    monkeypatch.setattr("lod_hpc.files.metadata._DECODED_AT_ONCE", 0)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        # The calibrated value 13 of one cell is not the mark 13 of another.
        file["k"] = (2 * SCAN - 13).astype("i2")
        file["k"].attrs.update(scale_factor=0.5, add_offset=6.5, missing_value=[-11, 13 + 2])
    field = read_field(tmp_path / "a.h5")
    assert not field.is_in_memory
    assert_array_equal(field.read((slice(1, 3),) * 2 + (slice(0, 2),)), SCAN[:2, 1:3, 1:3])
    with pytest.raises(InputError, match="without data"):
        field.read()
    filled = read_field(tmp_path / "a.h5", floor=0.1).read()
    assert_array_equal(filled, np.where(np.isin(SCAN, (1, 14)), 0.1, SCAN))


def geotiff(path, values, tags, keys=(), **options):
    directory = [1, 1, 0, len(keys), *itertools.chain(*((k, 0, 1, v) for k, v in keys))]
    tags = [(code, "d", len(numbers), numbers) for code, numbers in tags.items()]
    tifffile.imwrite(
        path, values, extratags=[*tags, (34735, "H", len(directory), directory)], **options
    )
    return read_field(path)


def test_geotiff_in_its_other_forms(tmp_path):
    path, scale = tmp_path / "a.tif", {33550: (25, 10, 0)}
    south_first = {34264: (25, 0, 0, 1000, 0, 10, 0, 2000, *[0] * 7, 1)}
    for form in (
        (PLANE, south_first),
        (PLANE[::-1], scale | {33922: (2, 1, 0, 1050, 2030, 0)}),
        (PLANE[::-1], scale | {33922: (0, 0, 0, 1012.5, 2035, 0)}, [(1025, 2)]),
    ):
        field = geotiff(path, *form)
        assert (field.read().tolist(), bounds(field)) == (PLANE.tolist(), MAP)
    assert "degrees" in geotiff(path, PLANE, south_first, [(1024, 2)]).notices[0]
    assert unapplied(geotiff(path, PLANE, {33922: (0.0,) * 18})) == "ModelTiepointTag"


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"imagej": True, "metadata": {"cf": 2, "c0": 1}}, "calibration cf, c0"),
        ({"metadata": {"voxel_size": [1, 2]}}, "voxel_size"),
        ({"metadata": None, "description": "pixel 2.5 um"}, "ImageDescription 'pixel 2.5 um'"),
        ({"extratags": [(65001, "d", 1, 0.5)]}, "65001"),
        ({"ome": True}, ""),
    ],
)
def test_other_tiff_metadata_is_named(tmp_path, options, named):
    tifffile.imwrite(tmp_path / "a.tif", PLANE.astype("u2"), **options)
    assert unapplied(read_field(tmp_path / "a.tif")) == named


def test_png_chunks_and_files_beside_an_image_are_named(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"scAl", b"\x011\x002")
    chunks.add_text("Software", "any")
    chunks.add_text("Slope", "2")
    Image.fromarray(PLANE.astype("u1")).save(tmp_path / "a.png", pnginfo=chunks, dpi=(2540, 2540))
    (tmp_path / "a.pgw").write_text("25\n0\n0\n-10\n0\n0\n")
    assert unapplied(read_field(tmp_path / "a.png")) == "scAl, Slope 2540 dpi a.pgw"


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_hdf5_with_coordinates_in_any_order(tmp_path, order):
    centres = {
        "depth": 9 - 2.0 * np.arange(5),
        "y": 5 + 10.0 * np.arange(4),
        "x": np.arange(6) + 0.5,
    }
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["k"] = SCAN[::-1].transpose(order)[None]
        file["k"].dims[0].label = "time"
        for axis, name in enumerate(np.take(list(centres), order), start=1):
            file[name] = centres[name]
            file[name].make_scale()
            file["k"].dims[axis].attach_scale(file[name])
    field = read_field(tmp_path / "a.h5")
    assert (field.read().tolist(), bounds(field)) == (SCAN.tolist(), [[0, 6], [0, 40], [0, 10]])


def test_other_attributes_and_small_arrays_are_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["rock/k"], file["dx"] = SCAN, 2.5
        file["rock/k"].attrs.update(element_size_um=[1, 2, 3], long_name="k")
        file["rock/k"].dims[0].label = "time"
        file.attrs.update(gain=2, title="core")
    named = "dx element_size_um, gain, the order of the axes (time, , )"
    assert unapplied(read_field(tmp_path / "a.h5")) == named
    np.savez(tmp_path / "a.npz", k=PLANE, poro=PLANE, x=np.arange(6))
    scipy.io.savemat(tmp_path / "a.mat", {"k": PLANE, "x": 2.5})
    for name in ("a.npz", "a.mat"):
        assert unapplied(read_field(tmp_path / name, field="k")) == "x"


RAW = BLOCK.astype("<f4").tobytes()


def nrrd(lines, data=RAW, encoding="raw"):
    start = (
        f"NRRD0005\ntype: float\ndimension: 3\nsizes: 4 3 2\nendian: little\nencoding: {encoding}"
    )
    return "a.nrrd", f"{start}\n{lines}\n\n".encode() + data


def metaimage(lines, data=RAW):
    start = "NDims = 3\nDimSize = 4 3 2\nElementType = MET_FLOAT\nElementSpacing = 1 1 1"
    return "a.mha", f"{start}\n{lines}\nElementDataFile = LOCAL\n".encode() + data


def legacy_vtk(title, grid, values=BLOCK):
    cells = "CELL_DATA 24\nSCALARS k float\nLOOKUP_TABLE default\n" + " ".join(
        map(str, values.flat)
    )
    return "a.vtk", f"# vtk DataFile Version 3.0\n{title}\nASCII\nDATASET {grid}\n{cells}\n"


UNIT = [[0, 4], [0, 3], [0, 2]]
DIRECTIONS = 'space directions: (2,0,0) (0,2,0) (0,0,0.002)\nspace units: "um" "um" "mm"'
PLANES = "X_COORDINATES 5 float\n0 1 2 3 4\nY_COORDINATES 4 float\n0 1 2 3\nZ_COORDINATES 3 float"
IMAGE = (
    "<VTKFile type='ImageData'><ImageData WholeExtent='0 4 0 3 0 2' Origin='0 0 0' Spacing='1 1 1'>"
    "<FieldData><DataArray type='Float32' Name='gain' NumberOfTuples='1' format='ascii'>2"
    "</DataArray></FieldData><Piece Extent='0 4 0 3 0 2'><CellData><DataArray type='Float32' "
    f"Name='k' format='ascii'>{' '.join(map(str, BLOCK.flat))}</DataArray></CellData></Piece>"
    "</ImageData></VTKFile>"
)
VOLUMES = [
    (nrrd(DIRECTIONS), [[0, 8], [0, 6], [0, 4]], ""),
    (
        nrrd("axis mins: 0 0 0\naxis maxs: 3 2 1\ncenters: node node node"),
        np.subtract(UNIT, 0.5),
        "",
    ),
    (nrrd("axis mins: 100 100 100\nspacings: 1 1 1"), np.add(UNIT, 100), ""),
    (nrrd("spacings: 1 1 1\nType:=int\nUnits:=mm\nold max: 5"), UNIT, "oldmax Type, Units"),
    (nrrd("spacings: 1 1 1\nbyte skip: 5", gzip.compress(bytes(5) + RAW), "gzip"), UNIT, ""),
    (nrrd("spacings: 1 1 1\nbyte skip: -1", bz2.compress(bytes(5) + RAW), "bz2"), UNIT, ""),
    (
        metaimage(
            "ElementOrigin = 0.5 0.5 1.5\nElementDirection = 1 0 0 0 1 0 0 0 -1",
            RAW[48:] + RAW[:48],
        ),
        UNIT,
        "",
    ),
    (metaimage("Offset = .5 .5 .5\nElementToIntensityFunctionSlope = 2"), UNIT, "Slope"),
    (legacy_vtk("Dataset from micro-CT", "STRUCTURED_POINTS\nEXTENT 0 4 0 3 0 2"), UNIT, ""),
    (legacy_vtk("", f"RECTILINEAR_GRID\nDIMENSIONS 5 4 3\n{PLANES}\n2 1 0", BLOCK[::-1]), UNIT, ""),
    (("a.vti", IMAGE), UNIT, "gain"),
]


@pytest.mark.parametrize(("file", "box", "named"), VOLUMES, ids=range(len(VOLUMES)))
def test_volumes(read, file, box, named):
    field = read(*file)
    assert_array_equal(field.read(), BLOCK)
    assert_allclose(bounds(field), box)
    assert unapplied(field).endswith(named)
    assert bool(unapplied(field)) == bool(named)


def test_a_data_file_whose_name_starts_with_list(read, tmp_path):
    (tmp_path / "Listvenite.raw").write_bytes(RAW)
    header = metaimage("", b"")[1].replace(b"LOCAL", b"Listvenite.raw")
    assert_array_equal(read("a.mhd", header).read(), BLOCK)


def table(header):
    return header + "".join(f"\n{i},{j},{PLANE[j, i]}" for i in range(6) for j in range(4))


@pytest.mark.parametrize(
    "names", ["lon,lat", "x_m,y_m", "col,row", "Points:0,Points:1", "y,z", "x,depth", "pos_x,pos_y"]
)
def test_coordinates_by_other_names(read, names):
    field = read("a.csv", table(f"{names},K"), field="K", shape="6x4")
    assert_array_equal(field.read(), PLANE)
    assert any("degrees" in notice for notice in field.notices) == (names == "lon,lat")


def test_what_a_table_leaves_unapplied_is_named(read):
    assert unapplied(read("a.csv", table("a,b,K"), field="K", shape="6x4")) == "a, b"
    assert "ft and m" in read("a.csv", table("x [m],z [ft],K")).notices[0]
    assert (
        unapplied(read("a.csv", "# scale_factor: 0.1 and nodata=255\n1 2\n3 4"))
        == "scale_factor, nodata"
    )
    assert "may be a header" in read("a.csv", "0,1,2\n5,6,7\n8,9,9").notices[0]
    assert read("a.csv", "Core 7\n0;1;2\n5,5;6;7\n8;9;9").shape == (3, 2)
    esri = "ncols 2\nnrows 1\nzscale 10\ncellsize 5\n1 2"
    assert unapplied(read("a.asc", esri)) == "zscale"
    surface = "x,y,elevation,K\n0,0,7,1\n1,0,8,2\n0,1,9,3\n1,1,6,4"
    assert read("a.csv", surface, field="K").read().tolist() == [[1, 2], [3, 4]]


def test_a_raster_in_degrees_gets_a_notice(read, tmp_path):
    (tmp_path / "a.prj").write_text('GEOGCS["WGS 84"]')
    assert "degrees" in read("a.asc", "ncols 2\nnrows 1\ncellsize 5\n1 2").notices[0]


DECK = (
    "RUNSPEC\nDIMENS\n2 1 3 /\nFIELD\nGRID\nDX\n6*10 /\nDY\n6*10 /\nDZ\n2*2 2*0.01 2*2 /\n"
    "PORO\n6*0.2 /\nPERMX\n2*100 2*3 2*50 /\n"
)
THIN = "ACTNUM\n2*1 2*0 2*1 /\n"


@pytest.mark.parametrize(
    ("text", "middle"),
    [
        (f"{THIN}PINCH\n0.05 /", [0, 100]),
        (f"{THIN}PINCH\n0.05 2* ALL /", [0, 3]),
        (f"{THIN}PINCH\n0.005 /", [0, 0]),
        (f"{THIN}PINCHOUT", [0, 0]),
        ("MINPV\n1 /\nPINCHOUT", [0, 100]),
        ("MINPV\n1 /\nPINCH\n0.005 NOGAP /", [0, 0]),
        ("MINPV\n1 /", [0, 0]),
        ("ACTNUM\n2*1 4*0 /\nPINCH\n0.05 /", [0, 0]),
        ("EQUALS\nPORO 0 1 2 1 1 2 2 /\n/\nEDIT\nEQUALS\nPORV 9 1 2 1 1 2 2 /\n/", [3, 3]),
        ("MULTIREG\nPERMX 2 1 M /\n/", [6, 6]),
    ],
)
def test_kx_and_kz_of_a_thin_layer(read, text, middle):
    assert_array_equal(read("a.DATA", DECK + text).read()[1, 0], middle)


def test_a_property_of_a_deck(read):
    text = f"{DECK}{THIN}PINCH\n/\nMULTZ\n6*0.5 /\nNTG\n6*0.5 /"
    field = read("a.DATA", text, field="PORO")
    assert unapplied(field) == "MULTZ, NTG, PINCH"
    assert field.read()[:, 0].tolist() == [0.2, 0, 0.2]
    assert (field.length_unit, field.is_downward) == ("FEET", True)
    assert "GDORIENT" in read("a.DATA", f"{DECK}GDORIENT\nINC DEC INC DOWN LEFT /").notices[0]


def test_a_space_warns_with_the_notices_of_its_file():
    with pytest.warns(LodWarning, match="calibration is applied"):
        MultiscaleSpace(Box(1), SAMPLES / "geotiff_scaled.tif", method="fine")


def test_pinch_lets_a_thin_inactive_layer_conduct(command):
    result = command.json("upscale", "--coefficient", SAMPLES / "pinch.DATA", "--axis", "z")
    assert np.ravel(result["effective"]) == pytest.approx([50], rel=1e-9)

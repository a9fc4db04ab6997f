"""Formats whose header carries the grid, written by their own libraries where there is one."""

import gzip
import itertools
import struct
import zlib

import nrrd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData, vtkRectilinearGrid

from lod_hpc.errors import InputError
from lod_hpc.files import read_field

pytestmark = pytest.mark.filterwarnings("error")

VALUES = np.arange(1, 25, dtype=np.uint16).reshape(2, 3, 4)


def bounds(field):
    return [[edges[0], edges[-1]] for edges in field.edges]


@pytest.mark.parametrize("order", list(itertools.permutations("xyz")), ids="".join)
@pytest.mark.parametrize("signs", ["+++", "-+-", "+--"])
def test_geone_in_any_sorting(read, order, signs):
    counts = {"x": 4, "y": 3, "z": 2}
    runs = [range(counts[a])[:: int(sign + "1")] for a, sign in zip(order, signs, strict=True)]
    cells = [dict(zip(order, cell[::-1], strict=True)) for cell in itertools.product(*runs[::-1])]
    rows = "".join(f"0 {VALUES[cell['z'], cell['y'], cell['x']]}\n" for cell in cells)
    sorting = "".join(itertools.chain(*zip(signs, order, strict=True)))
    text = (
        f"#\n# # GRID\n# NX 4\n# ny 3\n# nzcell 2\n# SY 2\n# SORTING {sorting}\n#\ncode k\n{rows}"
    )
    field = read("a.txt", text, field="k")
    assert_array_equal(field.read(), VALUES)
    assert field.size == (4, 6, 2)


def test_esri_with_centres_oblong_cells_and_no_data(read):
    text = "NCOLS 2\nNROWS 2\nXLLCENTER 1\nYLLCENTER 2,5\nDX 2\nDY 5\nNODATA_VALUE -1\n-1 4 1\n2,5"
    with pytest.raises(InputError, match=r"line 8: -1 marks a cell without data.*--floor"):
        read("a.txt", text)
    field = read("a.txt", text, floor=0.5)
    assert (field.read().tolist(), bounds(field)) == ([[1, 2.5], [0.5, 4]], [[0, 4], [0, 10]])
    assert read("a.txt", text, window="y=0").read().tolist() == [1, 2.5]
    with pytest.raises(InputError, match="2x2 cells need 4"):
        read("a.asc", text + " 7")


def write_vtk(path, settings=(), on_points=False, grid=None, **arrays):
    if grid is None:
        grid = vtkImageData()
        grid.SetExtent(2, 6 - on_points, 0, 3 - on_points, 0, 2 - on_points)
        grid.SetSpacing(0.5, 2, 3)
    data = grid.GetPointData() if on_points else grid.GetCellData()
    for name, values in arrays.items():
        array = numpy_to_vtk(values.reshape(24, -1), deep=True)
        array.SetName(name)
        (data.AddArray if data.GetScalars() else data.SetScalars)(array)
    writer = {
        ".vtk": vtkIOLegacy.vtkDataSetWriter,
        ".vti": vtkIOXML.vtkXMLImageDataWriter,
        ".vtr": vtkIOXML.vtkXMLRectilinearGridWriter,
    }[path.suffix]()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    for setting in settings:
        getattr(writer, setting)()
    writer.Write()
    return path


@pytest.mark.parametrize("on_points", [False, True])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.vtk", []),
        ("a.vtk", ["SetFileTypeToBinary"]),
        ("a.vti", ["SetDataModeToAscii"]),
        ("a.vti", ["SetDataModeToBinary", "SetCompressorTypeToLZ4"]),
        ("a.vti", ["EncodeAppendedDataOff", "SetCompressorTypeToNone"]),
    ],
)
def test_vtk(tmp_path, capfd, name, settings, on_points):
    path = write_vtk(tmp_path / name, settings, on_points, k=VALUES.astype("u1"))
    field = read_field(path)
    assert_array_equal(field.read(), VALUES)
    assert_allclose(bounds(field), [[1, 3], [0, 6], [0, 6]] - on_points * np.c_[[0.25, 1, 1.5]])
    whole = path.read_bytes()
    path.write_bytes(whole[:-20] if name == "a.vtk" else whole[:-45])
    with pytest.raises(InputError, match="truncated"):
        read_field(path)
    assert capfd.readouterr() == ("", "")


def test_vtk_with_several_arrays_and_uneven_planes(tmp_path, read):
    path = write_vtk(tmp_path / "a.vtk", poro=VALUES / 100, k=VALUES[..., None] * [1.0, 2, 3])
    with pytest.raises(InputError, match="poro, k:0, k:1, k:2"):
        read_field(path)
    field = read("b.vtk.gz", gzip.compress(path.read_bytes()), field="k:0,k:1,k:2")
    assert_array_equal(field.read(), VALUES[..., None] * [1, 2, 3])
    grid, planes = vtkRectilinearGrid(), [[0.0, 1, 2, 4, 8], [0.0, 1, 2, 3], [5.0, 6, 9]]
    grid.SetDimensions(5, 4, 3)
    for axis, along in zip("XYZ", planes, strict=True):
        getattr(grid, f"Set{axis}Coordinates")(numpy_to_vtk(np.array(along), deep=True))
    field = read_field(write_vtk(tmp_path / "a.vtr", grid=grid, k=VALUES))
    assert [edges.tolist() for edges in field.edges] == planes
    with pytest.raises(InputError, match="UNSTRUCTURED_GRID"):
        read("a.txt", "# vtk DataFile Version 3.0\nmesh\nASCII\nDATASET UNSTRUCTURED_GRID\n")


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "ascii", "gzip", "bzip2"])
def test_nrrd(tmp_path, name, encoding):
    header = {
        "encoding": encoding,
        "space directions": np.diag([2, -1, 3]),
        "space origin": [1] * 3,
    }
    nrrd.write(str(tmp_path / name), VALUES.astype(">u2"), header, index_order="C")
    field = read_field(tmp_path / name)
    assert_array_equal(field.read(), VALUES[:, ::-1])
    assert bounds(field) == [[0, 8], [-1.5, 1.5], [-0.5, 5.5]]


@pytest.mark.parametrize(
    ("kinds", "field", "expected"),
    [
        (["vector", "domain", "domain"], "1", VALUES[..., 1]),
        (["space", "space", "time"], "t=1", VALUES[1]),
        (["domain"] * 4, "0", VALUES),
    ],
)
def test_an_axis_that_is_not_space_needs_a_choice(tmp_path, kinds, field, expected):
    values = VALUES if len(kinds) == 3 else np.stack([VALUES, 2 * VALUES])
    nrrd.write(str(tmp_path / "a.nrrd"), values, {"kinds": kinds}, index_order="C")
    with pytest.raises(InputError, match=r"not slices.*--field"):
        read_field(tmp_path / "a.nrrd")
    assert_array_equal(read_field(tmp_path / "a.nrrd", field=field).read(), expected)


def metaimage(lines, data, file="LOCAL"):
    start = "NDims = 3\nDimSize = 4 3 2\nElementType = MET_USHORT\nElementSpacing = 1 2 3\n"
    return f"{start}{lines}\nElementDataFile = {file}\n".encode() + data


@pytest.mark.parametrize(
    ("lines", "data"),
    [
        ("BinaryDataByteOrderMSB = True", VALUES.astype(">u2").tobytes()),
        ("CompressedData = True", zlib.compress(VALUES.tobytes())),
        ("BinaryData = False", " ".join(map(str, VALUES.ravel())).encode()),
        ("HeaderSize = -1", b"another header" + VALUES.tobytes()),
        ("TransformMatrix = 0.6 0.8 0 -0.8 0.6 0 0 0 1", VALUES.tobytes()),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_metaimage(read, tmp_path, lines, data):
    (tmp_path / "my values.raw").write_bytes(data)
    for field in (
        read("a.mha", metaimage(lines, data)),
        read("a.mhd", metaimage(lines, b"", "my values.raw")),
    ):
        assert_array_equal(field.read(), VALUES)
        assert_allclose(field.size, (4, 6, 6))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (metaimage("", VALUES.tobytes()[:-1]), "truncated"),
        (metaimage("", VALUES.astype("u4").tobytes()), "48 bytes more"),
        (metaimage("CompressedData = True", zlib.compress(VALUES.tobytes())[:-2]), "truncated"),
        (metaimage("ElementNumberOfChannels = 2", 2 * VALUES.tobytes()), "2 channels"),
        (metaimage("TransformMatrix = 1 0 0 0.5 1 0 0 0 1", VALUES.tobytes()), "skew"),
        (metaimage("", b"", "absent.raw"), r"absent\.raw"),
        (metaimage("", b"", "s%02d.raw 1 2 1"), "several files"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_metaimage_refusals(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read("a.mha", content)


def test_binary_sgems_with_several_properties(read):
    def text(word):
        return struct.pack(">I", len(word) + 1) + word + b"\0"

    grid = struct.pack(">i3I6fI", 100, 4, 3, 2, 0.1, 1, 1, 0.05, 0.5, 0.5, 2)
    values = np.stack([np.full(VALUES.shape, -9966699), VALUES]).astype(">f4")
    content = b"\xb2\x11\x17\x5d" + text(b"Cgrid") + text(b"g") + grid + text(b"a") + text(b"k")
    field = read("grid", content + values.tobytes(), field="k")
    assert_array_equal(field.read(), VALUES)
    assert_allclose(bounds(field), [[0, 0.4], [0, 3], [0, 2]], atol=1e-15)
    with pytest.raises(InputError, match="without data"):
        read("grid", content + values.tobytes(), field="a")
    with pytest.raises(InputError, match="Point_set"):
        read("points", content[:4] + text(b"Point_set"))

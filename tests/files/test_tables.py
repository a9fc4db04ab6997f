import codecs
import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lod_hpc.errors import InputError
from lod_hpc.files import read_field, read_text

pytestmark = pytest.mark.filterwarnings("error")

VALUES = [[1.5, 2, 1234.5], [0.004, 5, 6.25]]
CSV = "1.5,2,1234.5\n0.004,5,6.25\n"
COLUMNS = "3,10,1234.5\n1,20,0.004\n1,10,1.5\n3,20,6.25\n2,10,2\n2,20,5\n"
LIST = "1.5\n2\n1234.5\n0.004\n5\n6.25\n"
SQUARES = [[0, 0.5, 1, 1.5], [0, 0.5, 1]]


def german(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read_table(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_field(tmp_path / name, **options)

    return read_table


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV.replace(",", "\t"),
        CSV.replace(",", "   "),
        CSV.replace(",", " ,\t"),
        CSV.replace("\n", ",,\n,,,\n\n"),
        german(CSV),
        german(CSV).replace(";", "\t"),
        german(CSV).replace(";", " "),
        german(CSV).replace("1234", "1.234"),
        german(CSV).replace("1234", "1\xa0234"),
        "sep=;\nSchicht 1;;\n\nA;B;C\n" + german(CSV),
        "Layer 1, in mD\n" + CSV,
        "grid 3 x 2\n" + CSV.replace(",", " "),
        "# 3,2,1\n" + CSV + "# end\n",
        '"1.5","2","1,234.5"\n"4E-3","+5","6.25"',
        '"1,5",2,"1234,5"\n"0,004",5,"6,25"',
        ",1.5,2,1234.5\n,4d-3,5,6.25\n",
        ",0,1,2\n0,1.5,2,1234.5\n1,0.004,5,6.25\n",
    ],
)
def test_a_grid_starts_at_the_lowest_y(read, text):
    field = read(text)
    assert field.size is None
    assert_array_equal(field.read(), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,k\n" + COLUMNS,
        "x,y,z\n" + COLUMNS,
        COLUMNS,
        "Export 7\n\nX (m);Y (m);Wert\n" + german(COLUMNS),
        "x,y,k\nm,m,mD\n" + COLUMNS,
        "# x [m] y [m] k [mD]\n" + COLUMNS.replace(",", " "),
        "x,y,k,rock\n" + COLUMNS.replace("\n", ',"sand, fine"\n'),
        "k,y,x\n" + "\n".join(",".join(row.split(",")[::-1]) for row in COLUMNS.split()),
        ",x,y,k\n" + "\n".join(f"{i},{row}" for i, row in enumerate(COLUMNS.split())),
    ],
)
def test_coordinates_in_any_order_are_cell_centres(read, text):
    field = read(text)
    assert_array_equal(field.read(), VALUES)
    assert [edges.tolist() for edges in field.edges] == [[0.5, 1.5, 2.5, 3.5], [5, 15, 25]]


def test_three_coordinates_and_components(read):
    cells = np.random.default_rng(0).permutation(list(np.ndindex(2, 3, 4)))
    rows = [f"{(i + 0.5) / 4},{(j + 0.5) / 3:.3f},{k},{i + 10 * j},{k},1" for k, j, i in cells]
    text = "\n".join(["x,y,z,kx,kz,poro", *rows])
    k, j, i = np.indices((2, 3, 4))
    assert_array_equal(read(text).read(), np.stack([i + 10 * j, i + 10 * j, k], axis=-1))
    assert_allclose(read(text).size, (1, 1, 2), rtol=2e-3)
    assert_array_equal(read(text, field="KZ").read(), k)


def test_indices_give_no_lengths_and_uneven_centres_give_a_notice(read):
    assert read("i,j,k\n" + COLUMNS).size is None
    field = read("x,k\n0.5,1\n1.5,2\n4.5,3\n")
    assert field.edges[0].tolist() == [0, 1, 3, 6]
    assert "unevenly" in field.notices[0]


@pytest.mark.parametrize(
    "text", [LIST, "PERMX\n" + LIST, german(LIST), LIST.replace("\n", " ", 3), CSV]
)
def test_one_value_a_cell(read, text):
    assert_array_equal(read(text, shape="3x2").read(), VALUES)


def test_commas_that_could_be_either(read):
    assert read("1,5\n2,5\n", shape=2).read().tolist() == [1.5, 2.5]
    field = read("1,5\n2,5\n")
    assert field.read().tolist() == [[1, 5], [2, 5]]
    assert "--shape settles" in field.notices[0]


def test_the_layout_of_spe10(read):
    values = np.arange(1.0, 73).reshape(3, 2, 3, 4)
    text = "".join("".join(f" {v:9.4f}\t" for v in row) + "\n" for row in values.reshape(-1, 6))
    field = read(text, "spe_perm.dat", shape="4x3x2")
    assert_array_equal(field.read(), np.moveaxis(values, 0, -1))
    assert_array_equal(read(text, shape="4x3x2", field="kz", window="z=1:2").read(), values[2, 1])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("1,2,3\n\n4,,6\n", {}, "line 3: the cell in column 2 is empty"),
        (",2,3\n4,5,6\n", {}, "line 1: the cell in column 1 is empty"),
        ("1\t2\t3\n4\t5\t\n7\t8\t9\n", {}, "line 2: 2 values where 3"),
        ("1,two,3\n4,5,6\n", {}, "line 1: 'two'"),
        ("#N/A,2,3\n4,5,6\n", {}, "line 1: '#N/A'"),
        ("1,2,3\n4,nan,6\n", {}, "line 2: 'nan'"),
        ("1;2;3\n4;5 6;7\n", {}, "line 2: '5 6'"),
        ("1;2,5;3\n4;5.5;7\n", {}, "line 1: '2,5' has a comma"),
        ("1\t2,500\n4\t5\n", {}, "line 1: '2,500' may have"),
        (LIST, {"shape": "4x2"}, "line 6: the file ends after 6 values, but 4x2 cells need 8"),
        ("1 2 3\n4 5 6\n", {"shape": "2"}, "header kx ky kz"),
        ("x,y,k\n" + COLUMNS + "1,10,7\n", {}, r"line 8: the point \(1, 10\) .* line 4"),
        ("x,y,k\n" + COLUMNS.replace("2,10,2\n", ""), {}, r"no row for the point \(2, 10\)"),
        (COLUMNS.replace("2,10,2\n", ""), {}, "no row for the point"),
        ("x,y,k\n1,1,\n1,2,\n", {}, "line 2: 2 values where 3"),
        ("x,y,k\n1,1,1\n2,2,1\n3,3,1\n", {}, "do not fill a grid"),
        ("x,a,b\n1,1,1\n2,2,1\n", {}, "several arrays: a, b"),
        ("x,k,k\n1,1,1\n2,2,1\n", {}, "several arrays"),
        ("0,1\n\n1,1\n2,0\n", {"phases": "0=1,1=2"}, "line 4: the label 2 in cell x=0, y=2"),
        ("5\n1\nNA\n3\n", {}, "line 3: 'NA'"),
        ("only a title\n", {}, "no row of numbers"),
        ("", {}, "empty"),
    ],
)
def test_refusals_name_the_line_and_the_cause(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


@pytest.mark.parametrize(
    ("above", "text"),
    [
        ("north: 20\nsouth: 0\neast: 30\nwest: 0\nrows: 2\ncols: 3\n", CSV),
        ("# ncols 3\n# nrows 2\n", CSV),
        ("% nx = 3, ny = 2\n", LIST),
        ("# cell size: 0.5\n", CSV),
        ("# 3 2\n", LIST),
        ("# nx 3\n# ny 2\n# dx 0.5\nk\n", LIST),
        ("ncols 3\nnrows 2\n", CSV),
        ("Model, 3 x 2 cells\n", LIST),
        ("cells_along_x 3\ncells_along_y 2\nvalues\n", LIST),
    ],
)
def test_an_unknown_description_of_a_grid_is_no_title(read, above, text):
    with pytest.raises(InputError, match=r"seems to describe a grid.*--shape"):
        read(above + text)
    assert_array_equal(read(above + text, shape="3x2").read(), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "Depth,Phi,Perm\n" + CSV,
        "# Depth Phi Perm\n" + CSV.replace(",", " "),
        "# Depth,Phi,Perm\n" + CSV.replace(",", " "),
        "Core Depth  Phi  Perm\n----------  ---  ----\n" + CSV.replace(",", " "),
        "Well 7\nDepth;Phi;Perm\nm;-;mD\n" + german(CSV),
    ],
)
def test_named_columns_are_no_grid(read, text):
    with pytest.raises(InputError, match=r"Depth, Phi, Perm.*--field"):
        read(text)
    assert read(text, field="perm").read().tolist() == [1234.5, 6.25]


def test_the_row_numbers_of_r_are_no_values(read):
    text = '"V1" "V2"\n"1" 5 6\n"2" 7 8\n"3" 9 4\n'
    assert read(text).read().tolist() == [[5, 6], [7, 8], [9, 4]]


SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.encode("cp1252"),
    "dos": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "mac": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}
TEXTS = {
    "A.CSV": "Forêt\n" + CSV,
    "A.GRDECL.GZ": f"-- Forêt\nSPECGRID\n3 2 1 /\nPERMX\n{LIST}/\n",
    "A.SGEMS": "Forêt (3x2x1)\n1\nk\n" + LIST,
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("name", TEXTS)
def test_however_a_text_was_saved(read, tmp_path, name, how):
    assert_array_equal(read(SAVED[how](TEXTS[name]), name).read(), VALUES)
    assert read_text(tmp_path / name) == TEXTS[name]


@pytest.mark.parametrize("name", ["a.gslib", "a.out"])
@pytest.mark.parametrize(
    ("header", "edges"),
    [
        ("3 2 1\n1", SQUARES),
        ("My image\n\n3 2 1\n1", SQUARES),
        ("grid (3x2x1)\n1", SQUARES),
        ("3 2 1\n2.0 0.5 1.0\n10 20 0\n1", [[10, 12, 14, 16], [20, 20.5, 21]]),
        ("3 2 1 2.0 0.5 1.0\n1", [[0, 2, 4, 6], [0, 0.5, 1]]),
        ("3 2 1 2,0 0,5 1,0 10 20 0\n1", [[10, 12, 14, 16], [20, 20.5, 21]]),
        ("SGSIM Realizations\n1 3 2 1 11 20.25 0.5 2 0.5 1 1", [[10, 12, 14, 16], [20, 20.5, 21]]),
    ],
)
def test_gslib_headers(read, name, header, edges):
    field = read(f"{header}\nperm\n{LIST}", name)
    assert_array_equal(field.read(), VALUES)
    assert [along.tolist() for along in field.edges] == edges


def test_gslib_with_several_variables(read):
    text = "title\n2\nporosity\nlog perm\n" + "".join(f"0.2 {v}\n" for v in LIST.split())
    assert_array_equal(read(text, "a.gslib", shape=(3, 2), field="Log Perm").read(), VALUES)
    with pytest.raises(InputError, match=r"porosity, log perm.*--field"):
        read(text, "a.gslib", shape=(3, 2))
    points = "title\n3\nX\nY\nk\n" + COLUMNS.replace(",", " ")
    assert_array_equal(read(points, "a.gslib").read(), VALUES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("title\n1\nk\n" + LIST, "--shape"),
        ("4 2 1\n1\nk\n" + LIST, "line 9: the file ends after 6 values, but 4x2x1 cells need 8"),
        ("2 1 1\n2\nkx\nky\n1 2\n3\n", "line 6: 1 values where 2"),
        ("2 1 1\n1\nk\n1\n-9966699\n", "line 5: -9966699"),
        ("2 1 1 -1 1 1\n1\nk\n1\n2\n", "cell size -1"),
        ("99999 99999 99999\n1\nk\n1\n", "limit"),
        ("2 1 1\n2\nk\n1\n2\n", "no GSLIB header"),
    ],
)
def test_gslib_refusals(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, "a.gslib")

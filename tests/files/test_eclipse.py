import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import lod_hpc
from lod_hpc.errors import InputError
from lod_hpc.files import read_field

pytestmark = pytest.mark.filterwarnings("error")

GRID = "DIMENS\n3 2 2 /\n"
BASE = GRID + "PERMX\n1 2 3 4 5 6\n7 8 9 10 11 12 /\n"
VALUES = np.arange(1.0, 13).reshape(2, 2, 3)
LENGTHS = "DX\n12*1 /\nDY\n12*2 /\nDZ\n6*1 6*3 /\n"


@pytest.fixture
def read(tmp_path):
    def read_deck(text, name="MODEL.DATA", **options):
        (tmp_path / name).write_text(text)
        return read_field(tmp_path / name, **options)

    return read_deck


def corner_point(x, y, z, move=lambda nodes: nodes, throw=0):
    """The grid whose nodes [k, j, i, axis] are moved, and whose last I is dropped by `throw`."""
    nodes = move(np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], axis=-1).astype(float))
    pillars = np.moveaxis(nodes[[0, -1]], 0, 2)
    depths = nodes[..., 2].repeat(2, 0).repeat(2, 1).repeat(2, 2)[1:-1, 1:-1, 1:-1]
    depths[..., -2:] += throw
    coord, zcorn = (" ".join(map(str, np.ravel(a))) for a in (pillars, depths))
    return (
        BASE.replace("DIMENS\n3 2 2", "SPECGRID\n3 2 2 1 F")
        + f"COORD\n{coord} /\nZCORN\n{zcorn} /\n"
    )


@pytest.mark.parametrize("name", ["a.DATA", "a.inc", "a.GRDECL", "a.txt", "a"])
def test_i_runs_fastest_under_any_name(read, name):
    field = read(BASE, name)
    assert (field.shape, field.size, field.value_shape) == ((3, 2, 2), None, ())
    assert_array_equal(field.read(), VALUES)


def test_syntax(read):
    text = (
        "-- a / in a comment\ndimens 4 2 1/ ignored words\nPermX -- mD\n"
        "2*1.5D+1 3d-1--touching/\n\n\t+.5, 3*2.\n7/\n/\nEND\nanything"
    )
    assert read(text).read().ravel().tolist() == [15, 15, 0.3, 0.5, 2, 2, 2, 7]


def test_other_sections_are_passed_over(read):
    text = (
        "RUNSPEC\nTITLE\nGRID of FAULTS\nNEWTHING\n 1 2 /\n" + GRID + "FIELD\nGRID\n"
        "RPTGRID\nDX\nPERMX /\nSKIP\nMULTFLT\nENDSKIP\n" + BASE.removeprefix(GRID) + "PROPS\n"
        "SWOF\n0 0 1 0 /\nSCHEDULE\nINCLUDE\n'wells.inc' /\n"
    )
    field = read(text)
    assert_array_equal(field.read(), VALUES)
    assert "wells.inc, included in SCHEDULE, is missing" in field.notices[0]


def test_box_and_operations(read):
    edits = """
        COPY
          'PERMX' 'PERMY' /
          PERMX PERMZ /
        /
        BOX
          1 2 1 1 2 2 /
        PERMX
          100 1* /
        MULTIPLY
          PERMZ 0.5 /
          PERMY 10 3 3 1 2 1 1 /
          PERMY 2 6* /
        /
        ENDBOX
        EQUALS
          permz 7 1 1 2* 1 1 /
        /
        ADD
          PERMX 1 /
        /
        MAXVALUE
          PERMX 50 /
        /
        MINVALUE
          PERMX 3 /
        /"""
    kx, ky, kz = VALUES + 1, VALUES.copy(), VALUES.copy()
    kx[1, 0, 0], kx[0, 0, 0] = 50, 3
    ky[0, :, 2] *= 20
    kz[1, 0, :2] /= 2
    kz[0, :, 0] = 7
    assert_array_equal(read(BASE + edits).read(), np.stack([kx, ky, kz], axis=-1))


def test_includes_start_at_the_root_deck(read, tmp_path):
    (tmp_path / "Rock").mkdir()
    (tmp_path / "Rock/outer.inc").write_text("INCLUDE\n '$R\\INNER--1.INC' /\nENDINC\nFAULTS\n")
    (tmp_path / "Rock/inner--1.inc.gz").write_bytes(gzip.compress(BASE.encode()))
    text = "PATHS\n'R' 'rock' /\n/\nINCLUDE\n./Rock/outer.inc/\nMULTIPLY\nPERMX 2 /\n/"
    assert_array_equal(read(text).read(), 2 * VALUES)


def test_include_cycles_and_avalanches_are_refused(read, tmp_path):
    (tmp_path / "a.inc").write_text("INCLUDE\n'./MODEL.DATA' /")
    with pytest.raises(InputError, match=r"a\.inc, line 1: INCLUDE .* cycle"):
        read("INCLUDE\na.inc /")
    for level in range(20):
        (tmp_path / f"{level}.inc").write_text(f"INCLUDE\n{level + 1}.inc /\n" * 10 * (level < 19))
    with pytest.raises(InputError, match="limit"):
        read("INCLUDE\n0.inc /")


def test_an_include_file_alone_needs_a_shape(read):
    text = BASE.removeprefix(GRID)
    assert_array_equal(read(text, shape="3x2x2").read(), VALUES)
    assert read(text, shape="6x2").shape == (6, 2)
    with pytest.raises(InputError, match="--shape"):
        read(text)
    with pytest.raises(InputError, match="contradicts"):
        read(BASE, shape="2x3x2")


@pytest.mark.parametrize(
    "lengths",
    [
        "DX\n1 2 4 1 2 4 /\nEQUALS\nDY 2 /\nDZ 1 /\nDZ 3 4* 2 2 /\n/\n",
        "DXV\n1 2 4 /\nDYV\n2*2 /\nDZV\n1 3 /\n",
    ],
)
def test_lengths(read, lengths):
    field = read(BASE + lengths + "TOPS\n6*1000 /\n")
    assert [edges.tolist() for edges in field.edges] == [[0, 1, 3, 7], [0, 2, 4], [0, 1, 4]]
    assert not any("TOPS" in notice for notice in field.notices)
    assert read(BASE + lengths, window="x=1:3,y=1").size == (6, 4)


def test_a_dip_is_ignored_with_a_notice(read):
    field = read(BASE + LENGTHS + "TOPS\n0 1 2 0 1 2 /\n")
    assert field.size == (3, 4, 4)
    assert "dip in TOPS" in field.notices[0]


def test_a_rectilinear_corner_point_grid(read):
    field = read(corner_point([0, 0.333333, 0.666667, 1], [5, 6, 9], [100, 101, 103]))
    assert_allclose(np.diff(field.edges[0]), 1 / 3, rtol=1e-15)
    assert [edges.tolist() for edges in field.edges[1:]] == [[5, 6, 9], [100, 101, 103]]
    assert_array_equal(field.read(), VALUES)


def test_falling_and_turned_corner_point_grids(read):
    field = read(corner_point([0, 1, 2, 3], [9, 6, 5], [0, 1, 2]))
    assert field.edges[1].tolist() == [5, 6, 9]
    assert_array_equal(field.read(), VALUES[:, ::-1])
    turn = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])
    field = read(corner_point([0, 1, 2, 4], [9, 6, 5], [0, 1, 2], lambda pillars: pillars @ turn))
    assert_allclose(np.concatenate(field.edges[:2]), [0, 1, 2, 4, 0, 3, 4], atol=1e-12)
    assert_array_equal(field.read(), VALUES)


def test_other_corner_point_grids_are_refused(read):
    axes = [0, 1, 2, 3], [0, 1, 2], [0, 1, 2]
    with pytest.raises(InputError, match=r"COORD.*not rectilinear"):
        read(corner_point(*axes, lambda pillars: pillars + 0.1 * pillars[..., 2:]))
    with pytest.raises(InputError, match="ZCORN has a fault"):
        read(corner_point(*axes).removesuffix("2.0 /\n") + "2.5 /\n")


@pytest.mark.parametrize("seed", range(5))
def test_a_grid_that_is_tilted_as_a_whole_keeps_its_lengths(read, seed):
    turn = Rotation.from_rotvec(np.random.default_rng(seed).uniform(-0.4, 0.4, 3))
    axes = [0, 100, 200, 400], [0, 50, 150], [0, 4, 10]
    field = read(corner_point(*axes, lambda nodes: (nodes @ turn.as_matrix() + 2000).round(3)))
    for edges, expected in zip(field.edges, axes, strict=True):
        assert_allclose(edges - edges[0], expected, atol=1e-2)
    assert_array_equal(field.read(), VALUES)
    assert "laid flat" in field.notices[0]


def test_folds_are_laid_flat_but_faults_and_pinches_are_refused(read):
    def fold(nodes):
        return nodes + [0, 0, 1] * np.sin(nodes[..., :1] + nodes[..., 1:2])

    axes = [0, 1, 2, 4], [0, 1, 2], [0, 1, 3]
    assert_allclose(read(corner_point(*axes, fold)).size, (4, 2, 3))
    with pytest.raises(InputError, match="ZCORN has a fault,"):
        read(corner_point(*axes, fold, throw=0.2))
    with pytest.raises(InputError, match="pinched"):
        read(corner_point(*axes, lambda nodes: nodes * np.where([0, 0, 1], nodes[..., :1], 1)))
    field = read(BASE + LENGTHS + "DEPTHZ\n11*5 6 /\n")
    assert field.size == (3, 4, 4)
    assert "dip in DEPTHZ" in field.notices[0]


@pytest.mark.parametrize(
    "banner", ["====", " == grid == /", " *****", " section", "\n=====", "---"]
)
def test_banners(read, banner):
    text = f"RUNSPEC{banner}\n{GRID}GRID{banner}\n{BASE.removeprefix(GRID)}PROPS{banner}\nSWOF\n0 /"
    assert_array_equal(read(text).read(), VALUES)


@pytest.mark.parametrize(
    ("edit", "first", "second"),
    [
        ("EQUALREG\nPERMX 7 2 M /", VALUES[0], 7),
        ("MULTIREG\nPERMX 3 2 F /", 3 * VALUES[0], VALUES[1]),
        ("MULTIREG\nPERMX 3 2 /", 3 * VALUES[0], VALUES[1]),
        ("GRIDOPTS\nNO 2 /\nMULTIREG\nPERMX 3 2 /", VALUES[0], 3 * VALUES[1]),
        ("ADDREG\n'PERMX' 1 5 'O' /\nPERMX 1 1 M /", VALUES[0] + 2, VALUES[1] + 1),
        ("COPYREG\nPORO PERMX 1 M /", 0.5, VALUES[1]),
        ("OPERATER\nPERMX 1 SLOG PORO 1 2 MULTNUM /", 100, VALUES[1]),
        ("OPERATE\nPERMX 4* 2 2 POLY PORO 8 2 /", VALUES[0], VALUES[1] + 2),
    ],
)
def test_edits_by_region_and_by_formula(read, edit, first, second):
    regions = "MULTNUM\n6*1 6*2 /\nFLUXNUM\n6*2 6*1 /\nOPERNUM\n12*5 /\nPORO\n12*.5 /\n"
    values = read(BASE + regions + edit + "\n/").read()
    assert_array_equal(values[0], first)
    assert_array_equal(values[1], second)


@pytest.mark.parametrize(
    ("start", "unit", "factor"),
    [
        ("FIELD", "METRES", 1 / 0.3048),
        ("RUNSPEC", "'CM  '", 0.01),
        ("LAB", "CM", 1),
        ("", "FEET", 1),
    ],
)
def test_lengths_are_in_the_units_of_the_deck(read, start, unit, factor):
    field = read(f"{start}\n{BASE}{LENGTHS}GRIDUNIT\n{unit} /")
    assert_allclose(field.size, factor * np.array([3, 4, 4]))


def test_a_local_grid_is_passed_over_unless_it_has_properties(read):
    local = "CARFIN\n'L' 1 1 1 1 1 1 3 3 1 /\nNXFIN\n3 /\n{}ENDFIN\n"
    assert_array_equal(read(BASE + local.format("")).read(), VALUES)
    with pytest.raises(InputError, match="CARFIN gives a local grid its own PERMX"):
        read(BASE + local.format("PERMX\n9*1 /\n"))


def test_no_pattern_has_a_possessive_group(read):
    """Python 3.11.0 to 3.11.4 match those wrongly, as in the text below."""
    sources = [path.read_text() for path in Path(lod_hpc.__file__).parent.glob("files/**/*.py")]
    assert not [found for text in sources for found in re.findall(r"\)[*+?]\+|\(\?>", text)]
    read("PERMX-- mD\n1 2 3 4/", "k.inc", shape=4)
    assert read("DIMENS\n2 2 1-- cells\n/\nINCLUDE\nk.inc/\n").read().tolist() == [[1, 2], [3, 4]]


def test_net_to_gross_scales_the_horizontal_permeability(read):
    text = BASE + "NTG\n12*0.5 /\n"
    assert_array_equal(read(text).read(), VALUES[..., None] * [0.5, 0.5, 1])
    assert_array_equal(read(text, field="permx").read(), VALUES)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("ACTNUM\n1 0 10*1 /\n", "ACTNUM"),
        (LENGTHS + "PORO\n.3 .01 10*.3 /\nMINPV\n.1 /\n", "MINPV"),
        (LENGTHS + "PORO\n12*.3 /\nMINPVV\n.5 .7 10*.5 /\n", "MINPVV"),
        ("PORO\n.3 0 10*.3 /\n", "PORO"),
        ("NTG\n1 0 10*1 /\n", "NTG"),
        ("EDIT\nEQUALS\nPORV 0 2 2 1 1 1 1 /\n/", "PORV"),
        ("EDIT\nMULTIPLY\nPORV 0 2 2 1 1 1 1 /\n/", "MULTPV"),
    ],
)
def test_inactive_cells_have_no_permeability(read, text, name):
    field = read(BASE + text)
    assert_array_equal(field.read(), np.where(VALUES == 2, 0, VALUES))
    assert re.search(rf"{name} makes 1 of 12 .*\(2, 1, 1\)", field.notices[-1])
    assert_array_equal(read(BASE + text, floor=0.1).read(), np.where(VALUES == 2, 0.1, VALUES))


def test_neutral_keywords_and_other_properties(read):
    text = BASE + "MULTZ\n12*1 /\nACTNUM\n12*1 /\nFACIES\n6*1 6*2 /\n"
    assert_array_equal(read(text).read(), VALUES)
    assert read(text, field="facies", phases={1: 5, 2: 6}).read()[:, 0, 0].tolist() == [5, 6]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("MULTZ\n11*1 0 /", "line 6: MULTZ"),
        ("MULTIPLY\n'MULTX-' 0.1 /\n/", "line 7: MULTX-"),
        ("FAULTS\n'F' 1 1 1 2 1 2 X /\n/", "line 6: FAULTS"),
        ("EDIT\nMULTIPLY\nTRANX 2 /\n/", "line 8: TRANX"),
        ("SCHEDULE\nMULTFLT\n'F' 0 /\n/", "line 7: MULTFLT"),
        ("SCHEDULE\nMULTX\n12*2 /", "line 7: MULTX in the SCHEDULE"),
        ("RUNSPEC\nDUALPORO", "DUALPORO"),
        ("PERMXY\n12*1 /", "PERMXY"),
        ("MULTIREG\nPERMX 2 1 /\n/", "MULTIREG"),
        ("SPECGRID\n3 2 2 1 T /", "radial"),
        ("SPECGRID\n3 2 1 /", "agree"),
        ("NOVELTY\n1 2 /", "NOVELTY is unknown"),
        ("PERMYY\n12*1 /", "PERMYY is unknown"),
        ("EQUALS\nPREMY 1 /\n/", "unknown array PREMY"),
        ("COPY\nPERMY PERMZ /\n/", "PERMY before it has values"),
        ("COPY\nPERMX PERMY /\nPERMZ\n12*1 /", "COPY is not closed"),
        ("EQUALS\nPERMY 1 1 1 1 2 1 2 /\n/", r"PERMY leaves 8 of 12 cells.*\(2, 1, 1\)"),
        ("BOX\n1 4 1 2 1 2 /", "outside the grid"),
        ("BOX\n1 1 1 1 1 1 /\nEQUALS\nPERMX 1 2 2 /\n/", "all six"),
        ("PERMY\n11*1 /", "line 6: PERMY has 11 values, too few for the 12"),
        ("PERMY\n99999999999999*1 /", "line 6: PERMY has 99999999999999 values"),
        ("PERMY\n6*1\n5*1 1.2.3 /", "line 8: '1.2.3'"),
        ("PERMY\n6*1\n2*3*1 /", r"line 8: a \*"),
        ("PERMY\n12 *1 /", r"line 7: a \*"),
        ("PERMY\n1.5*1 /", r"line 7: a \*"),
        ("PERMY\n12*1\nPERMZ\n12*1 /", "line 6: PERMY is not closed"),
        ("PERMY\n12*1", "PERMY is not closed"),
        ("PERMY\n12*1 / PERMZ 12*2 /", "line 7: PERMZ follows a /"),
        ("7 /", "line 6: a keyword is expected"),
        ("INCLUDE\n'absent.inc' /", r"line 6: INCLUDE.*absent\.inc: no such file"),
        ("DX\n12*1 /", "no DY"),
        (LENGTHS + "DX\n6*1 6*2 /", "DX varies .* not rectilinear"),
        (LENGTHS + "DZ\n12*0 /", "DZ is not positive"),
    ],
)
def test_refusals_name_the_line_and_the_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(BASE + text)


def test_a_deck_without_permeability_is_refused(read):
    with pytest.raises(InputError, match="no PERMX"):
        read(GRID + LENGTHS + "PORO\n12*0.2 /")

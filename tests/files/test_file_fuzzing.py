"""Whatever is done to a file, it is read or refused: no other exception, and no warning."""

import contextlib
import os
import random

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from lod_hpc.errors import InputError
from lod_hpc.files import read_field
from lod_hpc.files.gmsh import read_gmsh

pytestmark = pytest.mark.filterwarnings("error")

ROUNDS = int(os.environ.get("LOD_HPC_FUZZ_ROUNDS", "300"))
SEEDS = {
    "blocks.data": (
        "RUNSPEC\nDIMENS\n2 1 2 /\nGRID\nDX\n4*1 /\nDYV\n2 /\nDZ\n2*1 2*3 /\nTOPS\n0 1 /\n"
        "PERMX -- mD\n1 2*2.5 4D0 /\nCOPY\n'PERMX' PERMZ /\n/\nBOX\n1 1 1 1 1 2 /\nNTG\n2*.5 /\n"
        "MULTIPLY\nPERMZ 0.1 1 2 2* 1 1 /\n/\nENDBOX\nPORO\n4*.2 /\nMINPV\n.01 /\nPROPS\n"
    ),
    "corners.grdecl": (
        "SPECGRID\n1 1 1 1 F /\nCOORD\n0 0 0 0 0 1 1 0 0 1 0 1\n0 1 0 0 1 1 1 1 0 1 1 1 /\n"
        "ZCORN\n4*0 4*1 /\nACTNUM\n1 /\nPERMX\n5 /\n"
    ),
    "grid.csv": 'Title\n1,5;2;"3"\n4;5e1;6;\n',
    "list.txt": "# k\n1.5 2 3\n4\t5 6\n",
    "points.csv": "x,y,k,rock\n0,0,1,a\n1,0,2,b\n0,1,3,c\n1,1,4,d\n",
    "image.gslib": "2 2 1 1.0 1.0 1.0 0 0 0\n2\nkx\nky\n1 2\n3 4\n5 6\n7 8\n",
    "raster.asc": (
        "ncols 2\nnrows 2\nxllcenter 1\nyllcorner 0\ncellsize 2\nNODATA_value 9\n1 2\n3 4\n"
    ),
    "geone.txt": "# NX 2\n# NY 2\n# SX 0.5\n# OY 1\n# SORTING -Y+X\nk\n1\n2\n3\n4\n",
    "text.nrrd": (
        "NRRD0004\ntype: float\ndimension: 2\nsizes: 2 2\nspace directions: (1,0) (0,2)\n"
        "space origin: (1,1)\nencoding: ascii\n\n1 2\n3 4\n"
    ),
    "bytes.mha": (
        "NDims = 2\nDimSize = 2 2\nElementSpacing = 1 2\nOffset = 0 1\n"
        "TransformMatrix = 1 0 0 1\nElementType = MET_UCHAR\nElementDataFile = LOCAL\nabcd"
    ),
    "old.msh": (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
        "$Elements\n2\n1 1 2 1 1 1 2\n2 2 2 2 1 1 2 3\n$EndElements\n"
    ),
    "new.msh": (
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities\n0 1 0 0\n1 0 0 0 1 0 0 1 4 0\n"
        "$EndEntities\n$Nodes\n1 2 1 2\n1 1 0 2\n1 2\n0 0 0 1 0 0\n$EndNodes\n"
        "$Elements\n1 1 1 1\n1 1 1 1\n1 1 2\n$EndElements\n"
    ),
}
PIECES = [
    *"0123*/,;.-#'\"\t\n\x0c\x1f\x85 exé٣",
    *[
        "--",
        "1*",
        "1e308",
        "1e-320",
        "1e999",
        "9" * 12,
        "9" * 30,
        "nan",
        "-1",
        "\nINCLUDE\n",
        "\nx,y\n",
    ],
]


def mutated(text, generator):
    for _ in range(generator.randint(1, 3)):
        start = generator.randrange(len(text) + 1)
        piece = generator.choice(
            [*PIECES, "", "", "", text[generator.randrange(len(text) + 1) :][:20]]
        )
        text = text[:start] + piece + text[start + generator.choice([0, 0, 1, 1, 1, 5, 30]) :]
    return text


def read(path, **options):
    if path.suffix == ".msh":
        mesh = read_gmsh(path)
        assert np.isfinite(mesh.vertices[mesh.cells]).all()
        return
    field = read_field(path, **options)
    assert field.read().shape == field.shape[::-1] + field.value_shape
    for edges, count in zip(field.edges or (), field.shape, strict=False):
        assert len(edges) == count + 1
        assert np.isfinite(edges).all()
        assert (np.diff(edges) > 0).all()


@pytest.mark.parametrize("name", SEEDS)
def test_mutated_text_is_read_or_refused(tmp_path, name):
    path, generator = tmp_path / name, random.Random(name)
    path.write_text(SEEDS[name])
    read(path)
    for _ in range(ROUNDS):
        path.write_bytes(mutated(SEEDS[name], generator).encode())
        options = generator.choice([{}, {}, {"shape": "2x2"}, {"shape": "2", "floor": 1}])
        with contextlib.suppress(InputError):
            read(path, **options)


quickly = settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
# Firedrake's compiled kernels make the process flush subnormal numbers to zero.
NUMBERS = st.floats(-1e30, 1e30, allow_subnormal=False)


@quickly
@given(st.lists(st.tuples(st.integers(1, 4), NUMBERS, st.sampled_from(" \n\t")), min_size=1))
def test_repeat_counts_expand_exactly(tmp_path, runs):
    words = [f"{count}*" * (count > 1) + f"{value!r}{gap}" for count, value, gap in runs]
    expected = [value for count, value, _ in runs for _ in range(count)]
    (tmp_path / "a.inc").write_text("PERMX\n" + "".join(words).replace("e", "D").rstrip() + "/")
    assert_array_equal(read_field(tmp_path / "a.inc", shape=len(expected)).read(), expected)


@quickly
@given(
    st.lists(st.lists(NUMBERS, min_size=5, max_size=5), min_size=2, max_size=4),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", ".")]),
)
def test_grids_come_back_exactly(tmp_path, rows, marks):
    lines = [marks[0].join(repr(value).replace(".", marks[1]) for value in row) for row in rows]
    (tmp_path / "a.txt").write_text("\n".join(lines))
    assert_array_equal(read_field(tmp_path / "a.txt").read(), rows)

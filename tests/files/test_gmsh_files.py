import struct

import meshio
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.files.gmsh import read_gmsh
from lod_hpc.geometry.mesh_data import MeshData
from lod_hpc.geometry.unstructured import UnstructuredMesh

pytestmark = pytest.mark.filterwarnings("error")

NAMES = '$PhysicalNames\n3\n1 0 "sea floor"\n1 5 "all"\n2 5 "sand"\n$EndPhysicalNames\n'
# Node 99 is unused. Curve 1 is in two groups, and curve 2 in none.
NEW = f"""$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{NAMES}$Entities
0 2 1 0
1 0 0 0 2 0 0 2 0 -5 0
2 2 0 0 2 1 0 0 0
3 0 0 0 2 1 0 1 5 2 1 2
$EndEntities
$Nodes
2 5 10 99
1 1 1 2
20 10
2 0 0 1
0 0 0 0
2 3 0 3
99 30 40
7 7 7 2 1 0 0 1 0
$EndNodes
$Elements
3 4 1 4
1 1 1 1
1 10 20
1 2 1 1
2 20 30
2 3 2 2
3 10 20 30
4 10 30 40
$EndElements
"""
CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]


def old(*elements):
    nodes = "".join(f"{i + 1} {x} {y} {z}\n" for i, (x, y, z) in enumerate(CUBE))
    rows = "".join(f"{i + 1} {element}\n" for i, element in enumerate(elements))
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n8\n{nodes}$EndNodes\n"
        f"$Elements\n{len(elements)}\n{rows}$EndElements\n"
    )


@pytest.fixture
def read(tmp_path):
    def read_mesh(text, encoding="utf-8"):
        (tmp_path / "a.msh").write_bytes(text.encode(encoding))
        return read_gmsh(tmp_path / "a.msh")

    return read_mesh


def sides_of(mesh):
    return {tag: facets.tolist() for tag, facets in mesh.sides.items()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_groups_names_and_sparse_node_tags(read, encoding):
    mesh = read(NEW.replace("\n", "\r\n"), encoding)
    assert mesh.vertices.tolist() == [[0, 0], [2, 0], [2, 1], [0, 1]]
    assert (mesh.cell_type, mesh.cells.tolist()) == ("triangle", [[0, 1, 2], [0, 2, 3]])
    assert (mesh.regions.tolist(), mesh.region_names) == ([5, 5], {"sand": 5})
    assert sides_of(mesh) == {"0": [[0, 1]], "5": [[0, 1]]}
    assert mesh.side_names == {"sea floor": "0", "all": "5"}


def test_elementary_tags_stand_in_for_physical_ones(read):
    mesh = read(old("1 2 0 4 1 2", "3 2 0 6 1 2 3 4"))
    assert (mesh.regions.tolist(), sides_of(mesh)) == ([6], {"4": [[0, 1]]})


def test_a_cell_in_two_groups_is_one_cell(read):
    mesh = read(old("1 2 0 4 1 2", "3 2 8 6 1 2 3 4", "3 2 9 6 1 2 3 4"))
    assert (mesh.regions.tolist(), sides_of(mesh)) == ([8], {"0": [[0, 1]]})
    assert mesh.further_regions.tolist() == [[0, 9]]


@pytest.mark.parametrize("version", ["4.10", "4.100000", "4.1e0"])
def test_the_version_is_a_number(read, version):
    assert len(read(NEW.replace("4.1", version)).cells) == 2


def test_parametric_nodes_in_binary(tmp_path):
    nodes = [(1, 0, 0, 0, 0, 1), (2, 2, 0, 0, 1, 1, 0.5), (3, 0, 1, 0, 2, 1, 0.5, 0.5)]
    records = b"".join(struct.pack("<i3d2i" + "d" * node[4], *node) for node in nodes)
    (tmp_path / "a.msh").write_bytes(
        b"$MeshFormat\n2.2 1 8\n\1\0\0\0\n$EndMeshFormat\n$ParametricNodes\n3\n%b\n"
        b"$EndParametricNodes\n$Elements\n1\n%b\n$EndElements\n"
        % (records, struct.pack("<9i", 2, 1, 2, 1, 1, 1, 1, 2, 3))
    )
    assert read_gmsh(tmp_path / "a.msh").vertices.tolist() == [[0, 0], [2, 0], [0, 1]]


def test_parts_that_touch_without_a_common_point_earn_a_warning():
    square = np.array(CUBE, float)[:4, :2]
    vertices, cells = np.vstack([square, square / 2 + [1, 0.25]]), np.arange(8).reshape(2, 4)
    data = MeshData(vertices, cells, "quadrilateral", np.ones(2, int), {}, {}, {})
    with pytest.warns(LodWarning, match=r"share no nodes.* \(1, 0.5\)"):
        UnstructuredMesh(data, 1, is_from_file=True)
    vertices[4:, 0] += 0.01
    UnstructuredMesh(data, 1, is_from_file=True)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    ("cell_type", "cell", "facet"),
    [
        ("interval", ("line", [0, 1]), ("vertex", [1])),
        ("triangle", ("triangle", [0, 1, 2]), ("line", [1, 2])),
        ("quadrilateral", ("quad", [0, 1, 2, 3]), ("line", [1, 2])),
        ("tetrahedron", ("tetra", [0, 1, 3, 4]), ("triangle", [0, 1, 4])),
        ("hexahedron", ("hexahedron", list(range(8))), ("quad", [0, 1, 2, 3])),
    ],
)
def test_files_written_by_meshio(tmp_path, cell_type, cell, facet, version, binary):
    points = np.array(CUBE, float)
    blocks = [meshio.CellBlock(kind, [corners]) for kind, corners in (facet, cell)]
    dimension = blocks[1].dim
    entities = [[dimension - 1, 1]] + [[dimension, 2]] * 7
    written = meshio.Mesh(
        points,
        blocks,
        point_data={"gmsh:dim_tags": np.array(entities)},
        cell_data={"gmsh:physical": [[7], [8]], "gmsh:geometrical": [[1], [2]]},
        field_data={"inlet": np.array([7, dimension - 1])},
    )
    meshio.gmsh.write(tmp_path / "a.msh", written, fmt_version=version, binary=binary)
    mesh = read_gmsh(tmp_path / "a.msh")
    assert (mesh.cell_type, mesh.regions.tolist()) == (cell_type, [8])
    assert_array_equal(mesh.vertices[mesh.cells[0]], points[cell[1], :dimension])
    facets = mesh.sides[mesh.side_names["inlet"]]
    assert_array_equal(mesh.vertices[facets[0]], points[facet[1], :dimension])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (old("2 2 0 1 1 2 3", "3 2 0 1 1 2 3 4"), "mixed-cell"),
        (old("9 2 0 1 1 2 3 4 5 6"), "higher order"),
        (old("6 2 0 1 1 2 3 5 6 7"), "prism"),
        (old("2 2 0 1 1 2 9"), "node 9"),
        (old("2 2 0 1 1 2 5"), "xy plane"),
        (old("1 2 1 1 2 3"), "Physical Surface"),
        (old(), "no cells"),
        (NEW[:-30], r"truncated in \$Elements"),
        (NEW.replace("2 3 2 2", "2 3 2 99999999999"), "shorter than its counts"),
        (NEW.replace("7 7 7", "7 x 7"), "line 24: 'x'"),
        (NEW.replace("4.1", "4"), "format 4"),
        ("Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_gmsh(tmp_path / "absent.msh")

"""Files as real programs save them. Most hold the ramp 1 + i + 10 j + 100 k."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fields.regions import Regions
from lod_hpc.files import read_field
from lod_hpc.files.gmsh import read_gmsh
from lod_hpc.geometry.unstructured import UnstructuredMesh
from lod_hpc.storage.meshes import flatten_mesh, restore_mesh

SAMPLES = Path(__file__).parent / "samples"
SCAN = (6, 4, 5), (3, 1, 15)
BLOCK = (4, 3, 2), (40, 60, 10)


def ramp(*shape):
    return 1 + sum(10**axis * index for axis, index in enumerate(np.indices(shape[::-1])[::-1]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "shape", "size", "notice"),
    [
        ("imagej_spacing.tif", (6, 4, 5), (3, 2, 10), ""),
        ("physical_size.ome.tif", *SCAN, ""),
        ("resolution_tags.tif", (6, 4), (0.03, 0.08), "cm"),
        ("one_directory.tif", (6, 4, 5), (1.5, 1, 1.25), ""),
        ("photometric.tif", (6, 4, 4), (1.5, 1, 1), "stored values"),
        ("slices", (6, 4, 4), (1.5, 1, 1), ""),
        ("slices/slice_*.png", (6, 4, 4), (1.5, 1, 1), ""),
        ("geone.txt", (6, 4), (12, 2), ""),
        ("esri.asc", (6, 4), (150, 100), ""),
        ("cells.vtk", (6, 3, 2), (12, 1.5, 8), ""),
        ("cells.vti", (6, 3, 2), (12, 1.5, 8), ""),
        ("text.nrrd", (6, 4), (12, 2), ""),
        *((name, *SCAN, "") for name in ("scan.mhd", "scan.mha", "scan.nrrd", "binary.sgems")),
        ("banner.DATA", *BLOCK, ""),
        ("depthz.DATA", *BLOCK, ""),
        ("gridunit.DATA", (4, 3, 2), (121.92, 91.44, 6.096), "GRIDUNIT"),
        ("folded.grdecl", (4, 3, 2), (400, 150, 10), "laid flat"),
        ("tilted.grdecl", (4, 3, 2), (400, 150, 10), "laid flat"),
    ],
)
def test_ramps(name, shape, size, notice):
    field = read_field(SAMPLES / name)
    assert_array_equal(field.read(), ramp(*shape))
    assert_allclose(field.size, size, rtol=1e-5)
    assert [notice in text for text in field.notices] == [True] * bool(notice)


@pytest.mark.parametrize(
    ("name", "origin"),
    [
        ("geone.txt", [10, 20]),
        ("esri.asc", [100, 200]),
        ("cells.vtk", [10, 20, 30]),
        ("scan.mha", [-0.25, -0.125, -1.5]),
    ],
)
def test_origins(name, origin):
    assert [edges[0] for edges in read_field(SAMPLES / name).edges] == origin


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("named_columns.csv", "Depth, Porosity, Perm.*--field"),
        ("channels.ome.tif", "2 channels.*--field"),
        ("imagej_frames.tif", "5 times.*--field"),
        ("short_chain.tif", "5 images and has 3"),
        ("wedge.grdecl", "thickness varies"),
    ],
)
def test_refusals(name, cause):
    with pytest.raises(InputError, match=cause):
        read_field(SAMPLES / name)


def test_other_values():
    def values(name, **options):
        return read_field(SAMPLES / name, **options).read()

    assert values("named_columns.csv", field="Perm").tolist() == [20, 150, 80, 5, 400, 45]
    assert_array_equal(values("channels.ome.tif", field="0"), ramp(6, 4, 3))
    assert_array_equal(values("imagej_frames.tif", field="all"), ramp(6, 4, 5))
    assert_array_equal(values("boolean_mask.tif"), ramp(6, 4) <= 5)
    assert values("equalreg.DATA").ravel().tolist() == [50] * 8 + [2] * 16
    grey = values("grey.png", phases="0:127=1e-3,128:255=1")
    assert grey.ravel().tolist() == [1e-3] * 128 + [1] * 128
    block = ramp(4, 3, 2)
    assert_array_equal(values("no_pore_volume.DATA"), block * ~np.isin(block, (2, 113)))


def test_an_image_is_upscaled_with_square_pixels(command):
    result = command.json(
        "upscale", "--coefficient", SAMPLES / "wide.png", "--phases", "0=1,255=100", "--reference"
    )
    assert result["reference_effective"] == pytest.approx([2.070290, 2.512667], rel=1e-6)


def drop(mesh, coefficient="sand=1,clay=4"):
    flags = "--dirichlet xmin=1 --dirichlet xmax=0 --rhs 0 --refine 2 --oversampling ideal"
    return "solve", "--mesh", SAMPLES / mesh, "--coefficient", coefficient, *flags.split()


@pytest.mark.parametrize(
    "mesh", ["overlapping_groups", "long_version", "parametric_nodes", "sorted_corners"]
)
def test_the_energy_of_a_drop_across_two_regions(command, mesh):
    assert command.json(*drop(f"{mesh}.msh"))["energy"] == pytest.approx(2 / 3, rel=1e-9)


def test_paraview_reads_any_name_of_a_function(tmp_path):
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    from lod_hpc import Box, MultiscaleSpace
    from lod_hpc.output.vtk import Snapshot, write_paraview

    space, name = MultiscaleSpace(Box(1, fine=4), 1, method="fine"), 'p (k<1) "Öl & gas"'
    snapshot = Snapshot({name: space.solve(1)}, {}, {})
    write_paraview(tmp_path / "u.pvd", space.plan.domain, [snapshot])
    reader = vtkXMLPUnstructuredGridReader(file_name=str(next(tmp_path.glob("u/*.pvtu"))))
    reader.Update()
    assert reader.GetOutput().GetPointData().GetArray(name).GetNumberOfTuples() == 25


def test_meshes_that_would_give_another_energy_are_refused(command):
    assert "Mesh.SaveAll" in command.refusal(*drop("save_all.msh"))
    assert "overlap" in command.refusal(*drop("overlapping_groups.msh", "rock=1,clay=4"))
    assert "'clay'" in command.refusal(*drop("overlapping_groups.msh", "sand=1"))


@pytest.mark.parametrize(
    ("mesh", "notice"), [("unfused", r"\(1, 0.5\).*duplicate nodes"), ("periodic", r"\$Periodic")]
)
def test_notices_about_a_mesh(mesh, notice):
    with pytest.warns(LodWarning, match=notice):
        UnstructuredMesh(read_gmsh(SAMPLES / f"{mesh}.msh"), 1, is_from_file=True)


def test_a_cell_of_a_firedrake_mesh_keeps_all_of_its_markers():
    import firedrake as fd

    from lod_hpc.problem.firedrake_meshes import mesh_data

    given = fd.UnitSquareMesh(2, 1, quadrilateral=True)
    x = fd.SpatialCoordinate(given)[0]
    marks = [fd.conditional(test, 1, 0) for test in (x > 0, x < 0.5, x > 0.5)]
    marks = [fd.Function(fd.FunctionSpace(given, "DQ", 0)).interpolate(mark) for mark in marks]
    mesh = UnstructuredMesh(mesh_data(fd.RelabeledMesh(given, marks, [1, 2, 3])), 1)
    found = Regions({2: 5, 3: 7}, mesh).sample(range(2), lambda index: mesh.centres[[index]])
    assert_array_equal(np.concatenate(list(found)), np.where(mesh.centres[:, 0] < 0.5, 5, 7))


@pytest.mark.parametrize("values", [{"sand": 1, "clay": 4}, {"rock": 1}, {"rock": 1, "sand": 1}])
def test_a_stored_cell_keeps_all_of_its_regions(values):
    mesh = UnstructuredMesh(read_gmsh(SAMPLES / "overlapping_groups.msh"), 1)
    mesh = restore_mesh(*flatten_mesh(mesh))
    found = Regions(values, mesh).sample(range(mesh.size), lambda index: mesh.centres[[index]])
    expected = np.where(mesh.centres[:, 0] < 1, 1, values.get("clay", 1))
    assert_array_equal(np.concatenate(list(found)), expected)


@pytest.mark.parametrize("mesh", ["strip.msh", "sorted_corners.msh"])
def test_the_fine_method_takes_a_mesh_as_it_is(mesh):
    from lod_hpc import MultiscaleSpace

    sides = {"xmin": 1, "xmax": 0}
    space = MultiscaleSpace(
        SAMPLES / mesh, {"sand": 1, "clay": 4}, 1, method="fine", dirichlet_sides=list(sides)
    )
    assert space.solve(0, dirichlet=sides).energy == pytest.approx(2 / 3, rel=1e-12)
    with pytest.raises(InputError, match="2 refinements"):
        space.vary(method="splod")

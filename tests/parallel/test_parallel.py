"""The library under real mpiexec."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launching import launch
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

from lod_hpc import MultiscaleSpace
from lod_hpc.parallel.partition import balanced


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    found = {}
    for ranks in (1, 3):
        folder = tmp_path_factory.mktemp("ranks")
        done = launch(ranks, Path(__file__).parents[1] / "helpers/on_any_ranks.py", cwd=folder)
        assert (done.returncode, done.stderr) == (0, "")
        found[ranks] = json.loads(done.stdout) | {"folder": folder}
    return found


def test_results_do_not_depend_on_the_ranks(runs):
    for name, expected in runs[1]["results"].items():
        scale = np.abs(expected).max()
        assert np.allclose(runs[3]["results"][name], expected, 1e-10, 1e-11 * scale), name


def test_a_failure_on_one_rank_is_raised_on_all(runs):
    failures = runs[3]["failures"]
    for name in ("cell", "source", "file"):
        assert failures[name] == runs[1]["failures"][name] * 3
    assert "negative (-1) in cell x=10, y=11" in failures["cell"][0]
    assert all("ZeroDivisionError" in message for message in failures["callable"])


def test_the_pieces_of_all_ranks_make_one_paraview_file(runs):
    (index,) = (runs[3]["folder"] / "u").glob("*.pvtu")
    assert f"u/{index.name}" in (runs[3]["folder"] / "u.pvd").read_text()
    reader = vtkXMLPUnstructuredGridReader(file_name=str(index))
    reader.Update()
    grid, nodal = reader.GetOutput(), np.load(runs[1]["folder"] / "u.npy")
    assert reader.GetNumberOfPieces() == 3 and grid.GetNumberOfCells() == 26**2
    x, y, _ = np.rint(26 * vtk_to_numpy(grid.GetPoints().GetData())).astype(int).T
    assert np.allclose(vtk_to_numpy(grid.GetPointData().GetArray("u")), nodal[y, x], atol=1e-11)


def test_a_space_stored_by_three_ranks_loads_on_one(runs):
    space = MultiscaleSpace.load(runs[3]["folder"] / "space.h5")
    expected = np.array(runs[3]["results"]["array"])
    assert np.abs(space.solve(1).array().ravel() - expected).max() < 1e-12 * expected.max()


@given(st.lists(st.floats(1, 100), min_size=1, max_size=50), st.integers(1, 20))
def test_no_rank_gets_more_than_its_share_and_one_element(costs, ranks):
    shares = np.split(np.array(costs), np.arange(1, ranks) * len(costs) // ranks)
    collectives = {"concatenate": lambda _: [share.sum() for share in shares], "sum": np.asarray}
    each = [SimpleNamespace(rank=rank, size=ranks, **collectives) for rank in range(ranks)]
    cuts = sum(balanced(one, len(costs), np.array(costs).__getitem__).cuts for one in each)
    assert (cuts[0], cuts[-1]) == (0, len(costs)) and np.all(np.diff(cuts) >= 0)
    loads = np.diff(np.append(0, np.cumsum(costs))[cuts])
    assert loads.max() <= sum(costs) / ranks + max(costs) + 1e-9

import argparse
import json
import shlex
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from lod_hpc.cli import inspect
from lod_hpc.errors import InputError

DECK = """DIMENS\n2 1 2 /\nDX\n4*5 /\nDY\n4*1 /\nDZ\n2*1 2*2 /\nTOPS\n0 3 /
PERMX\n1 2 3 10 /\nPERMZ\n4*0.1 /\n"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my deck.DATA").write_text(DECK)

    def run_command(*words):
        parser = argparse.ArgumentParser()
        inspect.add_arguments(parser)
        assert inspect.run(parser.parse_args(words)) == 0
        return capsys.readouterr()

    return run_command


def test_json_describes_kx_and_notices_go_to_stderr(run):
    output = run("my deck.DATA", "--json")
    report = json.loads(output.out)
    expected = {"shape": [2, 2], "size": [10, 3], "min": 1, "max": 10, "mean": 4, "contrast": 100}
    assert {key: report[key] for key in expected} == expected
    assert "TOPS" in output.err


def test_the_summary(run):
    lines = run("my deck.DATA", "--window", "x=0:2").out.splitlines()
    assert "grid      2x2 cells along x, z" in lines
    assert "range kz  0.1 to 0.1, mean 0.1" in lines
    assert lines[-1].endswith("lod-hpc solve --coefficient 'my deck.DATA' --window x=0:2")


def test_the_labels_of_a_scan_get_example_phases(run):
    Image.fromarray(np.uint8([[0, 255, 255], [0, 0, 255]])).save("a.png")
    report = json.loads(run("a.png", "--json").out)
    assert (report["min"], report["size"], report["contrast"]) == (0, [1.5, 1], None)
    words = shlex.split(report["solve"])
    assert words[4] == "--phases"
    assert json.loads(run(*words[3:], "--json").out)["min"] > 0


def test_other_zeros_need_no_flag(run, tmp_path):
    np.save("a.npy", np.arange(100).reshape(10, 10))
    (tmp_path / "a.DATA").write_text(DECK.replace("PERMZ\n4*0.1", "ACTNUM\n0 3*1"))
    for name in ("a.npy", "a.DATA"):
        report = json.loads(run(name, "--json").out)
        assert (report["zeros"], report["solve"]) == (1, f"lod-hpc solve --coefficient {name}")


def test_the_histogram_of_a_grey_scan(run):
    levels = np.uint8([*range(256), *[20] * 44]).reshape(15, 20)
    Image.fromarray(levels).save("a.png")
    histogram = json.loads(run("a.png", "--json", "--output", "b.png").out)["histogram"]
    assert [list(row.values()) for row in histogram[:2]] == [[0, 15, 16], [16, 31, 60]]
    assert (histogram[-1]["high"], sum(row["cells"] for row in histogram)) == (255, 300)
    assert "16:31  20.0% " + "#" * 40 in run("a.png").out
    with Image.open("b.png") as picture:
        assert picture.width > 1.7 * picture.height


def test_values_over_many_decades_get_bins_of_equal_ratio(run):
    np.save("a.npy", 10 ** np.linspace(-8, 8, 160))
    histogram = json.loads(run("a.npy", "--json").out)["histogram"]
    assert [row["cells"] for row in histogram] == [10] * 16


def test_values_that_are_not_finite_are_counted(run):
    np.save("a.npy", [np.nan, np.inf, 2, 4])
    report = json.loads(run("a.npy", "--json").out)
    assert (report["not_finite"], report["mean"]) == (2, 3)
    assert "unusable" in run("a.npy").out


@pytest.mark.parametrize("shape", [(5,), (4, 5, 2, 2), (3, 4, 5)])
def test_outputs(run, shape):
    values = np.arange(np.prod(shape)).reshape(shape) ** 2
    np.save("a.npy", values)
    run("a.npy", "--floor", "0.5", "--output", "b.npy", "--output", "b.PNG")
    assert_array_equal(np.load("b.npy"), np.maximum(values, 0.5))
    with Image.open("b.PNG") as picture:
        assert len(picture.getcolors(10**6)) > 20


def test_a_bad_output_is_refused_before_reading(run):
    with pytest.raises(InputError, match=r"Use \.npy or \.png"):
        run("absent.npy", "--output", "b.vtk")
    with pytest.raises(InputError, match="cannot write"):
        run("absent.npy", "--output", "absent/b.npy")


def test_nothing_heavy_is_imported(tmp_path):
    (tmp_path / "a.DATA").write_text(DECK)
    command = [sys.executable, "-X", "importtime", "-m", "lod_hpc", "inspect", tmp_path / "a.DATA"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "numpy" in imported
    assert not imported & {"firedrake", "petsc4py", "mpi4py", "scipy", "h5py", "matplotlib", "PIL"}

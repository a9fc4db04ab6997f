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


@pytest.mark.parametrize(("levels", "flag"), [(3, "--phases"), (100, "--floor")])
def test_the_suggested_flags_remove_the_zeros(run, levels, flag):
    np.save("a.npy", np.arange(100).reshape(10, 10) % levels)
    report = json.loads(run("a.npy", "--json").out)
    assert (report["min"], report["size"], report["contrast"]) == (0, None, None)
    words = shlex.split(report["solve"])
    assert words[4] == flag
    assert json.loads(run(*words[3:], "--json").out)["min"] > 0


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

"""The drivers of the paper's experiments, run as a user runs them."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lod_hpc import Box, MultiscaleSpace

ROOT = Path(__file__).parents[2]
DRIVERS = ROOT / "drivers" / "paper"
SOURCE = "(x + cos(3*pi*x)) * y^3"
# Passing os.environ leaves out what MPI has set in this process, which would mislead a child.
CHILD = {"env": os.environ, "text": True}
TWO_RANKS = ["mpiexec", "-n", "2"]
needs_mpiexec = pytest.mark.skipif(shutil.which("mpiexec") is None, reason="needs mpiexec")


def quick(folder, *flags, driver="run_all"):
    return [sys.executable, DRIVERS / f"{driver}.py", "--quick", "--results", folder, *flags]


def finish(command, status=0):
    result = subprocess.run(command, capture_output=True, timeout=900, **CHILD)
    assert result.returncode == status, result.stderr
    return result


def errors_in(folder):
    keys = ("coefficient", "coarse", "degree", "oversampling", "method", "source")
    with (folder / "errors.csv").open() as stream:
        return {
            " ".join(row[key] for key in keys): (float(row["energy_error"]), float(row["l2_error"]))
            for row in csv.DictReader(stream)
        }


def runs_done(output):
    return [line.split(":")[0] for line in output.splitlines() if "-coarse" in line]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """A folder that two tasks filled at the same time, and the runs that each did."""
    folder = tmp_path_factory.mktemp("paper") / "results"
    tasks = [
        subprocess.Popen(
            quick(folder, "--task", task, "--tasks", "2"), stdout=subprocess.PIPE, **CHILD
        )
        for task in "01"
    ]
    done = [runs_done(task.communicate(timeout=900)[0]) for task in tasks]
    assert [task.returncode for task in tasks] == [0, 0]
    assert runs_done(finish(quick(folder, "--plot-only")).stdout) == []
    return folder, done


def test_tasks_divide_the_runs_between_them(sweep):
    folder, (first, second) = sweep
    assert first and second
    assert sorted(first + second) == sorted(path.stem for path in folder.glob("runs/*-coarse*"))


def test_every_figure_of_the_manual_is_drawn(sweep):
    drawn = sorted(sweep[0].glob("*.png"))
    shown = sorted((ROOT / "docs" / "figures" / "paper").glob("*.png"))
    assert [path.name for path in drawn] == [path.name for path in shown]
    assert len(drawn) == 8
    for path in drawn:
        with Image.open(path) as picture:
            assert len(np.unique(picture)) > 50


@pytest.mark.parametrize(
    ("row", "coarse", "layers", "method"),
    [
        ("A1 4 1 2 splod smooth", 4, 2, "splod"),
        ("A1 4 1 2 plod smooth", 4, 2, "plod"),
        ("A1 4 1 ideal splod smooth", 4, 3, "plod"),
    ],
)
def test_shared_and_skipped_runs_equal_a_plain_solve(sweep, row, coarse, layers, method):
    box = Box(coarse=coarse, fine=64)
    space = MultiscaleSpace(box, "A1", degree=1, oversampling=layers, method=method)
    assert errors_in(sweep[0])[row] == pytest.approx(tuple(space.solve(SOURCE).errors()), rel=1e-6)


@needs_mpiexec
def test_two_ranks_go_on_where_a_sweep_stopped(sweep, tmp_path):
    folder = shutil.copytree(sweep[0], tmp_path / "results")
    lost = [
        "A1-fine64-coarse4-p1-l1-splod-bubble",
        "A1-fine64-coarse4-p1-l2-plod-smooth",
        "A1-fine64-coarse4-p1-l2-splod-one",
        "A1-fine64-coarse4-p1-lideal-splod-basis",
    ]
    for name in [*lost, "A1-fine64-one-reference"]:
        (folder / "runs" / f"{name}.npz").unlink()
    assert "lacks 4 of" in finish(quick(folder, "--plot-only"), status=1).stderr

    output = finish([*TWO_RANKS, *quick(folder, "--task", "0", "--tasks", "1")]).stdout
    assert sorted(runs_done(output)) == lost
    for name, key in zip(lost, ("values", "energy_error", "l2_error", "values"), strict=True):
        old, new = (np.load(at / "runs" / f"{name}.npz")[key] for at in (sweep[0], folder))
        np.testing.assert_allclose(new, old, rtol=1e-6, atol=1e-12)


@needs_mpiexec
def test_one_driver_draws_once_and_keeps_the_rows_of_the_others(sweep, tmp_path):
    folder = shutil.copytree(sweep[0], tmp_path / "results", ignore=shutil.ignore_patterns("*.png"))
    output = finish([*TWO_RANKS, *quick(folder, "--plot-only", driver="localisation_error")]).stdout
    assert output.count("wrote") == 1
    assert [path.name for path in folder.glob("*.png")] == ["localisation_error.png"]
    assert errors_in(folder) == errors_in(sweep[0])


@pytest.mark.parametrize("flags", [("--task", "0"), ("--task", "2", "--tasks", "2")])
def test_a_task_outside_the_array_is_refused(tmp_path, flags):
    assert "error: --task" in finish(quick(tmp_path, *flags), status=2).stderr


def test_the_published_table_is_what_the_code_computes():
    box = Box(coarse=8, fine=512)
    space = MultiscaleSpace(box, "A2", degree=1, oversampling=3, method="splod")
    published = errors_in(DRIVERS / "results")["A2 8 1 3 splod smooth"]
    assert published == pytest.approx(tuple(space.solve(SOURCE).errors()), rel=1e-6)

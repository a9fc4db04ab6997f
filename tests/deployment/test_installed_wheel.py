"""A wheel of this checkout, installed and used away from it."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment that holds the wheel and nothing else."""
    source, environment = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("env")
    shutil.copytree(CHECKOUT / "lod_hpc", source / "lod_hpc")
    for file in ("README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(CHECKOUT / file, source)
    python = [sys.executable, "-I", "-m"]
    # By way of the source distribution, so that a file missing from either is noticed.
    subprocess.run([*python, "build", "--no-isolation", source], check=True)
    (wheel,) = source.glob("dist/*.whl")
    venv.create(environment, symlinks=True)  # a copy of conda's Python would not find PETSc
    pip = [*python, "pip", "--python", environment / "bin/python"]
    subprocess.run([*pip, "install", "--no-deps", "--no-index", wheel], check=True)
    return environment


def lod_hpc(installed, folder, *arguments, path=()):
    return subprocess.run(
        [installed / "bin/lod-hpc", *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(path)},
        capture_output=True,
        text=True,
    )


def test_beside_firedrake_it_solves_the_default_problem(installed, tmp_path):
    # The wheel's package comes first, and this environment's packages after it.
    own = sysconfig.get_path("purelib", vars={"base": installed})
    others = [entry for entry in sys.path if not Path(entry).resolve().is_relative_to(CHECKOUT)]
    result = lod_hpc(installed, tmp_path, "solve", path=[own, *others])
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "solution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("command", ["solve", "doctor"])
def test_without_firedrake_it_says_how_to_get_it(installed, tmp_path, command):
    result = lod_hpc(installed, tmp_path, command)
    assert result.returncode == 2, result.stderr
    assert "firedrakeproject.org/install" in result.stderr
    assert "Traceback" not in result.stderr

"""The checks of Firedrake and of the launcher, and the choice of the cache folders."""

import os
import sys
import tempfile
from types import SimpleNamespace

import pytest

from lod_hpc.errors import InputError
from lod_hpc.support.caches import cache_folder, redirect_caches
from lod_hpc.support.environment import check_launcher, require_firedrake


@pytest.fixture(autouse=True)
def environ(monkeypatch, tmp_path):
    variables = {"HOME": str(tmp_path)}
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return variables


def test_a_missing_firedrake_comes_with_directions(monkeypatch):
    require_firedrake()
    monkeypatch.setitem(sys.modules, "firedrake", None)
    with pytest.raises(InputError, match=r"finds no firedrake\. .*\./run.*firedrakeproject"):
        require_firedrake()


@pytest.mark.parametrize(
    "variable", ["OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"]
)
def test_ranks_that_are_each_alone_are_refused(environ, variable):
    environ[variable] = "4"
    check_launcher(SimpleNamespace(size=4))
    with pytest.raises(InputError, match="started 4 ranks, but each believes itself alone"):
        check_launcher(SimpleNamespace(size=1))


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "4"},  # one process in a batch script
        {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1234"},  # in the shell of srun --pty
        {"SLURM_STEP_NUM_TASKS": "4", "OMPI_COMM_WORLD_SIZE": "1"},  # mpiexec -n 1 in a step
        {"PMI_SIZE": ""},
    ],
)
def test_a_process_that_is_meant_to_be_alone_is_accepted(environ, variables):
    environ.update(variables)
    check_launcher(SimpleNamespace(size=1))


def test_firedrake_keeps_its_own_caches_by_default(environ, tmp_path):
    redirect_caches()
    assert [name for name in environ if "CACHE" in name] == []
    assert cache_folder() == tmp_path / ".cache/lod-hpc"


def test_one_variable_moves_the_caches_that_have_no_setting_of_their_own(environ, tmp_path):
    environ.update(LOD_HPC_CACHE=str(tmp_path / "local"), PYOP2_CACHE_DIR="/chosen")
    redirect_caches()
    assert environ["FIREDRAKE_TSFC_KERNEL_CACHE_DIR"] == str(tmp_path / "local/tsfc")
    assert environ["PYOP2_CACHE_DIR"] == "/chosen"


def test_without_a_home_the_caches_go_to_a_private_folder(environ, tmp_path):
    environ["HOME"] = "/proc/nobody"
    redirect_caches()
    folder = tmp_path / f"lod-hpc-{os.getuid()}"
    assert cache_folder() == folder
    assert folder.stat().st_mode & 0o777 == 0o700
    assert environ["PYOP2_CACHE_DIR"] == str(folder / "pyop2")
    assert environ["MPLCONFIGDIR"] == str(folder / "matplotlib")


def test_a_temporary_cache_that_others_can_write_is_refused(environ, tmp_path):
    environ["HOME"] = "/proc/nobody"
    cache_folder().chmod(0o777)
    with pytest.raises(InputError, match="not yours alone"):
        cache_folder()


def test_a_chosen_cache_that_cannot_be_written_is_refused(environ):
    environ["LOD_HPC_CACHE"] = "/proc/cache"
    with pytest.raises(InputError, match="cannot write to /proc/cache"):
        require_firedrake()

"""`lod-hpc doctor`, and both commands under a launcher that does not match."""

import os
import re
import subprocess
import sys

import pytest


def lod_hpc(folder, command, launcher=(), **variables):
    return subprocess.run(
        [*launcher, sys.executable, "-m", "lod_hpc", command],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )


def test_two_ranks_give_one_report_and_find_a_missing_compiler(tmp_path):
    settings = {"OPENBLAS_NUM_THREADS": "1", "CC": "no-such-cc", "LOD_HPC_CACHE": str(tmp_path)}
    result = lod_hpc(tmp_path, "doctor", ["mpiexec", "-n", "2"], **settings)
    assert result.returncode == 2
    assert result.stderr.count("cannot compile the kernels with no-such-cc") == 1
    rows = [r"firedrake +20\d\d", r"ranks +2$", r"cholesky +petsc, mumps", r"multigrid +gamg"]
    for row in [*rows, rf"loopy +{tmp_path}$"]:
        assert len(re.findall(f"^  {row}", result.stdout, re.MULTILINE)) == 1, row
    assert set(re.findall(r"threads: (\d+)", result.stdout)) == {"1"}


def test_firedrake_must_compile_a_new_kernel_whatever_its_caches_hold(command, monkeypatch):
    assert command("doctor")[0] == 0
    for wrapped_compiler in ("OMPI_CC", "MPICH_CC"):
        monkeypatch.setenv(wrapped_compiler, "false")
    status, _, err = command("doctor")
    assert status == 2 and "Firedrake cannot compile and run a kernel" in err


@pytest.mark.parametrize("command", ["doctor", "solve"])
def test_a_foreign_launcher_is_refused(tmp_path, command):
    result = lod_hpc(tmp_path, command, PMI_SIZE="2", PMI_RANK="0")
    assert result.returncode == 2
    assert "each believes itself alone" in result.stderr
    assert list(tmp_path.iterdir()) == []

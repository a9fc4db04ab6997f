"""Fixtures that several folders of tests use."""

import json
import os
import re
import sys
import warnings
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
if "LOD_HPC_LOCAL_SLURM" not in os.environ:
    # Ranks on one host need no TCP, about which Open MPI 5 may complain on stderr.
    os.environ.setdefault("OMPI_MCA_btl", "^tcp")
if "PYTEST_XDIST_WORKER" in os.environ:
    # Firedrake's pytest plugin has made the parent an MPI job, in which mpiexec refuses to start.
    _OF_THAT_JOB = ("OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "OMPI_APP", "PMIX_", "ORTE_")
    for name in [name for name in os.environ if name.startswith(_OF_THAT_JOB)]:
        del os.environ[name]
sys.path.insert(0, str(Path(__file__).parent / "helpers"))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def real_data():
    """The folder of other people's files, which are not part of the project."""
    if not os.environ.get("LOD_HPC_DATA"):
        pytest.skip("LOD_HPC_DATA is not set")
    return Path(os.environ["LOD_HPC_DATA"]).resolve()


class Command:
    """`lod-hpc` in this process, which saves importing Firedrake for each run."""

    def __init__(self, capfd):
        self._capfd = capfd

    def __call__(self, *words):
        from lod_hpc.cli.main import main

        self._capfd.readouterr()
        status = main([str(word) for word in words])
        return status, *self._capfd.readouterr()

    def json(self, *words):
        """The report. Printed warnings are issued again, so that a test has to expect them."""
        from lod_hpc import LodWarning

        status, out, err = self(*words, "--json")
        assert status == 0, err
        for message in re.findall(r"^lod-hpc: warning: (.*)", err, re.M):
            warnings.warn(message, LodWarning, stacklevel=2)
        return json.loads(out)

    def refusal(self, *words, status=2):
        code, out, err = self(*words)
        assert (code, out) == (status, ""), err
        assert err.startswith("lod-hpc: error: ") and err.count("\n") == 1, err
        return err


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["lod-hpc"])
    return Command(capfd)

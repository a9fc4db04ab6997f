"""Real processes under mpiexec."""

import os
import subprocess
import sys
from pathlib import Path

import lod_hpc

# Importing Firedrake has made this process an MPI job, whose variables mpiexec must not see.
_INHERITED = ("OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "OMPI_APP", "PMIX_", "ORTE_")


def environment():
    kept = {name: value for name, value in os.environ.items() if not name.startswith(_INHERITED)}
    paths = [str(Path(lod_hpc.__file__).parents[1]), str(Path(__file__).parent)]
    return kept | {
        "PYTHONPATH": os.pathsep.join([*paths, kept.get("PYTHONPATH", "")]),
        "PYOP2_SPMD_STRICT": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
    }


def line(ranks, *words):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, words)]


def launch(ranks, *words, cwd=None):
    """Python with these arguments. The time limit only turns a hang into a failure."""
    return subprocess.run(
        line(ranks, *words), cwd=cwd, env=environment(), capture_output=True, text=True, timeout=400
    )

"""Real processes under mpiexec."""

import os
import subprocess
import sys
from pathlib import Path

import lod_hpc


def environment():
    """Unlike the process's own variables, `os.environ` lacks those that its MPI has set."""
    paths = [str(Path(lod_hpc.__file__).parents[1]), str(Path(__file__).parent)]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join([*paths, os.environ.get("PYTHONPATH", "")]),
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

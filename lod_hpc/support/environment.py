"""Checks that the machine can run lod-hpc: Firedrake is there, and MPI matches its launcher."""

import os
import sys
from importlib.util import find_spec
from typing import TYPE_CHECKING

from lod_hpc.errors import InputError
from lod_hpc.support.caches import redirect_caches

if TYPE_CHECKING:
    from mpi4py import MPI

# Where launchers announce how many ranks they start. An mpiexec may run inside a step of
# srun, so srun comes last.
_RANK_COUNT_VARIABLES = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpiexec",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's launcher",
    "PMI_SIZE": "a PMI launcher (the mpiexec of MPICH or Intel MPI, or srun --mpi=pmi2)",
    "SLURM_STEP_NUM_TASKS": "srun",
}


def require_firedrake() -> None:
    """Make ready to import Firedrake, or say how to get it. Imports nothing, so it is quick."""
    missing = [name for name in ("firedrake", "petsc4py", "mpi4py") if find_spec(name) is None]
    if missing:
        raise InputError(
            f"lod-hpc needs Firedrake, but {sys.executable} finds no {', '.join(missing)}. "
            "In a checkout of lod-hpc, `./run lod-hpc solve` builds Firedrake and uses it. "
            "Or install it (https://www.firedrakeproject.org/install), activate its environment "
            "and install lod-hpc there."
        )
    redirect_caches()


def announced_launch() -> tuple[str, int] | None:
    """The launcher that started this process and its number of ranks, if there is one."""
    for variable, launcher in _RANK_COUNT_VARIABLES.items():
        # In the shell of `srun --pty`, the count is that of the allocation and not of this run.
        if launcher == "srun" and "SLURM_PTY_PORT" in os.environ:
            continue
        if (count := os.environ.get(variable, "")).isdecimal():
            return launcher, int(count)
    return None


def check_launcher(comm: "MPI.Comm") -> None:
    """Refuse ranks that were started together but are each alone in `comm`, MPI's world.

    They would all solve the whole problem, and overwrite each other's files.
    """
    launcher, ranks = announced_launch() or ("", 1)
    if comm.size > 1 or ranks <= 1:
        return
    from mpi4py import MPI

    vendor, version = MPI.get_vendor()
    raise InputError(
        f"{launcher} started {ranks} ranks, but each believes itself alone: the launcher does not "
        f"match {vendor} {'.'.join(map(str, version))}, which lod-hpc uses. Start it with the "
        "mpiexec of that library, or with an `srun --mpi=...` that it supports (pmix for Open MPI)."
    )

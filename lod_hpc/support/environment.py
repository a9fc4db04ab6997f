"""Checks that the machine can run lod-hpc: the stack fits, and MPI matches its launcher."""

import os
import re
import sys
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from typing import TYPE_CHECKING

from lod_hpc.errors import InputError
from lod_hpc.support.caches import redirect_caches
from lod_hpc.support.exits import end_job_with_any_rank

if TYPE_CHECKING:
    from mpi4py import MPI

OLDEST_FIREDRAKE, OLDEST_PETSC = (2026, 10), (3, 26)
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
    version = version_of("firedrake")
    if (found := re.match(r"(\d+)\.(\d+)", version)) and (
        (int(found[1]), int(found[2])) < OLDEST_FIREDRAKE
    ):
        raise _too_old(f"Firedrake {version}")
    redirect_caches()


@cache
def load_firedrake() -> None:
    """Import Firedrake, and refuse a stack that lod-hpc cannot work with."""
    require_firedrake()
    try:
        import firedrake
    except Exception as error:
        raise InputError(
            f"Firedrake is installed but fails to import ({type(error).__name__}: {error}). "
            "Load the modules that it was built with, and check PETSC_DIR and PETSC_ARCH."
        ) from error
    import numpy as np
    from petsc4py import PETSc

    from lod_hpc.support.blas import blas_routine

    # A module may hide Firedrake's version, but each Firedrake is tied to one release of PETSc.
    if PETSc.Sys.getVersion() < OLDEST_PETSC:
        raise _too_old(f"the Firedrake in {os.path.dirname(firedrake.__file__)}")
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        name = "single-precision" if scalar == np.float32 else scalar.name
        raise InputError(
            f"PETSc has {name} scalars, and lod-hpc needs real ones in double "
            "precision. Use a Firedrake whose PETSc has --with-scalar-type=real and "
            "--with-precision=double, which are its defaults."
        )
    blas_routine("dgemm")
    end_job_with_any_rank()


def version_of(package: str) -> str:
    """The installed version, or "unknown"."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # put on PYTHONPATH by a module, without pip
        return "unknown"


def _too_old(firedrake: str) -> InputError:
    return InputError(
        f"{firedrake} is too old: lod-hpc needs {'.'.join(map(str, OLDEST_FIREDRAKE))} or newer. "
        "Activate a newer one, or none: in a checkout of lod-hpc, `./run` then builds its own."
    )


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

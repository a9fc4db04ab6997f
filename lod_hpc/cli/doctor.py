"""`lod-hpc doctor`: what this installation is made of, and whether its parts fit together."""

import argparse
import os
import platform
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from lod_hpc import __version__
from lod_hpc.errors import InputError
from lod_hpc.support.caches import cache_folder
from lod_hpc.support.environment import (
    announced_launch,
    check_launcher,
    load_firedrake,
    require_firedrake,
    version_of,
)
from lod_hpc.support.limits import allowances

if TYPE_CHECKING:
    from mpi4py import MPI

Rows = list[tuple[str, str]]

_PACKAGES = ("firedrake", "petsc4py", "mpi4py", "numpy", "scipy", "h5py")
_DIRECT_SOLVERS = {
    "cholesky": ("petsc", "mumps", "cholmod", "mkl_pardiso", "pastix"),
    "lu": ("petsc", "mumps", "umfpack", "superlu_dist", "mkl_pardiso", "pastix"),
}
_MULTIGRID = ("gamg", "hypre", "ml")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no flags."""
    parser.description = (
        "Report versions, MPI, BLAS, PETSc's solvers, the free memory and the cache folders. "
        "Under mpiexec or srun, also check that the launcher matches MPI."
    )


def run(arguments: argparse.Namespace) -> int:
    """Print the report on rank 0, and raise InputError on all ranks if one of them cannot work."""
    require_firedrake()
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    check_launcher(comm)
    load_firedrake()
    faults = [fault for fault in comm.allgather(_kernel_fault()) if fault]
    sections = {
        "Versions": _versions(),
        "MPI": _mpi(comm),
        "BLAS": _blas(),
        "PETSc solvers": _solvers(),
        "Memory": _memory(comm),
        "Caches": _caches(),
    }
    if comm.rank == 0:
        for title, rows in sections.items():
            print(title, *(f"  {name:<12}{value}" for name, value in rows), sep="\n", flush=True)
    if faults:
        raise InputError(faults[0])
    return 0


def _kernel_fault() -> str | None:
    """Compute nodes often lack the compiler that login nodes have."""
    from lod_hpc.algebra.native import kernels

    try:
        kernels()
    except (InputError, OSError) as error:
        return f"on {platform.node()}: {error}"
    return None


def _versions() -> Rows:
    import h5py
    import numpy as np
    from petsc4py import PETSc

    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    scalars, indices = np.dtype(PETSc.ScalarType), np.dtype(PETSc.IntType)
    parallel = "parallel" if h5py.get_config().mpi else "serial: rebuild h5py with HDF5_MPI=ON"
    return [
        ("lod-hpc", f"{__version__} in {Path(__file__).parents[1]}"),
        ("Python", f"{platform.python_version()} in {sys.prefix}"),
        *((name, version_of(name)) for name in _PACKAGES),
        ("PETSc", f"{petsc}, {scalars} scalars, {indices} indices"),
        ("HDF5", f"{h5py.version.hdf5_version}, {parallel}"),
    ]


def _mpi(comm: "MPI.Comm") -> Rows:
    from mpi4py import MPI

    hosts = Counter(comm.allgather(MPI.Get_processor_name()))
    launcher, _ = announced_launch() or ("none", 1)
    return [
        ("library", " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split())),
        ("launcher", launcher),
        ("ranks", str(comm.size)),
        ("hosts", ", ".join(f"{host} ({ranks})" for host, ranks in hosts.items())),
    ]


def _blas() -> Rows:
    """NumPy, SciPy and PETSc may each bring a library of their own."""
    from threadpoolctl import threadpool_info

    return [
        (
            library["internal_api"],
            f"{library['version']}, threads: {library['num_threads']}, {library['filepath']}",
        )
        for library in threadpool_info()
        if library["user_api"] == "blas"
    ] or [("unknown", "neither OpenBLAS, MKL, BLIS nor FlexiBLAS: expect slow dense algebra")]


def _solvers() -> Rows:
    rows = [
        (kind, ", ".join(package for package in packages if _sets_up(kind, package)))
        for kind, packages in _DIRECT_SOLVERS.items()
    ]
    return [*rows, ("multigrid", ", ".join(filter(_sets_up, _MULTIGRID)))]


def _sets_up(kind: str, package: str | None = None) -> bool:
    """Whether PETSc can set up this preconditioner: a trial says more than its configuration."""
    from petsc4py import PETSc

    csr = ([0, 2, 4], [0, 1, 0, 1], [2.0, -1.0, -1.0, 2.0])
    matrix = PETSc.Mat().createAIJ((2, 2), csr=csr, comm=PETSc.COMM_SELF)
    preconditioner = PETSc.PC().create(PETSc.COMM_SELF)
    try:
        preconditioner.setOperators(matrix)
        preconditioner.setType(kind)
        if package:
            preconditioner.setFactorSolverType(package)
        preconditioner.setUp()
    except PETSc.Error:
        return False
    finally:
        preconditioner.destroy()
        matrix.destroy()
    return True


def _memory(comm: "MPI.Comm") -> Rows:
    """The tightest limit that any rank meets."""
    tightest = min(allowances(), key=lambda allowance: allowance.free)
    free, name, host = comm.allreduce((tightest.free, tightest.name, platform.node()), min)
    return [("free", f"{free / 1e9:.3g} GB on {host}, by {name}")]


def _caches() -> Rows:
    variables = {
        "PyOP2": "PYOP2_CACHE_DIR",
        "TSFC": "FIREDRAKE_TSFC_KERNEL_CACHE_DIR",
        "loopy": "XDG_CACHE_HOME",
    }
    theirs = [(name, os.environ.get(variable, "default")) for name, variable in variables.items()]
    return [("lod-hpc", str(cache_folder())), *theirs]

"""`lod-hpc doctor`: what this installation is made of, and whether its parts fit together."""

import argparse
import math
import os
import platform
import secrets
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
        "Compile and run a kernel on each host. Under mpiexec or srun, also check that the "
        "launcher matches MPI."
    )


def run(arguments: argparse.Namespace) -> int:
    """Print the report on rank 0, and raise InputError on all ranks if one of them cannot work."""
    require_firedrake()
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    check_launcher(comm)
    load_firedrake()
    hosts = comm.allgather(platform.node())
    # Compute nodes often lack the compiler that login nodes have, so each host tries.
    is_first_on_host = hosts.index(platform.node()) == comm.rank
    trials = (_own_kernel_fault, _firedrake_kernel_fault) if is_first_on_host else ()
    faults = comm.allgather(" ".join(filter(None, (trial() for trial in trials))))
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
    for host, fault in zip(hosts, faults, strict=True):
        if fault:
            raise InputError(f"on {host}: {fault}")
    return 0


def _own_kernel_fault() -> str | None:
    from lod_hpc.algebra.native import kernels

    try:
        kernels()
    except (InputError, OSError) as error:
        return str(error)
    return None


def _firedrake_kernel_fault() -> str | None:
    """Integrate c x over (0, 1). A random c makes it a kernel that no cache holds yet."""
    from firedrake import COMM_SELF, SpatialCoordinate, UnitIntervalMesh, assemble, dx

    factor = 1 + secrets.randbits(32) / 2**32
    try:
        (x,) = SpatialCoordinate(UnitIntervalMesh(2, comm=COMM_SELF))
        integral = assemble(factor * x * dx)
    except Exception as error:  # a missing or unknown compiler raises errors of many kinds
        cause = " ".join(f"{type(error).__name__}: {error}".split())
    else:
        if math.isclose(integral, factor / 2, rel_tol=1e-12):
            return None
        cause = f"it gave {integral} in place of {factor / 2}"
    return (
        f"Firedrake cannot compile and run a kernel ({cause}). Check that `mpicc --version` works "
        "on that host, and that it is the compiler that Firedrake was built with."
    )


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

"""Run a reader in a child process first, since a damaged file can crash or hang a C library."""

import contextlib
import math
import os
import pickle
import resource
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

from lod_hpc.errors import InputError
from lod_hpc.files.contents import Contents
from lod_hpc.files.options import Options

Reader = Callable[[Path, Options], Contents]

# Of a larger file, only the first cells are tried.
_MOST_CELLS = 2**24
_SECONDS, _BYTES_PER_SECOND = 20, 10**6
_CRASHES = (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE, signal.SIGILL)
_IN_NEW_PROCESS = (
    "import pickle, sys; sys.path = pickle.load(sys.stdin.buffer); "
    "attempt, *arguments = pickle.load(sys.stdin.buffer); attempt(*arguments)"
)


def refuse_if_crashing(reader: Reader, path: Path, options: Options) -> None:
    """Refuse the file if reading it kills a process. Other errors are left to the caller."""
    if _may_fork():
        with warnings.catch_warnings(action="ignore"):
            child = os.fork()
        if not child:
            _attempt(reader, path, options)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    else:
        task = pickle.dumps(sys.path) + pickle.dumps((_attempt, reader, path, options))
        status = subprocess.run([sys.executable, "-c", _IN_NEW_PROCESS], input=task).returncode
    if -status in (*_CRASHES, signal.SIGXCPU, signal.SIGKILL):
        raise InputError(
            f"cannot read {path}: the file is damaged, and its reader "
            f"{'hangs' if -status == signal.SIGXCPU else 'crashes'} on it. Save it again."
        )


def _may_fork() -> bool:
    """A fork is far quicker than a new interpreter, but some networks between ranks forbid it."""
    mpi = sys.modules.get("mpi4py.MPI")
    return not (mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1)


def _attempt(reader: Reader, path: Path, options: Options) -> None:
    """Read the file and exit, without touching the parent's open files or running its cleanup."""
    try:
        for number in (*_CRASHES, signal.SIGXCPU):
            signal.signal(number, signal.SIG_DFL)  # PETSc's handlers would end the whole job.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        os.closerange(3, 2**16)
        seconds = _SECONDS + path.stat().st_size // _BYTES_PER_SECOND
        for kind, limit in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_CPU, seconds)):
            with contextlib.suppress(ValueError):
                resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))
        for values in reader(path, options).components:
            layer = math.prod(values.shape[1:])
            values[(slice(_MOST_CELLS // layer),)]
    finally:
        os._exit(0)

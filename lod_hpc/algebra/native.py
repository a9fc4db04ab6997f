"""Compiles the C kernels at first use, as Firedrake does its own, and loads them."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from lod_hpc.algebra.self_test import sound_tiles
from lod_hpc.algebra.signatures import HEADERS, ROUTINES, SIGNATURES, SOURCES
from lod_hpc.errors import InputError
from lod_hpc.support.atomic import atomic_path
from lod_hpc.support.blas import blas_routine
from lod_hpc.support.caches import cache_folder

# No -march=native: the nodes of a cluster share the cache, and BLAS does the arithmetic.
_FLAGS = ["-O3", "-funroll-loops", "-std=gnu11", "-fPIC", "-shared"]


@cache
def kernels() -> ctypes.CDLL:
    """The compiled kernels, wired to SciPy's BLAS and LAPACK."""
    library = _load()
    types = {"p": ctypes.c_void_p, "i": ctypes.c_int, "d": ctypes.c_double}
    for name, signature in SIGNATURES.items():
        function, (result, arguments) = getattr(library, name), signature.split(" ")
        function.restype, function.argtypes = types.get(result), [types[a] for a in arguments]
        if function.restype:
            function.errcheck = _check_allocation
    routines = [blas_routine(name) for name in ROUTINES]
    library.use_blas((ctypes.c_void_p * len(routines))(*routines))
    library.use_tiles(sound_tiles(library))
    return library


def _check_allocation(result: Any, *_: object) -> Any:
    if result is None or result < 0:
        raise MemoryError
    return result


def _load() -> ctypes.CDLL:
    """The library from the cache, which machines with other systems and compilers may share."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    sources = [source.read_bytes() for source in SOURCES + HEADERS]
    stem = f"kernels-{platform.machine()}-{_digest(sources, _FLAGS, platform.libc_ver())}"
    target = cache_folder() / f"{stem}-{_digest(compiler, _version_of(compiler))}.so"
    # A compute node may have no compiler, and then takes what a login node has made.
    has_compiler = shutil.which(compiler[0])
    for path in [target] if has_compiler else sorted(target.parent.glob(f"{stem}-*.so")):
        with suppress(OSError):
            return ctypes.CDLL(str(path))
    # On NFS, to replace a library that another machine has loaded would crash that one.
    with atomic_path(target, replace=False) as draft:
        _compile(compiler, draft)
    try:
        return ctypes.CDLL(str(target))
    except OSError as error:
        raise InputError(
            f"cannot load the kernels: {error}. Delete {target}, or set LOD_HPC_CACHE to a folder "
            "from which programs may run."
        ) from error


def _compile(compiler: list[str], target: Path) -> None:
    command = [*compiler, *_FLAGS, "-o", str(target), *map(str, SOURCES)]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise InputError(
            f"cannot compile the kernels with {compiler[0]}: "
            f"{getattr(error, 'stderr', '') or error}. Set CC to a working C compiler."
        ) from error


def _version_of(compiler: list[str]) -> bytes:
    try:
        answer = subprocess.run(
            [*compiler, "--version"], capture_output=True, env=os.environ | {"LC_ALL": "C"}
        )
    except OSError:
        return b""
    return answer.stdout


def _digest(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]

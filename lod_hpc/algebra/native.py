"""Compiles the C kernels at first use, as Firedrake does its own, and loads them."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
from functools import cache
from pathlib import Path

from scipy.linalg import cython_blas, cython_lapack

from lod_hpc.errors import InputError
from lod_hpc.support.atomic import atomic_path
from lod_hpc.support.caches import cache_folder

_SOURCES = [Path(__file__).with_name(name) for name in ("dissection.c", "scatter.c")]
# No -march=native: the nodes of a cluster share the cache, and BLAS does the arithmetic.
_FLAGS = ["-O3", "-funroll-loops", "-std=gnu11", "-fPIC", "-shared"]
# Result, then arguments: p is a pointer, i an int, v nothing.
_SIGNATURES = {
    "use_blas": "v p",
    "analyse": "p iiippipipp",
    "release": "v p",
    "factorise_blocks": "i ppppp",
    "factorise_sparse": "i ppppppp",
    "forward": "v pppip",
    "backward": "v pppip",
    "subtract_from_blocks": "v ippiipppp",
    "add_panel": "v iipppppp",
}


@cache
def kernels() -> ctypes.CDLL:
    """The compiled kernels, wired to SciPy's BLAS and LAPACK."""
    library = ctypes.CDLL(str(_compiled()))
    types = {"p": ctypes.c_void_p, "i": ctypes.c_int}
    for name, signature in _SIGNATURES.items():
        result, arguments = signature.split()
        getattr(library, name).restype = types.get(result)
        getattr(library, name).argtypes = [types[code] for code in arguments]
    capsules = cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__
    routines = [_address(capsules[name]) for name in ("dpotrf", "dtrsm", "dsyrk", "dgemm")]
    library.use_blas((ctypes.c_void_p * len(routines))(*routines))
    return library


def _compiled() -> Path:
    recipe = b"".join(source.read_bytes() for source in _SOURCES) + " ".join(_FLAGS).encode()
    digest = hashlib.sha256(recipe).hexdigest()[:16]
    target = cache_folder() / f"kernels-{platform.machine()}-{digest}.so"
    if not target.exists():
        compiler = shlex.split(os.environ.get("CC") or "cc")
        with atomic_path(target) as draft:
            command = [*compiler, *_FLAGS, "-o", str(draft), *map(str, _SOURCES)]
            try:
                subprocess.run(command, check=True, capture_output=True, text=True)
            except (OSError, subprocess.CalledProcessError) as error:
                raise InputError(
                    f"cannot compile the kernels with {compiler[0]}: "
                    f"{getattr(error, 'stderr', error)}. Set CC to a working C compiler."
                ) from error
    return target


def _address(capsule: object) -> int:
    """The C function inside one of SciPy's capsules."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)

"""SciPy's BLAS and LAPACK, as the C kernels call them."""

import ctypes
import re

from scipy.linalg import cython_blas, cython_lapack

from lod_hpc.errors import InputError


def blas_routine(name: str) -> int:
    """The address of a C function of SciPy's BLAS or LAPACK, if it takes our integers."""
    capsule = (cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__)[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if not re.search(rb"[(,] ?int \*", signature):
        raise InputError(
            f"SciPy's BLAS does not take the 32-bit integers of lod-hpc's kernels: its {name} is "
            f"{signature.decode()}. Install a wheel of SciPy, or build it with "
            "-Dcython-blas-abi=lp64."
        )
    return pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)

"""A Firedrake, a PETSc or a BLAS that lod-hpc cannot work with is named."""

import ctypes
from importlib import metadata
from types import SimpleNamespace

import numpy as np
import petsc4py
import pytest
from scipy.linalg import cython_blas

import lod_hpc
from lod_hpc.support.blas import blas_routine
from lod_hpc.support.environment import load_firedrake

# A capsule does not own its name, which must outlive it.
WIDE = b"void (char *, char *, int64_t *, int64_t *, int64_t *, d *, d *, int64_t *)"


@pytest.fixture
def refuses(command):
    """Checks that the library and the commands all say this."""

    def check(pattern):
        load_firedrake.cache_clear()
        with pytest.raises(lod_hpc.InputError, match=pattern) as refusal:
            lod_hpc.MultiscaleSpace  # noqa: B018
        for subcommand in ("doctor", "solve"):
            assert str(refusal.value) in command.refusal(subcommand)

    return check


@pytest.mark.parametrize("old", ["0.13.0+6118.g149f8fda6", "2025.11.0.dev0", "2026.4.1"])
def test_an_old_firedrake(refuses, monkeypatch, old):
    monkeypatch.setattr(metadata, "version", lambda package: old)
    refuses(f"Firedrake {old[:6]}.* is too old: lod-hpc needs 2026.10")


def test_an_old_firedrake_that_hides_its_version(refuses, monkeypatch):
    monkeypatch.setattr(petsc4py.PETSc, "Sys", SimpleNamespace(getVersion=lambda: (3, 25, 4)))
    refuses("the Firedrake in /.* is too old")


@pytest.mark.parametrize("scalar, name", [(np.complex128, "complex"), (np.float32, "single-prec")])
def test_a_petsc_with_other_scalars(refuses, monkeypatch, scalar, name):
    monkeypatch.setattr(petsc4py.PETSc, "ScalarType", scalar)
    refuses(f"PETSc has {name}")


def test_a_blas_with_other_integers(refuses, monkeypatch):
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    capsule = new(("PyCapsule_New", ctypes.pythonapi))(blas_routine("dgemm"), WIDE, None)
    monkeypatch.setitem(cython_blas.__pyx_capi__, "dgemm", capsule)
    refuses("BLAS does not take the 32-bit integers.*int64_t")

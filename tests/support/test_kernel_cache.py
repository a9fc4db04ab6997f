"""Machines with other compilers and systems share one cache of compiled kernels."""

import platform
import shutil
import subprocess

import pytest

from lod_hpc.algebra import native
from lod_hpc.errors import InputError


@pytest.fixture(scope="module")
def empty_library(tmp_path_factory):
    path = tmp_path_factory.mktemp("library") / "empty.so"
    subprocess.run(["cc", "-shared", "-xc", "/dev/null", "-o", path], check=True)
    return path


@pytest.fixture
def install_cc(tmp_path, monkeypatch, empty_library):
    """Makes a quick stand-in the only compiler."""
    copy, compiler = shutil.which("cp"), tmp_path / "cc"
    monkeypatch.setenv("LOD_HPC_CACHE", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)

    def install(version):
        compiler.write_text(
            f'#!/bin/sh\n[ "$1" = --version ] && echo {version} && exit\n'
            f'while [ "$1" != -o ]; do shift; done; {copy} {empty_library} "$2"\n'
        )
        compiler.chmod(0o755)

    install("12.2")
    return install


def loaded():
    return native._load()._name


def test_each_compiler_and_c_library_has_kernels_of_its_own(install_cc, monkeypatch):
    first = loaded()
    assert loaded() == first
    install_cc("14.1")
    second = loaded()
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2.17"))
    assert len({first, second, loaded()}) == 3
    monkeypatch.setenv("CC", "/bin/false")
    with pytest.raises(InputError, match="cannot compile the kernels with /bin/false"):
        loaded()


def test_a_node_without_a_compiler_takes_kernels_for_its_system(install_cc, tmp_path, monkeypatch):
    first = loaded()
    (tmp_path / "cc").unlink()
    assert loaded() == first
    with monkeypatch.context() as job:  # which inherits the login node's variables
        job.setenv("CC", str(tmp_path / "cc"))
        assert loaded() == first
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2.17"))
    with pytest.raises(InputError, match="cannot compile the kernels with cc"):
        loaded()

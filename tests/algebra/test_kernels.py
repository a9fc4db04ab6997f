"""The vector kernels of every processor, and what happens when they or the memory fail."""

import ctypes
import resource
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
import psutil
import pytest

from lod_hpc import LodWarning
from lod_hpc.algebra import native, self_test
from lod_hpc.algebra.dissection import factorise_corner


def test_the_avx512_tiles_agree_with_blas_when_compiled_for_generic_vectors(tmp_path):
    source, path = Path(native.__file__).with_name("tiles.h"), tmp_path / "tiles.so"
    flags = ["-DGENERIC_VECTORS", "-DLANES=8", "-DSUFFIX(name)=name##_avx512", "-fPIC", "-shared"]
    subprocess.run(["cc", *flags, "-xc", source, "-o", path, "-lm"], check=True)
    library = ctypes.CDLL(str(path))
    for sizes in product([1, 24, 49, 101], [0, 17, 48], [1, 7, 13, 24, 41]):
        assert self_test.deviation(library, "avx512", *sizes) < 1e-11, sizes


def test_tiles_that_disagree_with_blas_give_way_to_it_with_a_warning(monkeypatch):
    library = native.kernels()
    if not library.supported_tiles():
        pytest.skip("this processor has no tiles")
    assert self_test.sound_tiles(library) == library.supported_tiles()
    for name in ("avx2", "avx512"):
        monkeypatch.setattr(library, f"sweep_tiles_{name}", lambda *_: 0)
    with pytest.warns(LodWarning, match="kernels disagree with BLAS"):
        library.use_tiles(tiles := self_test.sound_tiles(library))
    try:
        matrix = np.eye(30) + 1
        assert np.allclose(factorise_corner(matrix, 30).solve(matrix), np.eye(30))
    finally:
        library.use_tiles(library.supported_tiles())
    assert tiles == 0


def test_an_allocation_that_fails_in_c_is_a_memory_error():
    library, starts = native.kernels(), np.zeros(2, np.int32)
    limits, address = resource.getrlimit(resource.RLIMIT_AS), starts.ctypes.data
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**30, limits[1]))
    try:
        with pytest.raises(MemoryError):
            library.analyse(2**30, 0, 1, address, address, 1, None, 1, -1, None, None)
        with pytest.raises(MemoryError):
            library.add_panel(0, 2**30, *[None] * 6)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)

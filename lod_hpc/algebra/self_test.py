"""The vector kernels of tiles.h against BLAS, since compilers and processors differ.

The comparison takes milliseconds, and nodes that share a cache may differ, so every run makes it.
"""

import ctypes
import warnings

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from lod_hpc.errors import LodWarning

_TILES = {"avx2": 1, "avx512": 2}  # with their bits in dissection.c


def sound_tiles(library: ctypes.CDLL) -> int:
    """The bits of the tiles that this processor has, and that agree with BLAS."""
    tiles = library.supported_tiles()
    for name, bit in _TILES.items():
        if tiles & bit and not all(deviation(library, name, 53, 31, n) < 1e-11 for n in (1, 41)):
            tiles -= bit
            warnings.warn(
                f"the {name} kernels disagree with BLAS on this machine, so lod-hpc uses slower "
                "ones. The results are not affected. Set CC to another C compiler.",
                LodWarning,
                stacklevel=2,
            )
    return tiles


def deviation(library: ctypes.CDLL, name: str, pivots: int, rest: int, width: int) -> float:
    """The largest error of these tiles in a front's factors, and in sweeps of `width` loads."""
    random, height = np.random.default_rng(0), pivots + rest
    root, loads = random.standard_normal((height, 9)), random.standard_normal((height, width))
    matrix = root @ root.T + np.eye(height)
    # The sweeps solve with the triangle [L 0; C 1] and with its transpose.
    lower = np.eye(height)
    lower[:, :pivots] = cholesky(matrix, lower=True)[:, :pivots]

    def call(kernel: str, *arguments: int | np.ndarray) -> int:
        plain = (a if isinstance(a, int) else ctypes.c_void_p(a.ctypes.data) for a in arguments)
        return getattr(library, f"{kernel}_tiles_{name}")(*plain)

    panel, update = matrix[:, :pivots].copy("F"), np.zeros((rest, rest), order="F")
    work, coupling = np.empty((height + 49) * (pivots + width + 24)), lower[pivots:, :pivots]
    errors: list[int | np.ndarray] = [call("factorise", pivots, rest, panel, update, work)]
    errors += [np.tril(panel) - lower[:, :pivots], np.tril(update + coupling @ coupling.T)]
    for is_forward in (1, 0):
        swept, rows = loads.copy(), np.arange(height, dtype=np.int32)
        call("sweep", is_forward, pivots, rest, panel, rows, swept, width, work)
        errors.append(swept - solve_triangular(lower, loads, 1 - is_forward, lower=True))
    return float(np.max([np.abs(error).max(initial=0) for error in errors]))

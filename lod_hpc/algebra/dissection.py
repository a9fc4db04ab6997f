"""Cholesky factors of a sum of cliques, by nested dissection on dense blocks.

One factorisation serves both levels. In an element the cliques are the fine cells, and the rim
is kept. In a patch they are the condensed elements.
"""

import weakref
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from lod_hpc.algebra.native import kernels
from lod_hpc.errors import SolverError
from lod_hpc.support.arrays import Floats, Integers


class Scratch:
    """A buffer that only grows, because fresh pages cost as much as the work done on them."""

    def __init__(self) -> None:
        self._buffer: Floats = np.empty(0)

    def take(self, size: int) -> Floats:
        """`size` entries with any content, valid until the next call."""
        if len(self._buffer) < size:
            self._buffer = np.empty(size)
        return self._buffer[:size]


_WORK = Scratch()


class Dissection:
    """An elimination order, which depends on the pattern alone.

    Clique c has the variables `variables[starts[c]:starts[c + 1]]`, where -1 stands for one that
    is fixed at zero, and lies at `centres[c]`. The first `kept` variables are not eliminated.
    """

    def __init__(
        self,
        size: int,
        starts: Integers,
        variables: Integers,
        centres: Floats,
        kept: int = 0,
        leaf_size: int = 1,
    ) -> None:
        starts, variables = (np.ascontiguousarray(a, np.int32) for a in (starts, variables))
        centres = np.ascontiguousarray(centres, np.float64)
        self.size, self.kept = size, kept
        self.position = np.empty(size, np.int32)
        figures = np.empty(4)
        self.handle = kernels().analyse(
            size,
            kept,
            len(centres),
            starts.ctypes.data,
            variables.ctypes.data,
            centres.shape[1],
            centres.ctypes.data,
            leaf_size,
            self.position.ctypes.data,
            figures.ctypes.data,
        )
        weakref.finalize(self, kernels().release, self.handle)
        self.factor_size, self.work_size, self.flops, self.widest = map(int, figures)

    @cached_property
    def order(self) -> Integers:
        """The variable at each position of the elimination. The kept ones come last."""
        order = np.empty(self.size, np.intp)
        order[self.position] = np.arange(self.size)
        return order

    def factorise_blocks(
        self, blocks: Sequence[Floats], scratch: Scratch | None = None
    ) -> "Factors":
        """Factorise the sum of symmetric C-ordered blocks. A clique uses its block's top left."""
        addresses = np.array([block.ctypes.data for block in blocks], np.uintp)
        strides = np.array([len(block) for block in blocks], np.int32)
        factor = scratch.take(self.factor_size) if scratch else np.empty(self.factor_size)
        failed = kernels().factorise_blocks(
            self.handle,
            addresses.ctypes.data,
            strides.ctypes.data,
            factor.ctypes.data,
            _WORK.take(self.work_size).ctypes.data,
        )
        return Factors(self, factor, failed)

    def lower_triangle(self, rows: Integers, columns: Integers) -> csr_array:
        """The index of each entry of a symmetric matrix that `factorise_sparse` reads."""
        rows, columns = self.position[rows], self.position[columns]
        (lower,) = np.nonzero(rows >= columns)
        entries = (lower.astype(np.int32), (columns[lower], rows[lower]))
        return coo_array(entries, shape=(self.size, self.size)).tocsr()

    def factorise_sparse(self, triangle: csr_array, values: Floats) -> tuple["Factors", Floats]:
        """The factors, and the Schur complement on the kept variables."""
        factor, work = np.empty(self.factor_size), _WORK.take(self.work_size)
        failed = kernels().factorise_sparse(
            self.handle,
            triangle.indptr.ctypes.data,
            triangle.indices.ctypes.data,
            triangle.data.ctypes.data,
            values.ctypes.data,
            factor.ctypes.data,
            work.ctypes.data,
        )
        half = work[: self.kept**2].reshape(self.kept, self.kept)
        return Factors(self, factor, failed), np.where(self._upper, half, half.T)

    @cached_property
    def _upper(self) -> np.ndarray:
        return np.tri(self.kept, dtype=bool).T.copy()


class Factors:
    """L in A = [L 0; C 1] [1 0; 0 S] [L 0; C 1]ᵀ, with C. Vectors are [variable, column]."""

    def __init__(self, dissection: Dissection, factor: Floats, failed: bool) -> None:
        if failed:
            raise SolverError(
                "a local matrix is not positive definite in double precision. Lower the "
                "coefficient's contrast with a floor, or use more fine cells per coarse edge."
            )
        self._dissection, self._factor = dissection, factor

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        """L⁻¹ of the eliminated rows of `load`, and the load condensed onto the kept variables."""
        swept = np.take(np.asarray(load, np.float64), self._dissection.order, axis=0)
        self._sweep("forward", swept)
        eliminated = self._dissection.size - self._dissection.kept
        return swept[:eliminated], swept[eliminated:]

    def backward(self, swept: Floats, kept: Floats) -> Floats:
        """All variables, given the first result of `forward` and the kept ones."""
        values = np.ascontiguousarray(np.concatenate([swept, kept]))
        self._sweep("backward", values)
        return np.take(values, self._dissection.position, axis=0)

    def solve(self, load: Floats) -> Floats:
        """A⁻¹ `load`, where no variable is kept."""
        return self.backward(*self.forward(load))

    def _sweep(self, direction: str, values: Floats) -> None:
        width = values.shape[1]
        if width:
            work = _WORK.take(self._dissection.widest * width)
            getattr(kernels(), direction)(
                self._dissection.handle,
                self._factor.ctypes.data,
                values.ctypes.data,
                width,
                work.ctypes.data,
            )

"""Cholesky factors of a sum of cliques, by nested dissection on dense blocks.

One factorisation serves all levels. In an element the cliques are the fine cells, and the rim
is kept. In a patch they are the condensed elements, and in the coarse matrix they are the basis
functions that reach one element.
"""

import weakref
from collections.abc import Sequence
from functools import cache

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
    Those of the clique `last` are eliminated last, so a load on it has a short forward sweep.
    """

    def __init__(
        self,
        size: int,
        starts: Integers,
        variables: Integers,
        centres: Floats,
        kept: int = 0,
        leaf_size: int = 1,
        last: int | None = None,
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
            -1 if last is None else last,
            self.position.ctypes.data,
            figures.ctypes.data,
        )
        weakref.finalize(self, kernels().release, self.handle)
        self.factor_size, self.work_size, self.flops, self.widest = map(int, figures)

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

    def condense_blocks(self, blocks: Sequence[Floats]) -> tuple["Factors", Floats]:
        """Those factors, and the Schur complement on the kept variables."""
        return self.factorise_blocks(blocks), self._schur_complement(_WORK.take(self.kept**2))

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
        return Factors(self, factor, failed), self._schur_complement(work)

    def condense_upper(
        self, upper: csr_array, names: Integers | slice = slice(None)
    ) -> tuple["Factors", Floats]:
        """The same for a large matrix's upper triangle, whose rows are the variables `names`.

        The Schur complement lacks the matrix's own entries among the kept variables.
        """
        indices = [part.astype(np.int32, copy=False) for part in (upper.indptr, upper.indices)]
        factor, work = np.zeros(self.factor_size), np.empty(self.work_size)
        arrays = (self.position[names], *indices, upper.data, factor, work)
        failed = kernels().factorise_upper(self.handle, *(array.ctypes.data for array in arrays))
        if failed == 2:
            raise SolverError("the coarse matrix does not fit its basis. Build the space again.")
        return Factors(self, factor, failed, "the coarse matrix"), self._schur_complement(work)

    def _schur_complement(self, work: Floats) -> Floats:
        """That of the last factorisation, which left one triangle at the start of the workspace."""
        schur = np.empty((self.kept, self.kept))
        kernels().symmetrise(self.kept, work.ctypes.data, schur.ctypes.data)
        return schur


class Factors:
    """L in A = [L 0; C 1] [1 0; 0 S] [L 0; C 1]ᵀ, with C. Vectors are [variable, column]."""

    def __init__(
        self, dissection: Dissection, factor: Floats, failed: bool, name: str = "a local matrix"
    ) -> None:
        if failed:
            raise SolverError(
                f"{name} is not positive definite in double precision. Lower the "
                "coefficient's contrast with a floor, or use --method fine or larger elements."
            )
        self._dissection, self._factor, self._address = dissection, factor, factor.ctypes.data
        self.size, self.entries = dissection.size, len(factor)

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        """L⁻¹ of the eliminated rows of `load`, and the load condensed onto the kept variables."""
        swept = np.array(load, np.float64, order="C")
        self.sweep(swept, is_forward=True)
        return swept[self._dissection.kept :], swept[: self._dissection.kept]

    def backward(self, swept: Floats, kept: Floats) -> Floats:
        """All variables, given the first result of `forward` and the kept ones."""
        values = np.ascontiguousarray(np.concatenate([kept, swept]), np.float64)
        self.sweep(values, is_forward=False)
        return values

    def solve(self, load: Floats) -> Floats:
        """A⁻¹ `load`, where no variable is kept."""
        return self.solve_in_place(np.array(load, np.float64, order="C"))

    def solve_in_place(self, load: Floats) -> Floats:
        """The same, written over a C-ordered `load`. Further rows stay as they are."""
        self.sweep(load, is_forward=True)
        self.sweep(load, is_forward=False)
        return load

    def sweep(self, values: Floats, is_forward: bool) -> None:
        """Substitute in place in the C-ordered `values`."""
        dissection, (size, width) = self._dissection, values.shape
        assert values.flags.c_contiguous and values.dtype == np.float64 and size >= dissection.size
        if width:
            work = _WORK.take((dissection.widest + 1) * (width + 24)).ctypes.data
            kernels().sweep(
                dissection.handle, is_forward, self._address, values.ctypes.data, width, work
            )


def factorise_corner(block: Floats, size: int) -> Factors:
    """The factors of the top left of a symmetric C-ordered block."""
    return _dense(size).factorise_blocks([block])


@cache
def _dense(size: int) -> Dissection:
    return Dissection(size, np.array([0, size]), np.arange(size), np.zeros((1, 1)))

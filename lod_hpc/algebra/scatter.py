"""Indexed additions in C, which NumPy would do through temporary copies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.algebra.native import kernels
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of


@dataclass(frozen=True)
class Block:
    """On one element, the values [function, rim node] of the functions `columns`, ascending."""

    columns: Integers
    values: Floats


def add_at(target: Floats, rows: Integers, columns: Integers, values: Floats) -> None:
    """Add `values` to the C-ordered `target` at `rows` × `columns`, but for rows that are -1."""
    assert target.flags.c_contiguous and values.shape == (len(rows), len(columns))
    arrays = (_indices(rows), _indices(columns), np.ascontiguousarray(values, float), target)
    kernels().add_at(*values.shape, *_addresses(arrays), target.shape[1])


class Pieces:
    """A sparse matrix of dense pieces, one below the other, that starts at zero.

    Piece p has `heights[p]` rows, and the columns that are in all those of the ascending `sets`
    that row p of `sources` names. `columns` has them, piece after piece. Pieces whose values are
    `given` use these very arrays.
    """

    def __init__(
        self,
        heights: Integers,
        sources: csr_array,
        sets: Sequence[Integers],
        given: Mapping[int, Floats],
    ) -> None:
        set_starts, starts = offsets_of(list(map(len, sets))), np.zeros(len(heights) + 1, np.int64)
        columns = np.empty(
            np.diff(set_starts)[sources.indices[sources.indptr[:-1]]].sum(), np.int64
        )
        lists = (sources.indptr, sources.indices, set_starts, join(sets, np.int64))
        arrays = [*map(_indices, lists), starts, columns]
        kernels().intersect_sets(len(heights), *_addresses(arrays))
        self.columns, self.row_starts = columns[: starts[-1]], _indices(offsets_of(heights))
        self._heights, self._work = heights, np.empty(np.diff(starts).max(initial=0))
        shapes = list(zip(heights.tolist(), np.diff(starts).tolist(), strict=True))
        if given:  # then no piece should keep the memory of others alive
            self.values = [given[p] if p in given else np.zeros(s) for p, s in enumerate(shapes)]
            assert [values.shape for values in self.values] == shapes
            addresses = np.array(_addresses(self.values), np.uintp)
        else:
            offsets = 8 * offsets_of(heights * np.diff(starts))
            whole, places = np.zeros(offsets[-1] // 8), zip(shapes, offsets.tolist(), strict=False)
            self.values = [np.ndarray(shape, float, whole, offset) for shape, offset in places]
            addresses = (whole.ctypes.data + offsets).astype(np.uintp)
        self._arrays = (self.row_starts, starts, self.columns, addresses)
        self._handle = np.array(_addresses(self._arrays), np.uintp)

    def __getitem__(self, piece: int) -> tuple[Integers, Floats]:
        """The columns of one piece, and its values."""
        starts = self._arrays[1]
        return self.columns[starts[piece] : starts[piece + 1]], self.values[piece]

    def add(self, at: "Rows", columns: Integers, matrix: Floats, scale: float = 1.0) -> None:
        """Add a multiple of the rows `at` of a `matrix` with these ascending `columns`."""
        if scale:
            self._transfer(at, columns, np.ascontiguousarray(matrix, float), scale)

    def copy(self, at: "Rows", columns: Integers, height: int) -> Floats:
        """A matrix with these `columns` that has the pieces in its rows `at`, and zeros."""
        matrix = np.zeros((height, len(columns)))
        self._transfer(at, columns, matrix, 0.0)
        return matrix

    def multiply(self, places: Integers, x: Floats, chosen: Integers | None = None) -> Floats:
        """All pieces or the `chosen` ones times `x`, whose rows `places` are the `columns`."""
        chosen = np.arange(len(self._heights)) if chosen is None else chosen
        y = np.empty((self._heights[chosen].sum(), x.shape[1]))
        self._multiply(False, chosen, places, np.ascontiguousarray(x, float), y)
        return y

    def add_transposed(self, places: Integers, x: Floats, y: Floats) -> None:
        """Add the transpose times `y` to such an `x`, which is C-ordered."""
        assert x.flags.c_contiguous and y.shape == (self.row_starts[-1], x.shape[1])
        chosen = np.arange(len(self._heights))
        self._multiply(True, chosen, places, x, np.ascontiguousarray(y, float))

    def _transfer(self, at: "Rows", columns: Integers, matrix: Floats, scale: float) -> None:
        assert matrix.shape[1] == len(columns)
        rows = [_indices(part) for part in (at.pieces, at.firsts, at.rows)]
        arrays = (_indices(columns), matrix)
        kernels().transfer(
            self._handle.ctypes.data,
            len(at.pieces),
            *_addresses(rows),
            len(columns),
            *_addresses(arrays),
            scale,
        )

    def _multiply(
        self, transposed: bool, chosen: Integers, places: Integers, x: Floats, y: Floats
    ) -> None:
        indices = (_indices(chosen), np.ascontiguousarray(places, np.int32))
        kernels().multiply_pieces(
            self._handle.ctypes.data,
            transposed,
            len(chosen),
            *_addresses(indices),
            x.shape[1],
            *_addresses((x, y, self._work)),
        )


@dataclass(frozen=True)
class Rows:
    """Where a matrix has some `pieces`: row i of the c-th is its row `rows[firsts[c] + i]`."""

    pieces: Integers
    firsts: Integers
    rows: Integers


class UpperSum:
    """Adds dense panels to `matrix`, an upper triangle whose pattern already has room for them.

    Rows with the same `group` must end in the same pattern.
    """

    def __init__(self, matrix: csr_array, group: Integers) -> None:
        self._arrays = (
            np.ascontiguousarray(group, np.int64),
            np.ascontiguousarray(matrix.indptr, np.int64),
            np.ascontiguousarray(matrix.indices, np.int32),
            matrix.data,
        )
        self._addresses = _addresses(self._arrays)

    def add(self, columns: Integers, panel: Floats) -> None:
        """Add the upper part of the C-ordered `panel` at `columns`, whose first are its rows."""
        kernels().add_panel(*panel.shape, columns.ctypes.data, panel.ctypes.data, *self._addresses)


def _indices(array: Integers) -> Integers:
    return np.ascontiguousarray(array, np.int64)


def _addresses(arrays: Sequence[np.ndarray]) -> list[int]:
    """The caller must hold on to the arrays while C reads them."""
    return [array.ctypes.data for array in arrays]

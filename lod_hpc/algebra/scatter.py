"""Indexed additions in C, which NumPy would do through temporary copies."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.algebra.native import kernels
from lod_hpc.support.arrays import Floats, Integers


@dataclass(frozen=True)
class Block:
    """On one element, the values [function, rim node] of the functions `columns`, ascending."""

    columns: Integers
    values: Floats


class BlockSum:
    """Subtracts functions on patches from `blocks`, which have room for all their columns."""

    def __init__(self, blocks: Mapping[int, Block]) -> None:
        self._blocks, self._numbers = blocks, np.array(sorted(blocks), np.int64)
        arrays = [(blocks[n].values, blocks[n].columns) for n in self._numbers.tolist()]
        addresses = [[array.ctypes.data for array in pair] for pair in arrays]
        self._addresses = np.array(addresses, np.uintp).reshape(-1, 2).T

    def subtract(
        self, members: Integers, offsets: Integers, variables: Integers, part: Block
    ) -> None:
        """`part` is [column, variable], and the m-th member has `variables` from `offsets[m]`."""
        values = np.ascontiguousarray(part.values)
        columns = np.ascontiguousarray(part.columns, np.int64)
        targets = np.ascontiguousarray(self._addresses[:, np.searchsorted(self._numbers, members)])
        layout = (len(members), offsets.ctypes.data, variables.ctypes.data)
        arrays = (array.ctypes.data for array in (columns, values, *targets))
        kernels().subtract_from_blocks(*layout, values.shape[1], len(columns), *arrays)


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
        self._addresses = [array.ctypes.data for array in self._arrays]

    def add(self, columns: Integers, panel: Floats) -> None:
        """Add the upper part of the C-ordered `panel` at `columns`, whose first are its rows."""
        kernels().add_panel(*panel.shape, columns.ctypes.data, panel.ctypes.data, *self._addresses)

"""Indexed additions in C, which NumPy would do through temporary copies."""

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.algebra.native import kernels
from lod_hpc.support.arrays import Floats, Integers


def subtract_from_blocks(
    starts: Integers, variables: Integers, columns: Integers, values: Floats, addresses: np.ndarray
) -> None:
    """Subtract `values` [column, variable] from the blocks of a patch's members.

    `addresses` holds those of the blocks' values in its first row, of their columns in the second.
    """
    values, addresses = np.ascontiguousarray(values), np.ascontiguousarray(addresses)
    columns = np.ascontiguousarray(columns, np.int64)
    kernels().subtract_from_blocks(
        len(starts) - 1, starts.ctypes.data, variables.ctypes.data, values.shape[1], len(columns),
        columns.ctypes.data, values.ctypes.data, addresses[0].ctypes.data, addresses[1].ctypes.data,
    )  # fmt: skip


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

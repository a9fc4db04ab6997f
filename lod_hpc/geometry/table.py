"""Arrays over a whole mesh, of which a rank computes only the rows that it looks at."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from lod_hpc.support.arrays import Integers

_BLOCK = 256  # rows that are computed together


class Table(NDArrayOperatorsMixin):
    """A read-only array of `length` rows. `compute` gives those with some consecutive numbers.

    Indexing computes the blocks of rows that it needs, and any other use computes all. The rows
    that are never written take no memory, as the system hands out pages at their first use.
    """

    def __init__(self, length: int, compute: Callable[[Integers], NDArray[Any]]) -> None:
        example = compute(np.arange(1))
        self._values, self._compute = np.empty((length, *example.shape[1:]), example.dtype), compute
        self._missing = np.ones(-(-length // _BLOCK), bool)
        self._is_whole, self.shape = False, self._values.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        if not self._is_whole:
            self._require(key[0] if isinstance(key, tuple) else key)
        return self._values[key]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self[:], dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, /, *inputs: Any, **more: Any) -> Any:
        return getattr(ufunc, method)(
            *(a[:] if isinstance(a, Table) else a for a in inputs), **more
        )

    @property
    def T(self) -> NDArray[Any]:
        """All rows, transposed."""
        return self[:].T

    def _require(self, rows: Any) -> None:
        length = self.shape[0]
        if isinstance(rows, int | np.integer) and not self._missing[rows % length // _BLOCK]:
            return
        rows = np.arange(*rows.indices(length)) if isinstance(rows, slice) else np.ravel(rows)
        blocks = (rows.nonzero()[0] if rows.dtype == bool else rows.astype(int) % length) // _BLOCK
        if not len(wanted := blocks[self._missing[blocks]]):
            return
        for block in np.unique(wanted).tolist():
            numbers = np.arange(block * _BLOCK, min((block + 1) * _BLOCK, length))
            self._values[numbers], self._missing[block] = self._compute(numbers), False
        self._is_whole = not self._missing.any()


# By element, vertex or entity. Index it with what this rank needs, never with everything.
Rows: TypeAlias = NDArray[Any] | Table

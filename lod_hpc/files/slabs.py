"""Arrays that stay in their files: mapped where the bytes are plain, else unpacked by slab."""

import io
import math
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError

CACHE_BYTES = 2**28


def map_array(
    source: Path | io.BytesIO,
    name: str,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    order: Literal["C", "F"] = "C",
) -> NDArray[Any]:
    """The array that starts at `offset`. Only the pages that are sliced are ever read."""
    needed = math.prod(shape) * dtype.itemsize
    if (present := length_of(source) - offset) < needed:
        raise InputError(
            f"{name} is truncated: it promises {needed} bytes of values and has "
            f"{max(present, 0)}. Copy or save it again."
        )
    data = np.memmap(source, mode="r") if isinstance(source, Path) else source.getvalue()
    return np.ndarray(shape, dtype, buffer=data, offset=offset, order=order)


def length_of(source: Path | io.BytesIO) -> int:
    """The number of bytes in a file, or in its unpacked content."""
    return source.stat().st_size if isinstance(source, Path) else len(source.getvalue())


class SlabArray:
    """An array that is unpacked in slabs along its first axis, of which the latest are kept."""

    def __init__(
        self,
        shape: tuple[int, ...],
        thickness: int,
        unpack: Callable[[int], NDArray[Any]],
        cache_bytes: int = CACHE_BYTES,
    ) -> None:
        """`unpack(n)` gives the rows from `n * thickness` up to the next slab."""
        self.shape = shape
        self._thickness = thickness
        self._unpack = unpack
        self._cache_bytes = cache_bytes
        self._cache: OrderedDict[int, NDArray[Any]] = OrderedDict()

    def __getitem__(self, window: tuple[slice, ...], /) -> NDArray[Any]:
        start, stop, step = window[0].indices(self.shape[0])
        if start >= stop:
            return np.broadcast_to(0.0, self.shape)[window]
        parts = []
        for number in range(start // self._thickness, (stop - 1) // self._thickness + 1):
            first = number * self._thickness
            rows = slice(max(start - first, 0), stop - first)
            parts.append(self._slab(number)[(rows, *window[1:])])
        # The next element lies in the same slabs, so these stay whatever their size.
        slab_bytes = next(iter(self._cache.values())).nbytes
        while len(self._cache) > max(len(parts), self._cache_bytes // slab_bytes):
            self._cache.popitem(last=False)
        return np.concatenate(parts)[::step]

    def _slab(self, number: int) -> NDArray[Any]:
        if number not in self._cache:
            self._cache[number] = self._unpack(number)
        self._cache.move_to_end(number)
        return self._cache[number]

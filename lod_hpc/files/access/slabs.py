"""Arrays that are read on demand: by a memory map, or by decompressing one slab at a time."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.files.access.opening import Source

CACHE_BYTES = 2**28


def map_array(
    source: Source,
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


def length_of(source: Source) -> int:
    """The number of bytes in a file, or in its unpacked content."""
    return source.stat().st_size if isinstance(source, Path) else len(source.getvalue())


class SlabArray:
    """An array that is decoded block by block on demand, with a cache of the recent blocks."""

    def __init__(
        self,
        shape: tuple[int, ...],
        thickness: int | tuple[int, ...],
        unpack: Callable[[int], NDArray[Any]],
        cache_bytes: int = CACHE_BYTES,
    ) -> None:
        """`thickness` is along the first axis, or along each. `unpack(n)` gives the nth block."""
        self.shape = shape
        self._block = (thickness, *shape[1:]) if isinstance(thickness, int) else thickness
        self._counts = [-(-count // size) for count, size in zip(shape, self._block, strict=True)]
        self._unpack = unpack
        self._cache_bytes = cache_bytes
        self._cache: OrderedDict[int, NDArray[Any]] = OrderedDict()

    def window_of(self, number: int) -> tuple[slice, ...]:
        """The cells of the nth block."""
        pairs = zip(np.unravel_index(number, self._counts), self._block, strict=True)
        return tuple(slice(int(i) * size, (int(i) + 1) * size) for i, size in pairs)

    def __getitem__(self, window: tuple[slice, ...], /) -> NDArray[Any]:
        window += (slice(None),) * (len(self.shape) - len(window))
        cells = [range(count)[part] for count, part in zip(self.shape, window, strict=True)]
        if not all(cells):
            return np.broadcast_to(0.0, self.shape)[window]
        result, used = None, 0
        for pieces in itertools.product(*map(_pieces, cells, self._block)):
            indices, sources, targets = zip(*pieces, strict=True)
            block = self._slab(int(np.ravel_multi_index(indices, self._counts)))
            result = np.empty(list(map(len, cells)), block.dtype) if result is None else result
            result[targets], used = block[sources], used + 1
        assert result is not None
        # The next element lies in the same slabs, so these stay whatever their size.
        most = self._cache_bytes // (math.prod(self._block) * result.itemsize)
        while len(self._cache) > max(used, most):
            self._cache.popitem(last=False)
        return result

    def _slab(self, number: int) -> NDArray[Any]:
        if number not in self._cache:
            self._cache[number] = self._unpack(number)
        self._cache.move_to_end(number)
        return self._cache[number]


def _pieces(cells: range, size: int) -> Iterator[tuple[int, slice, slice]]:
    """Split `cells` by block. Yield its number, the slice of the block and that of `cells`."""
    done = 0
    while done < len(cells):
        block, start = divmod(cells[done], size)
        count = min(len(range(start, size, cells.step)), len(cells) - done)
        source = slice(start, start + count * cells.step, cells.step)
        yield block, source, slice(done, done + count)
        done += count

"""HDF5 and NetCDF-4 files. A file is open only while a block is read, and is never locked."""

import contextlib
import fcntl
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.files.access.limits import check_cells, check_memory
from lod_hpc.files.access.opening import Source, reading, unpacked
from lod_hpc.files.access.slabs import SlabArray
from lod_hpc.files.arrays.attributes import apply_attributes, axis_order
from lod_hpc.files.contents import Contents
from lod_hpc.files.metadata import read_named_arrays
from lod_hpc.files.options import Options

# Enough that opening the file costs less than reading the block.
_BLOCK_BYTES = 2**19


def read(path: Path, options: Options, *, matlab: bool = False) -> Contents:
    """Open the one dataset, the one named by `--field`, or kx, ky and kz.

    With `matlab`, the file is a .mat file of version 7.3, which stores its axes reversed.
    """
    import h5py

    datasets: dict[str, Any] = {}

    def collect(key: str, item: Any) -> None:
        is_real = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and not item.is_scale
        if is_real and not (matlab and _is_matlab_internal(key, item.attrs, item.parent.attrs)):
            datasets[key] = item

    source = unpacked(path.absolute())
    with _opened(source, str(path)) as file:
        file.visititems(collect)
        shapes = {key: item.shape or () for key, item in datasets.items()}

        def open_dataset(key: str) -> _Dataset:
            dataset = datasets[key]
            stored = range(dataset.ndim)
            order = stored[::-1] if matlab else axis_order(dataset) or stored
            return _Dataset(source, dataset, str(path), order)

        contents = read_named_arrays(shapes, options.field, path, open_dataset)
        apply_attributes(contents, [datasets[key] for key in contents.names], str(path))
    return contents


@contextlib.contextmanager
def _opened(source: Source, name: str) -> Iterator[Any]:
    import h5py

    with reading(name, "HDF5 file"), contextlib.ExitStack() as stack:
        # Parallel file systems often cannot lock, but a file that this process has open already
        # must be opened in the same way.
        for locking in (False, None, True):
            with contextlib.suppress(OSError):
                file = stack.enter_context(h5py.File(source, "r", locking=locking))
                break
        else:
            if isinstance(source, Path) and _is_locked(source):
                raise InputError(f"cannot read {name}: it is open in another program. Close it.")
            file = stack.enter_context(h5py.File(source, "r", locking=False))
        yield file


def _is_locked(path: Path) -> bool:
    with path.open("rb") as stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def _is_matlab_internal(key: str, attributes: Mapping[str, Any], group: Mapping[str, Any]) -> bool:
    """Whether a dataset is text, an empty array, or a piece of a cell array or sparse matrix."""
    is_text = attributes.get("MATLAB_class") in (b"char", b"string")
    return (
        key.startswith("#") or is_text or "MATLAB_empty" in attributes or "MATLAB_sparse" in group
    )


class _Dataset:
    """A dataset that is read in blocks of whole chunks.

    `order` lists the stored axes as they are to appear. None adds an axis of one cell, and a
    stored axis that is left out must have one cell.
    """

    def __init__(self, source: Source, dataset: Any, name: str, order: Sequence[int | None]):
        self._source, self._key, self._name, self._order = source, dataset.name, name, order
        self.shape = tuple(1 if axis is None else dataset.shape[axis] for axis in order)
        block = list(dataset.chunks or [1] * dataset.ndim)
        check_cells([max(count, 1) for count in dataset.shape], name)
        check_memory(math.prod(block) * dataset.dtype.itemsize, f"a chunk of {self._key} in {name}")
        for axis in reversed(range(dataset.ndim)):
            times = max(_BLOCK_BYTES // (math.prod(block) * dataset.dtype.itemsize), 1)
            block[axis] = max(min(times * block[axis], dataset.shape[axis]), 1)
        self._blocks = SlabArray(dataset.shape, tuple(block), self._unpack)
        self._first = dataset[tuple(map(slice, block))]
        self._stamp = self._last_change()

    def __getitem__(self, window: tuple[slice, ...], /) -> NDArray[Any]:
        parts = dict(zip(self._order, window, strict=False))
        stored = range(len(self._blocks.shape))
        values = self._blocks[tuple(parts.get(axis, slice(None)) for axis in stored)]
        shape = [1 if axis is None else values.shape[axis] for axis in self._order]
        kept = [axis for axis in self._order if axis is not None]
        return np.moveaxis(values, kept, range(len(kept))).reshape(shape)

    def _last_change(self) -> int:
        return self._source.stat().st_mtime_ns if isinstance(self._source, Path) else 0

    def _unpack(self, number: int) -> NDArray[Any]:
        if not number:
            return self._first
        with _opened(self._source, self._name) as file:
            dataset = file.get(self._key)
            # Users may add their results to the file, but not replace what is being read.
            if self._last_change() != self._stamp and not (
                getattr(dataset, "shape", None) == self._blocks.shape
                and np.array_equal(dataset[self._blocks.window_of(0)], self._first, equal_nan=True)
            ):
                raise InputError(f"{self._key} in {self._name} has changed. Read the file again.")
            return dataset[self._blocks.window_of(number)]

"""HDF5 files, through h5py, which reads only the chunks that a window touches."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from lod_hpc.files.contents import Contents, choose, left_out
from lod_hpc.files.limits import check_memory
from lod_hpc.files.opening import reading, unpacked
from lod_hpc.files.options import Options
from lod_hpc.files.slabs import CACHE_BYTES


def read(path: Path, options: Options, *, matlab: bool = False) -> Contents:
    """Open the one dataset, the one named by `--field`, or kx, ky and kz.

    With `matlab`, the file is a .mat file of version 7.3, which stores its axes reversed.
    """
    import h5py

    datasets: dict[str, Any] = {}

    def collect(key: str, item: Any) -> None:
        is_real = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.shape
        if is_real and not (matlab and _is_matlab_internal(key, item.attrs, item.parent.attrs)):
            datasets[key] = item

    with reading(path, "HDF5 file"):
        # Parallel file systems often cannot lock, and nothing is written.
        file = h5py.File(
            unpacked(path), "r", locking=False, rdcc_nbytes=CACHE_BYTES, rdcc_nslots=100_003
        )
        file.visititems(collect)
        names = [key for key, item in datasets.items() if item.size > 1] or list(datasets)
        chosen = choose(names, options.field, path)
        arrays = {key: _Dataset(datasets[key], f"{key} in {path}", matlab) for key in chosen}
    notices = left_out(names, chosen, options.field)
    return Contents([arrays[key] for key in chosen], notices=notices, is_array=True)


def _is_matlab_internal(key: str, attributes: Mapping[str, Any], group: Mapping[str, Any]) -> bool:
    """Whether a dataset is text, an empty array, or a piece of a cell array or sparse matrix."""
    is_text = attributes.get("MATLAB_class") in (b"char", b"string")
    return (
        key.startswith("#") or is_text or "MATLAB_empty" in attributes or "MATLAB_sparse" in group
    )


class _Dataset:
    """A dataset whose damage is reported as bad input, with its axes perhaps reversed."""

    def __init__(self, dataset: Any, name: str, is_reversed: bool) -> None:
        if dataset.chunks:
            check_memory(math.prod(dataset.chunks) * dataset.dtype.itemsize, f"a chunk of {name}")
        self.shape = dataset.shape[::-1] if is_reversed else dataset.shape
        self._dataset = dataset
        self._name = name
        self._is_reversed = is_reversed

    def __getitem__(self, window: tuple[slice, ...], /) -> NDArray[Any]:
        with reading(self._name, "dataset"):
            if self._is_reversed:
                return self._dataset[(..., *window[::-1])].T
            return self._dataset[window]

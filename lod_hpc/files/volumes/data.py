"""The voxels that follow a MetaImage or NRRD header: raw, compressed or as text."""

import bz2
import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.files.access.limits import check_memory
from lod_hpc.files.access.opening import Source, decode, stream_of
from lod_hpc.files.access.slabs import length_of, map_array
from lod_hpc.files.contents import Contents, choose
from lod_hpc.files.tables.rows import parse_body
from lod_hpc.files.voxels import choose_channels
from lod_hpc.support.inputs import note_input

_LONGEST_HEADER = 2**20


def spatial_contents(
    values: NDArray[Any], kinds: Sequence[str], field: str | None, name: str
) -> Contents:
    """The voxels of one channel or time. `kinds` says what each axis is, the fastest first."""
    if len(kinds) != values.ndim or "space" not in kinds:
        raise InputError(f"{name} has no axis in space, or miscounts its axes. Save it again.")
    others = [axis for axis, kind in enumerate(kinds) if kind != "space"]
    values = np.moveaxis(values, [-1 - axis for axis in others], range(len(others)))
    long = [(kinds[a], count) for a, count in zip(others, values.shape, strict=False) if count > 1]
    values = values.squeeze(tuple(i for i in range(len(others)) if values.shape[i] == 1))
    if not long:
        choose(["values"], field, name)
        return Contents([values], is_image=True)
    return Contents([values[at] for at in choose_channels(long, field, name)], is_image=True)


def data_file(header: Path, written: str) -> Path:
    """The separate file of values that a header names."""
    path = header.parent / written.replace("\\", "/")
    if (written.upper().split()[:1] == ["LIST"] or "%" in written) and not path.is_file():
        raise InputError(f"{header} has its slices in several files. Save it as one volume.")
    if not path.is_file():
        raise InputError(f"{header} has its values in {path}, which is no file. Put it there.")
    note_input(path)
    return path


def map_values(
    source: Source, start: int, shape: tuple[int, ...], dtype: np.dtype[Any], name: str
) -> NDArray[Any]:
    """The raw values from `start` on. With a start of -1 they are the last bytes of the file."""
    spare = length_of(source) - math.prod(shape) * dtype.itemsize
    # A line end may follow the values.
    if start >= 0 and spare - start > 2:
        raise InputError(
            f"{name} has {spare - start} bytes more than its header describes. Check the header."
        )
    return map_array(source, name, start if start >= 0 else max(spare, 0), shape, dtype)


def inflate_values(
    source: Source,
    start: int,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    name: str,
    skip: int = 0,
) -> NDArray[Any]:
    """The compressed values from `start` on, after `skip` unpacked bytes, or with -1 the last."""
    needed = math.prod(shape) * dtype.itemsize
    most = needed + (skip if skip >= 0 else _LONGEST_HEADER)
    check_memory(2 * most, f"unpacking {name}")
    with stream_of(source) as stream:
        stream.seek(start)
        packed = stream.read()
    # The flag 32 accepts zlib's header and gzip's.
    unpacker = bz2.BZ2Decompressor() if packed[:3] == b"BZh" else zlib.decompressobj(15 | 32)
    data = unpacker.decompress(packed, most + 1)
    if not unpacker.eof:
        raise ValueError("the packed values do not end where the header says")
    return np.frombuffer(data, dtype, offset=skip if skip >= 0 else len(data) - needed).reshape(
        shape
    )


def parse_values(source: Source, start: int, shape: tuple[int, ...], name: str) -> NDArray[Any]:
    """The values that are written as text from `start` on."""
    check_memory(8 * length_of(source), f"parsing {name}")
    with stream_of(source) as stream:
        header = "\n" * stream.read(start).count(b"\n")
        rows = parse_body(header + decode(stream.read(), name), len(header), name)
    if rows.values.size != math.prod(shape):
        raise rows.wrong_count(f"the header promises {math.prod(shape)}")
    return rows.values.reshape(shape)

"""NumPy's .npz archives, read by window where `numpy.load` would unpack a whole array."""

import io
import math
import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import Sliceable, check_real
from lod_hpc.files.access.limits import check_memory
from lod_hpc.files.access.opening import Source, reading, stream_of, unpacked
from lod_hpc.files.access.slabs import SlabArray
from lod_hpc.files.arrays.npy import Header, read_header
from lod_hpc.files.contents import Contents
from lod_hpc.files.metadata import read_named_arrays
from lod_hpc.files.options import Options
from lod_hpc.support.arrays import Floats

EDGE_NAMES = ("x_edges", "y_edges", "z_edges")
SLAB_BYTES = 2**22
# A member's local header, down to the lengths of the name and the extra field that follow it.
_LOCAL_HEADER = struct.Struct("<26xHH")


def read(path: Path, options: Options) -> Contents:
    """Open the one array, the one named by `--field`, or kx, ky and kz, with any edges."""
    source = unpacked(path)
    with reading(path, ".npz file"):
        archive = zipfile.ZipFile(source)
        members = {
            member.filename.removesuffix(".npy"): member
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        shapes = {key: read_header(archive.open(m), str(path)).shape for key, m in members.items()}

        def open_member(key: str) -> Sliceable:
            return _open_member(source, archive, members[key], f"{key} in {path}")

        vectors = [key for key in EDGE_NAMES if len(shapes.get(key, ())) == 1]
        others = {key: shape for key, shape in shapes.items() if key not in vectors}
        if vectors and others and options.field not in vectors:
            contents = read_named_arrays(others, options.field, path, open_member)
            edges = {key: np.array(open_member(key)[(slice(None),)], float) for key in vectors}
            if _fit(edges, shape := contents.components[0].shape):
                contents.is_array = len(edges) < len(shape)
                contents.set_edges(list(edges.values()))
                return contents
        # Edges that do not fit are named in a notice, like any other vector.
        return read_named_arrays(shapes, options.field, path, open_member)


def _fit(edges: dict[str, Floats], shape: tuple[int, ...]) -> bool:
    """Whether they bound the cells of an array [z, y, x], of diagonals or of matrices."""
    cells, tail = shape[: len(edges)][::-1], shape[len(edges) :]
    expected = [(key, count + 1) for key, count in zip(EDGE_NAMES, cells, strict=False)]
    return (
        [(key, len(along)) for key, along in edges.items()] == expected
        and set(tail) <= {len(edges)}
        and all(np.isfinite(along).all() for along in edges.values())
        and all(set(np.sign(np.diff(along))) in ({1}, {-1}) for along in edges.values())
    )


def _open_member(
    source: Source, archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str
) -> Sliceable:
    with archive.open(member) as stream:
        header = read_header(stream, name)
    check_real(header.dtype, name)
    needed = math.prod(header.shape) * header.dtype.itemsize
    if member.file_size < header.length + needed:
        raise InputError(f"{name} is truncated: it promises {needed} bytes. Save it again.")
    # A small array is unpacked whole, which also verifies its checksum.
    is_small = needed <= SLAB_BYTES
    if member.compress_type == zipfile.ZIP_STORED and not is_small:
        with stream_of(source) as stream:
            stream.seek(member.header_offset)
            skipped = sum(_LOCAL_HEADER.unpack(stream.read(_LOCAL_HEADER.size)))
            return header.map(source, name, stream.tell() + skipped)
    # In Fortran order every row of elements crosses every slab, so there is nothing to save.
    if is_small or header.order == "F":
        check_memory(needed, f"unpacking {name}")
        return header.map(io.BytesIO(archive.read(member)), name)
    return _by_slab(archive, member, header, name)


def _by_slab(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, header: Header, name: str
) -> SlabArray:
    row_bytes = math.prod(header.shape[1:]) * header.dtype.itemsize
    check_memory(row_bytes, f"unpacking one layer of {name}")
    thickness = max(1, SLAB_BYTES // row_bytes)
    stream = archive.open(member)

    def unpack(number: int) -> NDArray[Any]:
        rows = min(thickness, header.shape[0] - number * thickness)
        with reading(name, "array"):
            stream.seek(header.length + number * thickness * row_bytes)
            values = np.frombuffer(stream.read(rows * row_bytes), header.dtype)
            return values.reshape(rows, *header.shape[1:])

    return SlabArray(header.shape, thickness, unpack)

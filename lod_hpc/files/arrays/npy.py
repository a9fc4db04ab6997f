"""NumPy's .npy files. The header is read by NumPy, and nothing is ever unpickled."""

from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import check_real
from lod_hpc.files.access.opening import Source, reading, stream_of, unpacked
from lod_hpc.files.access.slabs import map_array
from lod_hpc.files.contents import Contents, choose
from lod_hpc.files.options import Options


class Header(NamedTuple):
    """The header of a .npy file, and its `length` in bytes."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    length: int

    def map(self, source: Source, name: str, start: int = 0) -> NDArray[Any]:
        """The array of the .npy file that lies at `start` in `source`."""
        return map_array(source, name, start + self.length, self.shape, self.dtype, self.order)


def read(path: Path, options: Options) -> Contents:
    """Memory-map the array."""
    choose(["values"], options.field, path)
    source = unpacked(path)
    with reading(path, ".npy file"), stream_of(source) as stream:
        header = read_header(stream, str(path))
        check_real(header.dtype, str(path))
        return Contents([header.map(source, str(path))], is_array=True)


def read_header(stream: IO[bytes], name: str) -> Header:
    """The header at the start of `stream`."""
    if stream.read(1) == b"\x80":
        raise InputError(f"{name} is pickled, and loading it could run code. Use numpy.save.")
    stream.seek(0)
    if npy_format.read_magic(stream) == (1, 0):
        shape, is_fortran, dtype = npy_format.read_array_header_1_0(stream)
    else:
        shape, is_fortran, dtype = npy_format.read_array_header_2_0(stream)
    return Header(shape, dtype, "F" if is_fortran else "C", stream.tell())

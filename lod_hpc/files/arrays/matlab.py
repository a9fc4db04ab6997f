"""MATLAB's .mat files. An array keeps the indices that it has in MATLAB: A(y, x), A(z, y, x)."""

import math
from pathlib import Path

from lod_hpc.fields.grid import Sliceable, check_real
from lod_hpc.files.access.limits import check_memory
from lod_hpc.files.access.opening import first_bytes, reading, stream_of, unpacked
from lod_hpc.files.arrays import hdf5
from lod_hpc.files.contents import Contents
from lod_hpc.files.metadata import read_named_arrays
from lod_hpc.files.options import Options

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")
# Version 7.3 is HDF5 behind a header of this length.
_HEADER_BYTES = 512


def read(path: Path, options: Options) -> Contents:
    """Read the one array, the one named by `--field`, or kx, ky and kz."""
    if first_bytes(path, _HEADER_BYTES + 4)[_HEADER_BYTES:] == b"\x89HDF":
        return hdf5.read(path, options, matlab=True)

    import scipy.io

    with reading(path, ".mat file"), stream_of(unpacked(path)) as stream:
        listed = scipy.io.whosmat(stream)
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_NUMERIC_CLASSES)}

        def load(name: str) -> Sliceable:
            check_memory(8 * math.prod(shapes[name]), f"unpacking {path}")
            values = scipy.io.loadmat(stream, variable_names=[name])[name]
            check_real(values.dtype, f"{name} in {path}")
            # A sparse logical matrix is listed like a dense one.
            return values.toarray() if hasattr(values, "toarray") else values

        return read_named_arrays(shapes, options.field, path, load)

"""MATLAB's .mat files. An array keeps the indices that it has in MATLAB: A(y, x), A(z, y, x)."""

import math
from pathlib import Path

from lod_hpc.fields.grid import check_real
from lod_hpc.files import hdf5
from lod_hpc.files.contents import Contents, choose, left_out
from lod_hpc.files.limits import check_memory
from lod_hpc.files.opening import first_bytes, reading, stream_of, unpacked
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
        sizes = {
            name: math.prod(shape)
            for name, shape, kind in scipy.io.whosmat(stream)
            if kind.startswith(_NUMERIC_CLASSES)
        }
        names = [name for name, size in sizes.items() if size > 1] or list(sizes)
        chosen = choose(names, options.field, path)
        check_memory(8 * sum(sizes[name] for name in set(chosen)), f"unpacking {path}")
        arrays = scipy.io.loadmat(stream, variable_names=sorted(set(chosen)))
        for name in set(chosen):
            # A sparse logical matrix is listed like a dense one.
            if hasattr(arrays[name], "toarray"):
                arrays[name] = arrays[name].toarray()
            check_real(arrays[name].dtype, f"{name} in {path}")
    notices = left_out(names, chosen, options.field)
    return Contents([arrays[key] for key in chosen], notices=notices, is_array=True)

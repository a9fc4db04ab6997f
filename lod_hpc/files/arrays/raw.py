"""Raw bytes with no header, x running fastest."""

import math
from pathlib import Path

from lod_hpc.errors import InputError
from lod_hpc.files.access.opening import reading, unpacked
from lod_hpc.files.access.slabs import length_of, map_array
from lod_hpc.files.contents import Contents, choose
from lod_hpc.files.options import Options
from lod_hpc.support.arrays import describe_shape


def read(path: Path, options: Options) -> Contents:
    """Memory-map the file, which must be exactly as long as `--shape` and `--dtype` say."""
    if options.shape is None or options.dtype is None:
        raise InputError(
            f"{path} is raw bytes, which carry no grid or type. Give both --shape and --dtype."
        )
    choose(["values"], options.field, path)
    source = unpacked(path)
    needed = math.prod(options.shape) * options.dtype.itemsize
    if length_of(source) != needed:
        raise InputError(
            f"{path} has {length_of(source)} bytes, but {describe_shape(options.shape)} cells of "
            f"{options.dtype} take {needed}. Check --shape and --dtype, and that the file is whole."
        )
    with reading(path):
        return Contents([map_array(source, str(path), 0, options.shape[::-1], options.dtype)])

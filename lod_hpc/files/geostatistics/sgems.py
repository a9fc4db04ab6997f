"""SGeMS's own binary files, which are big-endian. Only a Cartesian grid is read."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.access.limits import check_cells
from lod_hpc.files.access.opening import reading, stream_of, unpacked
from lod_hpc.files.access.slabs import map_array
from lod_hpc.files.contents import Contents, read_chosen
from lod_hpc.files.metadata import decode_values
from lod_hpc.files.options import Options
from lod_hpc.files.voxels import set_lengths

MAGIC = b"\xb2\x11\x17\x5d"
NO_DATA = -9966699


def read(path: Path, options: Options) -> Contents:
    """Read the only property, the one named by `--field`, or kx, ky and kz."""
    name, source = str(path), unpacked(path)
    with reading(path, "SGeMS file"), stream_of(source) as stream:

        def take(layout: str) -> tuple[Any, ...]:
            return struct.unpack(f">{layout}", stream.read(struct.calcsize(f">{layout}")))

        def text() -> str:
            return take(f"{min(*take('I'), 2**16)}s")[0].rstrip(b"\0").decode("latin-1")

        stream.seek(len(MAGIC))
        if (kind := text()) != "Cgrid":
            raise InputError(f"{name} holds an SGeMS {kind[:40]}. Save a Cartesian grid.")
        text(), take("i")  # The grid's name, and the version.
        counts, steps, centre = take("3I"), take("3f"), take("3f")
        check_cells(counts, name)
        names = [text() for _ in range(*take("I"))]
        shape = (len(names), *counts[::-1])
        properties = list(map_array(source, name, stream.tell(), shape, np.dtype(">f4")))
    contents = read_chosen(names, options.field, name, lambda key: properties[names.index(key)])
    contents.is_image = True
    decode_values(contents, [NO_DATA])
    # A length such as 0.1 was rounded to single precision.
    steps, centre = (tuple(float(str(np.float32(x))) for x in xs) for xs in (steps, centre))
    set_lengths(contents, name, steps, centre, is_centre=True)
    return contents

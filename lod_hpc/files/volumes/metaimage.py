"""MetaImage files: a text header, with the voxels behind it or in a second file."""

from pathlib import Path

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.access.limits import check_cells
from lod_hpc.files.access.opening import as_utf8, decode, reading, stream_of
from lod_hpc.files.contents import Contents
from lod_hpc.files.metadata import note_unapplied
from lod_hpc.files.options import Options
from lod_hpc.files.volumes import data
from lod_hpc.files.voxels import set_lengths

_META_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_META_TYPES |= {f"U{kind}": f"u{code[1]}" for kind, code in _META_TYPES.items()}
_META_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_KNOWN = (
    r"Object\w*Type|NDims|DimSize|Element(Type|DataFile|NumberOfChannels|ByteOrderMSB|Size|Min|Max)"
    r"|BinaryData\w*|CompressedData\w*|HeaderSize|\w+Version|(Parent)?ID|Color|CenterOfRotation"
    r"|AnatomicalOrientation|DistanceUnits|AcquisitionDate|ITK_\w+"
)


def read(path: Path, options: Options) -> Contents:
    """Read the header, and memory-map the voxels unless they are compressed or text."""
    name, source = str(path), as_utf8(path)
    header: dict[str, str] = {}
    unapplied: dict[str, str] = {}  # The keys as they are spelt, by their lower case.

    def numbers(*keys: str) -> list[float]:
        key = next(filter(header.get, keys), "")
        unapplied.pop(key, None)
        return [float(word) for word in header.get(key, "").split()]

    def is_set(key: str, default: str = "f") -> bool:
        return header.get(key, default)[:1].lower() in ("t", "1")

    with reading(path, "MetaImage"):
        with stream_of(source) as stream:
            while "elementdatafile" not in header and (line := stream.readline(2**16)):
                key, _, value = decode(line, name).partition("=")
                header[key.strip().lower()] = value.strip()
                unapplied[key.strip().lower()] = key.strip()
            offset = stream.tell()
        for key in ("DimSize", "ElementType", "ElementDataFile"):
            if not header.get(key.lower()):
                raise InputError(f"{name} is no whole MetaImage: it has no {key}. Save it again.")
        counts = [int(word) for word in header["dimsize"].split()]
        channels = int(header.get("elementnumberofchannels", 1))
        shape = (*counts[::-1], channels)
        check_cells(shape[::-1], name)
        is_big = is_set("binarydatabyteordermsb") or is_set("elementbyteordermsb")
        code = _META_TYPES[header["elementtype"].removeprefix("MET_").removesuffix("_ARRAY")]
        dtype = np.dtype(code).newbyteorder(">" if is_big else "<")
        if header["elementdatafile"].upper() != "LOCAL":
            source, offset = data.data_file(path, header["elementdatafile"]), 0
        skip = int(header.get("headersize", 0))
        if not is_set("binarydata", "t"):
            values = data.parse_values(source, offset, shape, name)
        elif is_set("compresseddata"):
            values = data.inflate_values(source, max(offset, skip), shape, dtype, name)
        else:
            values = data.map_values(source, skip or offset, shape, dtype, name)
        kinds = ["channel", *("space" if axis < 3 else "time" for axis in range(len(counts)))]
        contents = data.spatial_contents(values, kinds, options.field, name)
        if steps := numbers("elementspacing", "elementsize"):
            # Each row is the direction of one axis.
            cosines = numbers("elementdirection", "transformmatrix", "orientation", "rotation")
            rows = np.reshape(cosines or np.eye(len(counts)), (len(counts), -1))
            vectors = rows * np.reshape(steps, (len(counts), 1))
            centre = numbers("elementorigin", "offset", "origin", "position")
            set_lengths(contents, name, vectors[:3, :3], centre, is_centre=True)
    note_unapplied(contents, "MetaImage keys", filter(None, unapplied.values()), _KNOWN)
    return contents

"""MetaImage and NRRD: a header of text, and voxels behind it or in a file beside it."""

import io
import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.files.contents import Contents, choose
from lod_hpc.files.limits import check_cells, check_memory
from lod_hpc.files.opening import decode, narrowed, reading, stream_of
from lod_hpc.files.options import Options
from lod_hpc.files.rows import parse_body
from lod_hpc.files.slabs import length_of, map_array
from lod_hpc.files.voxels import choose_channels, in_one_unit, set_lengths

Source = Path | io.BytesIO

_META_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_META_TYPES |= {f"U{kind}": f"u{code[1]}" for kind, code in _META_TYPES.items()}
_META_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_SPACE_KINDS = ("domain", "space", "???", "none")


def read_metaimage(path: Path, options: Options) -> Contents:
    """Map plain voxels, and unpack or parse others."""
    name, source = str(path), narrowed(path)
    header: dict[str, str] = {}

    def numbers(*keys: str) -> list[float]:
        return [float(word) for word in next(filter(None, map(header.get, keys)), "").split()]

    def is_set(key: str, default: str = "f") -> bool:
        return header.get(key, default)[:1].lower() in ("t", "1")

    with reading(path, "MetaImage"):
        with stream_of(source) as stream:
            while "elementdatafile" not in header and (line := stream.readline(2**16)):
                key, _, value = decode(line, name).partition("=")
                header[key.strip().lower()] = value.strip()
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
            source, offset = _beside(path, header["elementdatafile"]), 0
        skip = int(header.get("headersize", 0))
        if not is_set("binarydata", "t"):
            values = _parsed(source, offset, shape, name)
        elif is_set("compresseddata"):
            values = _inflated(source, max(offset, skip), shape, dtype, name)
        else:
            values = _mapped(source, skip or offset, shape, dtype, name)
        kinds = ["channel", *("space" if axis < 3 else "time" for axis in range(len(counts)))]
        contents = _spatial(values, kinds, options.field, name)
        if steps := numbers("elementspacing", "elementsize"):
            # Each row is the direction of one axis.
            cosines = numbers("transformmatrix", "orientation", "rotation") or np.eye(len(counts))
            vectors = np.reshape(cosines, (len(counts), -1)) * np.reshape(steps, (len(counts), 1))
            centre = numbers("offset", "origin", "position")
            set_lengths(contents, name, vectors[:3, :3], centre, is_centre=True)
    return contents


def read_nrrd(path: Path, options: Options) -> Contents:
    """Map plain voxels, and have pynrrd unpack others."""
    name, source = str(path), narrowed(path)
    with reading(path, "NRRD file"):
        import nrrd

        with stream_of(source) as stream:
            header, offset = nrrd.read_header(stream), stream.tell()
        # A key may be written with or without its space.
        fields = {key.replace(" ", "").lower(): value for key, value in header.items()}
        shape, encoding = tuple(fields["sizes"][::-1].tolist()), fields["encoding"].lower()
        cells = check_cells(shape[::-1], name)
        if "datafile" in fields:
            source, offset = _beside(path, fields["datafile"]), 0
        essentials = {key: fields[key] for key in ("type", "endian") if key in fields}
        essentials |= {"dimension": 1, "sizes": np.array([cells]), "encoding": encoding}
        with stream_of(source) as stream:
            stream.seek(offset)
            for _ in range(min(fields.get("lineskip", 0), length_of(source))):
                stream.readline()
            skip = fields.get("byteskip", 0)
            if encoding in ("ascii", "text", "txt"):
                values = _parsed(source, stream.tell() + max(skip, 0), shape, name)
            else:
                one = essentials | {"sizes": np.array([1]), "encoding": "raw"}
                dtype = nrrd.read_data(one, io.BytesIO(bytes(8))).dtype
                if encoding == "raw":
                    start = skip if skip < 0 else stream.tell() + skip
                    values = _mapped(source, start, shape, dtype, name)
                else:
                    check_memory(3 * cells * dtype.itemsize, f"unpacking {name}")
                    values = nrrd.read_data(essentials | {"byteskip": skip}, stream).reshape(shape)
        return _nrrd_contents(values, fields, options.field, name)


def _nrrd_contents(
    values: NDArray[Any], fields: dict[str, Any], field: str | None, name: str
) -> Contents:
    steps = np.array(fields.get("spacedirections", fields.get("spacings", [np.nan] * values.ndim)))
    if "axismins" in fields and "axismaxs" in fields and np.isnan(steps).all():
        on_nodes = [word == "node" for word in fields.get("centerings", [""] * values.ndim)]
        gaps = np.maximum(np.subtract(values.shape[::-1], on_nodes), 1)
        steps = (fields["axismaxs"] - fields["axismins"]) / gaps
    has_step = ~np.isnan(steps).reshape(values.ndim, -1).any(axis=1)
    kinds = [kind.lower() for kind in fields.get("kinds", ["domain"] * values.ndim)]
    axes = [a for a, kind in enumerate(kinds) if kind in _SPACE_KINDS]
    axes = [a for a in axes if has_step[a] or "spacedirections" not in fields][:3]
    kinds = [
        "space" if a in axes else "time" if k == "time" else "channel" for a, k in enumerate(kinds)
    ]
    contents = _spatial(values, kinds, field, name)
    if has_step[axes].all():
        steps = steps[axes][..., :3]
        if steps.ndim == 1 and "units" in fields:
            steps = np.array(in_one_unit(steps.tolist(), [fields["units"][a] for a in axes], name))
        centre = fields.get("spaceorigin")
        set_lengths(contents, name, steps, centre, is_centre=centre is not None)
    elif has_step[axes].any():
        contents.notices.append("some axes have no spacing, so the voxels are read as cubes")
    return contents


def _spatial(values: NDArray[Any], kinds: Sequence[str], field: str | None, name: str) -> Contents:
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


def _beside(header: Path, written: str) -> Path:
    if written.upper().startswith("LIST") or "%" in written:
        raise InputError(f"{header} has its slices in several files. Save it as one volume.")
    path = header.parent / written.replace("\\", "/")
    if not path.is_file():
        raise InputError(f"{header} has its values in {path}, which is no file. Put it there.")
    return path


def _mapped(
    source: Source, start: int, shape: tuple[int, ...], dtype: np.dtype[Any], name: str
) -> NDArray[Any]:
    """The values from `start` to the end. A start of -1 stands for wherever that must be."""
    spare = length_of(source) - math.prod(shape) * dtype.itemsize
    # A line end may follow the values.
    if start >= 0 and spare - start > 2:
        raise InputError(
            f"{name} has {spare - start} bytes more than its header describes. Check the header."
        )
    return map_array(source, name, start if start >= 0 else max(spare, 0), shape, dtype)


def _inflated(
    source: Source, start: int, shape: tuple[int, ...], dtype: np.dtype[Any], name: str
) -> NDArray[Any]:
    needed = math.prod(shape) * dtype.itemsize
    check_memory(2 * needed, f"unpacking {name}")
    unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # With zlib's header or gzip's.
    with stream_of(source) as stream:
        stream.seek(start)
        data = unpacker.decompress(stream.read(), needed + 1)
    if not unpacker.eof:
        raise ValueError("the packed values do not end where the header says")
    return np.frombuffer(data, dtype).reshape(shape)


def _parsed(source: Source, start: int, shape: tuple[int, ...], name: str) -> NDArray[Any]:
    check_memory(8 * length_of(source), f"parsing {name}")
    with stream_of(source) as stream:
        header = "\n" * stream.read(start).count(b"\n")
        rows = parse_body(header + decode(stream.read(), name), len(header), name)
    if rows.values.size != math.prod(shape):
        raise rows.wrong_count(f"the header promises {math.prod(shape)}")
    return rows.values.reshape(shape)

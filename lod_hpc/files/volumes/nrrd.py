"""NRRD files: a text header, with the voxels behind it or in a second file."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lod_hpc.files.access.limits import check_cells, check_memory
from lod_hpc.files.access.opening import as_utf8, reading, stream_of
from lod_hpc.files.access.slabs import length_of
from lod_hpc.files.contents import Contents
from lod_hpc.files.options import Options
from lod_hpc.files.volumes.data import (
    data_file,
    map_values,
    parse_values,
    spatial_contents,
)
from lod_hpc.files.voxels import in_one_unit, set_lengths

_SPACE_KINDS = ("domain", "space", "???", "none")


def read(path: Path, options: Options) -> Contents:
    """Map plain voxels, and have pynrrd unpack others."""
    name, source = str(path), as_utf8(path)
    with reading(path, "NRRD file"):
        import nrrd

        with stream_of(source) as stream:
            header, offset = nrrd.read_header(stream), stream.tell()
        # A key may be written with or without its space.
        fields = {key.replace(" ", "").lower(): value for key, value in header.items()}
        shape, encoding = tuple(fields["sizes"][::-1].tolist()), fields["encoding"].lower()
        cells = check_cells(shape[::-1], name)
        if "datafile" in fields:
            source, offset = data_file(path, fields["datafile"]), 0
        essentials = {key: fields[key] for key in ("type", "endian") if key in fields}
        essentials |= {"dimension": 1, "sizes": np.array([cells]), "encoding": encoding}
        with stream_of(source) as stream:
            stream.seek(offset)
            for _ in range(min(fields.get("lineskip", 0), length_of(source))):
                stream.readline()
            skip = fields.get("byteskip", 0)
            if encoding in ("ascii", "text", "txt"):
                values = parse_values(source, stream.tell() + max(skip, 0), shape, name)
            else:
                one = essentials | {"sizes": np.array([1]), "encoding": "raw"}
                dtype = nrrd.read_data(one, io.BytesIO(bytes(8))).dtype
                if encoding == "raw":
                    start = skip if skip < 0 else stream.tell() + skip
                    values = map_values(source, start, shape, dtype, name)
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
    contents = spatial_contents(values, kinds, field, name)
    if has_step[axes].all():
        steps = steps[axes][..., :3]
        if steps.ndim == 1 and "units" in fields:
            steps = np.array(in_one_unit(steps.tolist(), [fields["units"][a] for a in axes], name))
        centre = fields.get("spaceorigin")
        set_lengths(contents, name, steps, centre, is_centre=centre is not None)
    elif has_step[axes].any():
        contents.notices.append("some axes have no spacing, so the voxels are read as cubes")
    return contents

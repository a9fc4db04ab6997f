"""NRRD files: a text header, with the voxels behind it or in a second file."""

import io
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lod_hpc.files.access.limits import check_cells
from lod_hpc.files.access.opening import as_utf8, reading, stream_of
from lod_hpc.files.access.slabs import length_of
from lod_hpc.files.contents import Contents
from lod_hpc.files.metadata import note_unapplied
from lod_hpc.files.options import Options
from lod_hpc.files.volumes import data
from lod_hpc.files.voxels import in_one_unit, set_lengths

_SPACE_KINDS = ("domain", "space", "???", "none")
_KNOWN = (
    r"type|dimension|sizes|encoding|endian|datafile|(line|byte)skip|kinds|labels|min|max|number"
    r"|space(dimension|units)?|(sample)?units|center(ing)?s|thicknesses|ITK_\w+"
)
_LENGTHS = r"|spacings|space(directions|origin)|axism(in|ax)s"


def read(path: Path, options: Options) -> Contents:
    """Read the header, and memory-map the voxels unless they are compressed or text."""
    name, source = str(path), as_utf8(path)
    with reading(path, "NRRD file"):
        import nrrd

        with stream_of(source) as stream:
            lines, offset = list(itertools.takewhile(bytes.strip, stream)), stream.tell()
        # pynrrd would mix the free pairs `key:=value` with the format's own fields.
        pairs = {line: pair[1] for line in lines if (pair := re.match(rb"([^#:][^:]*):=", line))}
        header = nrrd.read_header([line for line in lines if line not in pairs])
        # A key may be written with or without its space.
        fields = {key.replace(" ", "").lower(): value for key, value in header.items()}
        shape, encoding = tuple(fields["sizes"][::-1].tolist()), fields["encoding"].lower()
        check_cells(shape[::-1], name)
        if "datafile" in fields:
            source, offset = data.data_file(path, fields["datafile"]), 0
        essentials = {key: fields[key] for key in ("type", "endian") if key in fields}
        essentials |= {"dimension": 1, "sizes": np.array([1]), "encoding": "raw"}
        with stream_of(source) as stream:
            stream.seek(offset)
            for _ in range(min(fields.get("lineskip", 0), length_of(source))):
                stream.readline()
            skip = fields.get("byteskip", 0)
            if encoding in ("ascii", "text", "txt"):
                values = data.parse_values(source, stream.tell() + max(skip, 0), shape, name)
            else:
                dtype = nrrd.read_data(essentials, io.BytesIO(bytes(8))).dtype
                if encoding == "raw":
                    start = skip if skip < 0 else stream.tell() + skip
                    values = data.map_values(source, start, shape, dtype, name)
                else:
                    values = data.inflate_values(source, stream.tell(), shape, dtype, name, skip)
        contents = _nrrd_contents(values, fields, options.field, name)
    note_unapplied(contents, "NRRD fields", fields, _KNOWN + _LENGTHS * bool(contents.edges))
    note_unapplied(
        contents, "NRRD pairs", (k.decode("latin-1") for k in pairs.values()), r"ITK_\w+"
    )
    return contents


def _nrrd_contents(
    values: NDArray[Any], fields: dict[str, Any], field: str | None, name: str
) -> Contents:
    steps = np.array(fields.get("spacedirections", fields.get("spacings", [np.nan] * values.ndim)))
    centring = fields.get("centerings") or fields.get("centers", "cell " * values.ndim).split()
    on_nodes = np.array(centring) == "node"
    if "axismins" in fields and "axismaxs" in fields and np.isnan(steps).all():
        gaps = np.maximum(np.subtract(values.shape[::-1], on_nodes), 1)
        steps = (fields["axismaxs"] - fields["axismins"]) / gaps
    has_step = ~np.isnan(steps).reshape(values.ndim, -1).any(axis=1)
    kinds = [kind.lower() for kind in fields.get("kinds", ["domain"] * values.ndim)]
    axes = [a for a, kind in enumerate(kinds) if kind in _SPACE_KINDS]
    axes = [a for a in axes if has_step[a] or "spacedirections" not in fields][:3]
    kinds = [
        "space" if a in axes else "time" if k == "time" else "channel" for a, k in enumerate(kinds)
    ]
    contents = data.spatial_contents(values, kinds, field, name)
    if has_step[axes].all():
        steps = steps[axes][..., :3]
        units = fields.get("spaceunits") or [fields.get("units", [""] * 9)[a] for a in axes]
        factors = np.array(in_one_unit([1] * len(units), units, name))[:3]
        factors = factors if len(set(factors)) > 1 else np.ones(1)
        centre = fields.get("spaceorigin")
        if centre is None and "axismins" in fields and steps.ndim == 1:
            centre = np.nan_to_num(fields["axismins"][axes]) + steps / 2 * ~on_nodes[axes]
        origin = None if centre is None else centre[:3] * factors
        set_lengths(contents, name, steps * factors, origin, is_centre=centre is not None)
    elif has_step[axes].any():
        contents.notices.append("some axes have no spacing, so the voxels are read as cubes")
    return contents

"""Apply the attributes of an HDF5 dataset, as NetCDF's CF conventions and ilastik define them."""

import json
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.contents import Contents
from lod_hpc.files.metadata import axis_of, decode_values, note_unapplied, note_units
from lod_hpc.files.tables.coordinates import set_centres

_KNOWN = (
    r"scale_factor|add_offset|_FillValue|missing_value|actual_range|units?|grid_mapping|axistags"
    r"|DIMENSION_(LIST|LABELS)|_NC\w+|_Netcdf4\w+|MATLAB_\w+|display_mode|drange|CLASS|FLAVOR"
    r"|PYTABLES_\w+"
)


def axis_order(dataset: Any) -> list[int | None] | None:
    """The stored axes that are z, y and x, with None for a missing one, if their names say so."""
    names = _axis_names(dataset)
    axes = {axis_of(name): index for index, name in enumerate(names) if axis_of(name) is not None}
    if not axes or any(n > 1 and i not in axes.values() for i, n in enumerate(dataset.shape)):
        return None
    return [axes.get(axis) for axis in range(max(axis or 0 for axis in axes), -1, -1)]


def apply_attributes(contents: Contents, datasets: Sequence[Any], name: str) -> None:
    """Apply the scale, the fill value and the coordinates of the components, and name the rest."""
    first = datasets[0]
    keys, marks = [], []
    for dataset in datasets:
        groups = [dataset.file[str(group)] for group in PurePosixPath(dataset.name).parents]
        keys += [key for item in (dataset, *groups) for key in item.attrs]
        marks += _numbers(dataset, "_FillValue") + _numbers(dataset, "missing_value")
        # NetCDF fills unwritten cells with a default mark, which it does not assume for bytes.
        if dataset.fillvalue and dataset.fillvalue not in marks:
            if "_NCProperties" not in dataset.file.attrs and dataset.fillvalue < 1e36:
                keys.append(f"fill value {dataset.fillvalue:g}")
            elif dataset.dtype.itemsize > 1:
                marks.append(float(dataset.fillvalue))
    lines = [
        ([*_numbers(dataset, "scale_factor"), 1][0], [*_numbers(dataset, "add_offset"), 0][0])
        for dataset in datasets
    ]
    decode_values(contents, marks, lines)
    if (order := axis_order(first)) is not None:
        contents.is_array = False
        keys += _set_coordinates(contents, first, order, name)
    elif any(names := _axis_names(first)):
        keys.append(f"the order of the axes ({', '.join(names)})")
    if any(axis.get("resolution") for axis in _axis_tags(first)):
        keys.append("the resolution in axistags")
    note_unapplied(contents, "attributes", keys, _KNOWN)


def _set_coordinates(
    contents: Contents, dataset: Any, order: Sequence[int | None], name: str
) -> list[str]:
    """Take the dimension scales for the cell centres. Return the names of what is not applied."""
    scales = [_scale_of(dataset, axis) for axis in order[::-1]]
    counts = contents.components[0].shape[::-1]
    given = [scale for scale in scales if scale is not None]
    pairs = list(zip(scales, counts, strict=True))
    if not given or any(n > 1 and getattr(s, "shape", None) != (n,) for s, n in pairs):
        return [f"the coordinates {scale.name}" for scale in given]
    centres = [np.zeros(1) if scale is None else scale[:n].astype(float) for scale, n in pairs]
    if any(abs(np.sign(np.diff(along)).sum()) != len(along) - 1 for along in centres):
        raise InputError(
            f"the coordinates of {dataset.name} in {name} are not in order. Sort them."
        )
    set_centres(contents, centres)
    note_units(contents, (_text(scale.attrs.get("units", "")) for scale in given if len(scale) > 1))
    unapplied = ("bounds", "scale_factor", "add_offset")
    return [f"{key} of {scale.name}" for scale in given for key in unapplied if key in scale.attrs]


def _scale_of(dataset: Any, axis: int | None) -> Any:
    """The coordinates along an axis. NetCDF has an empty stand-in where there are none."""
    scales = [] if axis is None else dataset.dims[axis].values()
    return next((s for s in scales if "not a netCDF var" not in _text(s.attrs.get("NAME"))), None)


def _axis_names(dataset: Any) -> list[str]:
    if len(tags := _axis_tags(dataset)) == dataset.ndim:
        return [tag["key"] for tag in tags]
    return [
        axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
        for axis in dataset.dims
    ]


def _axis_tags(dataset: Any) -> list[dict[str, Any]]:
    return json.loads(_text(dataset.attrs.get("axistags", "{}"))).get("axes", [])


def _numbers(dataset: Any, key: str) -> list[float]:
    # By way of text, 0.01 in single precision becomes 0.01 in double precision.
    return [float(_text(number)) for number in np.ravel(dataset.attrs.get(key, []))]


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)

"""Writing a field as an array or as a picture, for `lod-hpc inspect --output`."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import GridField
from lod_hpc.fields.statistics import Bin, diagonal_of, windows_of
from lod_hpc.support.atomic import atomic_path, check_writable
from lod_hpc.support.choices import AXES

# More cells than this along an axis are thinned out in a picture.
_MOST_PIXELS = 1000


def check_output(path: Path) -> None:
    """Refuse a file that `write_field` could not write."""
    if path.suffix.lower() not in (".npy", ".png"):
        raise InputError(f"cannot write {path}: the format is unknown. Use .npy or .png.")
    check_writable(path)


def write_field(field: GridField, path: Path, histogram: Sequence[Bin] = ()) -> None:
    """Write the values [z, y, x, *value_shape] to a .npy file, or draw them in a .png file."""
    with atomic_path(path) as draft:
        if path.suffix.lower() == ".npy":
            _write_array(field, draft)
        else:
            _draw(field, draft, histogram)


def _write_array(field: GridField, path: Path) -> None:
    header = {
        "descr": "<f8",
        "fortran_order": False,
        "shape": field.shape[::-1] + field.value_shape,
    }
    with path.open("wb") as stream:
        npy_format.write_array_header_1_0(stream, header)
        for window in windows_of(field):
            stream.write(field.read(window).astype("<f8", copy=False).tobytes())


def _draw(field: GridField, path: Path, histogram: Sequence[Bin]) -> None:
    """The first component, in 3D on the three middle slices, and its histogram if it has one."""
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.figure import Figure

    dimension = len(field.shape)
    steps = [math.ceil(count / _MOST_PIXELS) for count in field.shape]
    all_edges = field.edges or [np.arange(count + 1.0) for count in field.shape]
    edges = [np.append(e[:-1:step], e[-1]) for e, step in zip(all_edges, steps, strict=True)]
    planes = list(itertools.combinations(range(dimension), min(dimension, 2)))
    slices = []
    for plane in planes:
        window = tuple(
            slice(0, count, steps[axis]) if axis in plane else slice(count // 2, count // 2 + 1)
            for axis, count in enumerate(field.shape)
        )
        shape = [len(edges[axis]) - 1 for axis in reversed(plane)]
        slices.append(np.ma.masked_invalid(diagonal_of(field, window)[..., 0].reshape(shape)))
    shown = np.concatenate([values.compressed() for values in slices])
    low, high = (shown.min(), shown.max()) if shown.size else (0, 1)
    is_logarithmic = low > 0 and high / 50 > low
    scale = (LogNorm if is_logarithmic else Normalize)(low, high)

    columns = len(planes) + bool(histogram)
    figure = Figure(figsize=(1.5 + 4.5 * columns, 4.5), layout="constrained")
    component = f", k{AXES[field.axes[0]] * len(field.value_shape)}" if field.value_shape else ""
    figure.suptitle(Path(field.name).name + component, parse_math=False)
    panels = list(figure.subplots(1, columns, squeeze=False)[0])
    if histogram:
        chart, (lows, highs, cells) = panels.pop(), zip(*histogram, strict=True)
        chart.stairs(cells, [*lows, highs[-1]], fill=True)
        has_equal_ratios = len(lows) > 2 and lows[2] - lows[1] > 1.1 * (lows[1] - lows[0])
        chart.set(xlabel="value", ylabel="cells", xscale="log" if has_equal_ratios else "linear")
    for panel, plane, values in zip(panels, planes, slices, strict=True):
        labels = [AXES[field.axes[a]] + ("" if field.edges else " (cells)") for a in plane]
        panel.set_xlabel(labels[0])
        if dimension == 1:
            panel.stairs(values.filled(np.nan), edges[0], baseline=None)
            panel.set_yscale("log" if is_logarithmic else "linear")
            continue
        is_depth = field.is_downward and field.axes[plane[1]] == 2
        panel.set_ylabel(labels[1] + ", depth" * is_depth)
        picture = panel.pcolormesh(edges[plane[0]], edges[plane[1]], values, norm=scale)
        panel.yaxis.set_inverted(is_depth)
        if 0.2 < np.ptp(edges[plane[0]]) / np.ptp(edges[plane[1]]) < 5:
            panel.set_aspect("equal")
    if dimension > 1:
        figure.colorbar(picture, ax=panels)
    figure.savefig(path, format="png", dpi=120, bbox_inches="tight")

"""The cell edges of a deck's grid, which must be rectilinear once its layers are laid flat."""

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.contents import snap_to_uniform
from lod_hpc.files.eclipse.keywords import WIDTHS
from lod_hpc.files.eclipse.properties import Properties, describe_cells
from lod_hpc.support.arrays import Floats

# How far a corner may stray from a rectilinear grid, in widths of the thinnest cell.
_TOLERANCE = 1e-3
# The same for a grid that is laid flat, whose coordinates were rounded one by one.
_TOLERANCE_FLATTENED = 1e-2
_CURE = "so the corner-point grid is not rectilinear. Resample it, or give the permeabilities alone"


def edges_of(grid: Properties, notices: list[str]) -> list[Floats] | None:
    """The edges along I, J and K, or None without lengths. They may decrease along I and J."""
    if "COORD" in grid.arrays or "ZCORN" in grid.arrays:
        return _corner_point_edges(grid, notices)
    return _block_centred_edges(grid, notices)


def _block_centred_edges(grid: Properties, notices: list[str]) -> list[Floats] | None:
    widths = [_widths_along(grid, axis) for axis in range(3)]
    given = [name for name, width in zip(WIDTHS, widths, strict=True) if width is not None]
    if not given:
        return None
    edges = []
    for name, width, count in zip(WIDTHS, widths, grid.counts, strict=True):
        if width is None and count > 1:
            place = grid.places.get(given[0]) or grid.places[given[0] + "V"]
            raise InputError(f"{place}: the deck has {given[0]} but no {name}. Add it.")
        edges.append(snap_to_uniform(np.append(0.0, np.cumsum(1.0 if width is None else width))))
    for name in sorted({"TOPS", "DEPTHZ"} & grid.arrays.keys()):
        depths = grid.arrays[name] - (edges[2][:-1, None, None] if name == "TOPS" else 0)
        spread = np.ptp(depths[~np.isnan(depths)]) if not np.isnan(depths).all() else 0
        if spread > _TOLERANCE * np.diff(edges[2]).min():
            notices.append(f"the dip in {name}, {spread:.6g} in depth, is ignored: layers lie flat")
    return edges


def _widths_along(grid: Properties, axis: int) -> Floats | None:
    name = WIDTHS[axis]
    if name + "V" in grid.arrays:
        if name in grid.arrays:
            raise InputError(f"{grid.places[name]}: the deck has {name} and {name}V. Keep one.")
        name += "V"
        widths = grid.arrays[name]
    elif name in grid.arrays:
        values = grid.complete(name)
        first = values[tuple(slice(None if a == axis else 1) for a in (2, 1, 0))]
        if (differs := np.abs(values - first) > _TOLERANCE * np.abs(first)).any():
            raise InputError(
                f"{grid.places[name]}: {name} varies in {describe_cells(differs)} other than along "
                f"{'IJK'[axis]}, so the grid is not rectilinear. Make it so."
            )
        widths = first.ravel()
    else:
        return None
    if widths.min() <= 0 or not np.isfinite(widths.sum()):
        raise InputError(f"{grid.places[name]}: {name} is not positive and finite. Make it so.")
    return widths


def _corner_point_edges(grid: Properties, notices: list[str]) -> list[Floats]:
    for name, other in (("COORD", "ZCORN"), ("ZCORN", "COORD")):
        if other not in grid.arrays:
            raise InputError(f"{grid.places[name]}: the deck has {name} but no {other}. Add it.")
    nx, ny, _ = grid.counts
    depths = _node_depths(grid)
    thickness = np.median(np.diff(depths, axis=0), axis=(1, 2))
    is_flat = np.ptp(depths, axis=(1, 2)).max() <= _TOLERANCE * thickness.min()
    tolerance = _TOLERANCE if is_flat else _TOLERANCE_FLATTENED
    # Where each pillar meets the top and the bottom of the grid: [end, j, i, axis].
    start, end = np.moveaxis(grid.arrays["COORD"].reshape(ny + 1, nx + 1, 2, 3), 2, 0)
    slopes = np.where(end[..., 2:] == start[..., 2:], 0, (end - start) / (end - start)[..., 2:])
    ends = start + slopes * (depths[[0, -1], ..., None] - start[..., 2:])
    ends[..., 2] = depths[[0, -1]]
    if not is_flat:
        ends, stretch = _without_tilt(ends)
        thickness *= stretch
        notices.append(
            f"the layers in ZCORN are folded or tilted, by {np.ptp(depths[0]):.6g} in depth, "
            "and are laid flat"
        )
    pillars = ends[..., :2]
    along_i = pillars[0, 0, -1] - pillars[0, 0, 0]
    if abs(along_i[1]) > tolerance * abs(along_i[0]) / nx:
        cosine, sine = along_i / np.hypot(*along_i)
        pillars = (pillars - pillars[0, 0, 0]) @ np.array([[cosine, -sine], [sine, cosine]])
        pillars[..., 1] *= np.sign(pillars[0, -1, 0, 1])
        notices.append("COORD is turned in the plane; x and y run from 0 along I and J")
    x, y = pillars[0, 0, :, 0], pillars[0, :, 0, 1]
    for axis, (line, ideal) in enumerate([(x, x), (y, y[:, None])]):
        thinnest = (np.diff(line) * np.sign(line[-1] - line[0])).min()
        if not (thinnest > 0 and np.abs(pillars[..., axis] - ideal).max() <= tolerance * thinnest):
            raise InputError(
                f"{grid.places['COORD']}: the pillars in COORD lean or stand out of line, {_CURE}."
            )
    z = depths[:, 0, 0] if is_flat else depths[0, 0, 0] + np.append(0, np.cumsum(thickness))
    return [snap_to_uniform(x), snap_to_uniform(y), snap_to_uniform(z)]


def _node_depths(grid: Properties) -> Floats:
    """The depth of each node [k, j, i]. Faults and layers of varying thickness are refused."""
    nx, ny, nz = grid.counts
    corners = grid.arrays["ZCORN"].reshape(2 * nz, 2 * ny, 2 * nx)
    heights = corners[1::2] - corners[::2]
    usual = np.median(heights, axis=(1, 2), keepdims=True)
    slack = _TOLERANCE_FLATTENED * usual.min()

    def step(axis: int) -> float:
        planes = np.moveaxis(corners, axis, 0)
        return np.abs(planes[2::2] - planes[1:-1:2]).max(initial=0)

    found = {
        "a pinched or inverted layer": not heights.min() > 0,
        "a fault": max(step(1), step(2)) > slack,
        "a gap between layers": step(0) > slack,
        "a fault or a wedge at which a layer's thickness varies": bool(
            (np.abs(heights - usual) > _TOLERANCE_FLATTENED * usual).any()
        ),
    }
    if cause := next((cause for cause in found if found[cause]), None):
        raise InputError(f"{grid.places['ZCORN']}: ZCORN has {cause}, {_CURE}.")
    return corners[np.ix_(*(np.append(np.arange(0, 2 * n, 2), -1) for n in (nz, ny, nx)))]


def _without_tilt(ends: Floats) -> tuple[Floats, float]:
    """Rotate the pillars' ends upright. Also return a pillar's length per unit of depth."""
    down = (ends[1] - ends[0]).mean(axis=(0, 1))
    down /= np.linalg.norm(down)
    top = ends[0]
    normal = np.cross(top[-1, -1] - top[0, 0], top[-1, 0] - top[0, -1])
    # Pillars that lean away from the layers' normal shear the cells, which no tilt does.
    if abs(normal @ down) < (1 - _TOLERANCE) * abs(normal[2]):
        return ends, 1.0
    # The least rotation that takes `down` to the z axis.
    turn = np.outer([0, 0, 1], down) - np.outer(down, [0, 0, 1])
    rotation = np.eye(3) + turn + turn @ turn / (1 + down[2])
    return top[0, 0] + (ends - top[0, 0]) @ rotation.T, 1 / down[2]

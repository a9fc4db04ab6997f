"""The cell edges of a deck's grid, which must be rectilinear."""

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.contents import evened
from lod_hpc.files.eclipse.keywords import WIDTHS
from lod_hpc.files.eclipse.properties import Properties, describe_cells
from lod_hpc.support.arrays import Floats

# How far a corner may stray from a rectilinear grid, in widths of the thinnest cell.
_STRAY = 1e-3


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
        edges.append(evened(np.append(0.0, np.cumsum(1.0 if width is None else width))))
    if "TOPS" in grid.arrays:
        depths = grid.arrays["TOPS"] - edges[2][:-1, None, None]
        spread = np.ptp(depths[~np.isnan(depths)]) if not np.isnan(depths).all() else 0
        if spread > _STRAY * np.diff(edges[2]).min():
            notices.append(f"the dip in TOPS, {spread:.6g} in depth, is ignored: layers lie flat")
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
        if (differs := np.abs(values - first) > _STRAY * np.abs(first)).any():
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
    nx, ny, nz = grid.counts
    pillars = grid.arrays["COORD"].reshape(ny + 1, nx + 1, 2, 3)[..., :2]
    along_i = pillars[0, -1, 0] - pillars[0, 0, 0]
    if abs(along_i[1]) > _STRAY * abs(along_i[0]) / nx:
        cosine, sine = along_i / np.hypot(*along_i)
        pillars = (pillars - pillars[0, 0, 0]) @ np.array([[cosine, -sine], [sine, cosine]])
        pillars[..., 1] *= np.sign(pillars[-1, 0, 0, 1])
        notices.append("COORD is turned in the plane; x and y run from 0 along I and J")
    x, y = pillars[0, :, 0, 0], pillars[:, 0, 0, 1]
    is_upright = _fits(pillars[..., 0], x[:, None], np.diff(x) * np.sign(x[-1] - x[0]))
    if not is_upright or not _fits(
        pillars[..., 1], y[:, None, None], np.diff(y) * np.sign(y[-1] - y[0])
    ):
        raise InputError(
            f"{grid.places['COORD']}: the pillars in COORD lean or stand out of line, so the "
            "corner-point grid is not rectilinear. Resample it, or give the permeabilities alone."
        )
    corners = grid.arrays["ZCORN"].reshape(2 * nz, -1)
    z = np.append(corners[::2, 0], corners[-1, 0])
    if not _fits(corners, z.repeat(2)[1:-1, None], np.diff(z)):
        raise InputError(
            f"{grid.places['ZCORN']}: ZCORN has a fault, a dip, a gap or a pinched layer, so the "
            "corner-point grid is not rectilinear. Resample it, or give the permeabilities alone."
        )
    return [evened(x), evened(y), evened(z)]


def _fits(corners: Floats, ideal: Floats, widths: Floats) -> bool:
    return bool(widths.min() > 0 and np.abs(corners - ideal).max() <= _STRAY * widths.min())

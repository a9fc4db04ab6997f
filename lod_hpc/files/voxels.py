"""What the formats of evenly spaced voxels share: lengths and channels."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.errors import InputError
from lod_hpc.files.contents import Contents

# Direction cosines in headers are rounded.
_ROUNDED = 1e-4
_METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12, "å": 1e-10}
_METRES |= {"in": 0.0254, "inch": 0.0254, "micron": 1e-6, "microns": 1e-6, "meter": 1}
_METRES |= {"km": 1e3, "ft": 0.3048}


def set_lengths(
    contents: Contents,
    name: str,
    steps: ArrayLike,
    origin: ArrayLike | None = None,
    *,
    is_centre: bool = False,
) -> None:
    """Set uniform cell edges. `steps` has the spacing of each axis, as a length or a vector.

    `origin` is the corner of the first cell, or its centre. An axis with a negative step is
    reversed, and a rotated grid is read along its own axes.
    """
    counts = contents.components[0].shape[::-1]
    steps = np.array(steps, float)
    origin = np.zeros(3) if origin is None else np.append(origin, [0.0] * 3)
    if steps.ndim == 2:
        lengths = np.linalg.norm(steps, axis=1)
        cosines = steps / np.where(lengths > 0, lengths, 1)[:, None]
        if (np.abs(np.triu(cosines @ cosines.T, 1)) > _ROUNDED).any():
            raise InputError(f"{name} has skew voxels. Resample it on perpendicular axes.")
        if (np.abs(cosines - np.eye(*cosines.shape) * cosines) > _ROUNDED).any():
            contents.notices.append("the grid is turned; x, y and z run from 0 along its own axes")
            steps, origin, is_centre = lengths, np.zeros(3), False
        else:
            steps = np.sign(steps.diagonal()) * lengths
    edges = []
    for axis, (count, step) in enumerate(zip(counts, steps, strict=False)):
        # The thickness of a flat grid is often left at 0.
        step = 1.0 if count == 1 and step == 0 else step
        if not 0 < abs(step) < np.inf:
            raise InputError(f"{name}: the header has the cell size {step:g}. Give a positive one.")
        with np.errstate(all="ignore"):  # An overflow shows in the edges, which are checked.
            edges.append(origin[axis] + step * (np.arange(count + 1) - is_centre / 2))
    contents.set_edges(edges)


def in_one_unit(lengths: Sequence[float], units: Sequence[str], name: str) -> list[float]:
    """Convert `lengths`, which each have a unit, to the first of these units."""
    units = [re.sub(r"[µμ]|\\u00b5", "u", unit.lower()) for unit in units]
    if len(set(units)) == 1:
        return list(lengths)
    if not set(units) <= _METRES.keys():
        raise InputError(f"{name} mixes the units {', '.join(units)}. Save it with one unit.")
    return [x * _METRES[unit] / _METRES[units[0]] for x, unit in zip(lengths, units, strict=True)]


def choose_channels(
    axes: Sequence[tuple[str, int]], field: str | None, name: str, labels: Sequence[str] = ()
) -> list[tuple[int, ...]]:
    """The indices that `--field` selects on the non-spatial `axes`, each a name and a length.

    The result has one index tuple, or three for kx, ky and kz. `labels` names the channels.
    """
    parts = [] if field is None else [part.strip().lower() for part in field.split(",")]
    known = {label.lower(): f"channel={index}" for index, label in enumerate(labels)}
    found = [re.fullmatch(r"([a-z]*)[ =]*([0-9]{1,9})", known.get(part, part)) for part in parts]
    picks = [(match[1], int(match[2])) for match in found if match]

    def place(given: list[tuple[str, int]]) -> tuple[int, ...]:
        named = [[i for word, i in given if word and axis.startswith(word)] for axis, _ in axes]
        unnamed = iter(i for word, i in given if not word)
        return tuple(indices[0] if indices else next(unnamed, -1) for indices in named)

    places = [place([pick]) for pick in picks] if len(axes) == 1 else [place(picks)]
    is_inside = all(0 <= i < n for at in places for i, (_, n) in zip(at, axes, strict=True))
    if is_inside and 0 < len(picks) == len(parts) <= (3 if len(axes) == 1 else len(axes)):
        return places if len(places) != 2 else [*places, places[0]]
    held = " and ".join(f"{count} {axis}s" for axis, count in axes)
    example = ",".join(f"{axis}=0" for axis, _ in axes)
    raise InputError(
        f"{name} has {held}, which are not slices. Choose one, counting from 0, as in "
        f"--field {example}" + (f", or by name: {', '.join(labels)}." if labels else ".")
    )

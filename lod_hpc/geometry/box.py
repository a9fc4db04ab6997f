"""A box as users describe it, and the grids that follow from that."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.geometry.cells import CUBES
from lod_hpc.support.arrays import Floats, describe_shape
from lod_hpc.support.choices import AXES

Counts = int | Sequence[int]


class Grid(Protocol):
    """What a box takes from an array of cell values. See `GridField`."""

    name: str
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    edges: tuple[Floats, ...] | None


@dataclass(frozen=True)
class Box:
    """A box in one, two or three dimensions, with `coarse` elements along each axis, x first.

    `fine` gives the fine cells along each axis, which need not be a multiple of `coarse`, and
    `size` the lengths. In their place, `edges` gives the coordinates of the fine grid's planes.
    What is left out comes from the space's `refinement`, the coefficient's grid, or a default.
    A single number serves every axis, and an axis of one fine cell is dropped. `periodic` names
    the axes whose two sides are joined, such as "x,y", or is True for all.
    """

    coarse: Counts | None = None
    size: float | Sequence[float] | None = None
    fine: Counts | None = None
    edges: Sequence[ArrayLike] | None = None
    dimension: int | None = None
    periodic: bool | str | Sequence[str] = False


def coarse_counts(
    box: Box, fine: Sequence[int], axes: Sequence[int], given: int
) -> tuple[int, ...]:
    """The box's coarse elements along the axes that `fine_edges` found."""
    coarse = _whole("coarse", per_axis("coarse", box.coarse, axes, given))
    for name, cells, count in zip(AXES, fine, coarse, strict=False):
        if count > cells:
            raise InputError(
                f"{count} coarse elements do not fit {cells} fine cells along {name}. "
                "Use fewer coarse elements or more fine cells."
            )
    return coarse


def periodic_axes(box: Box, axes: Sequence[int]) -> tuple[bool, ...]:
    """Whether each of the axes that `fine_edges` found is periodic. They are named as sides are."""
    given = box.periodic
    if given is None or isinstance(given, bool) or given == "all":
        return (bool(given),) * len(axes)
    known = {name: axis for axis, name in enumerate(AXES[: len(axes)])}
    known |= {"z": len(axes) - 1} if axes[-1] == 2 else {}
    names = given.replace(",", " ").split() if isinstance(given, str) else np.ravel(given).tolist()
    chosen = {known.get(name) for name in names}
    if None in chosen or len(chosen) < len(names):
        raise InputError(
            f"periodic cannot use {given!r}. Name different ones of the box's axes "
            f"{', '.join(AXES[: len(axes)])}, with commas between them, or all."
        )
    return tuple(axis in chosen for axis in range(len(axes)))


def fine_edges(
    box: Box, refinement: Counts | None, grid: Grid | None
) -> tuple[list[Floats], tuple[int, ...], int]:
    """The fine grid's planes, the user's axes that they belong to, and how many the user gave.

    `grid` is the coefficient's, and must fit.
    """
    listed = (box.edges, box.fine, box.coarse, box.size, refinement)
    lengths = [len(v) for v in listed if isinstance(v, Sequence | np.ndarray)]
    given = box.dimension or max(lengths, default=2)
    if given not in CUBES:
        raise InputError(f"a box has 1, 2 or 3 dimensions, not {given}.")
    axes = tuple(grid.axes) if grid else tuple(range(given))
    if grid and box.dimension not in (None, len(axes), axes[-1] + 1):
        raise InputError(f"{grid.name} has {len(axes)} dimensions, not {box.dimension}.")

    if box.edges is not None:
        if box.fine is not None or box.size is not None or refinement is not None:
            raise InputError("`edges` fixes the fine grid. Leave out fine, size and refinement.")
        edges = [_planes(planes) for planes in box.edges]
        axes = tuple(range(len(edges)))
    else:
        edges = _even_or_inherited(box, refinement, grid, axes, given)
    kept = [index for index, planes in enumerate(edges) if len(planes) > 2] or [0]
    edges, axes = [edges[index] for index in kept], tuple(axes[index] for index in kept)
    if any(np.spacing(abs(planes).max()) > 1e-4 * np.diff(planes).min() for planes in edges):
        warnings.warn(
            "the box is so far from the origin that its coordinates hold fewer than four digits "
            "of a cell's width. Subtract its corner from all coordinates.",
            LodWarning,
            stacklevel=2,
        )
    if grid:
        check_fit(grid, [len(planes) - 1 for planes in edges])
        if box.size is None and box.edges is None and not grid.edges and len(set(grid.shape)) > 1:
            square = "x".join(f"{count / min(grid.shape):.10g}" for count in grid.shape)
            warnings.warn(
                f"{grid.name} has no lengths, so its {describe_shape(grid.shape)} cells are "
                f"stretched over the unit box. Give the lengths with --size (a Box's size), such "
                f"as {square} for cells with equal sides.",
                LodWarning,
                stacklevel=2,
            )
    return edges, axes, given


def check_fit(grid: Grid, fine: Sequence[int]) -> None:
    """Refuse cell values that the fine grid would cut across."""
    if len(grid.shape) != len(fine) or np.any(np.mod(fine, grid.shape)):
        raise InputError(
            f"{grid.name} has {describe_shape(grid.shape)} cells, which do not fit the fine grid "
            f"of {describe_shape(fine)}. The fine grid must be a multiple of it along each axis."
        )


def per_axis(name: str, value: Any, axes: Sequence[int], given: int) -> list:
    """One entry for each of `axes`, from one for all, for those, or for all the user's axes."""
    values = np.atleast_1d(np.asarray(value, object)).tolist()
    if np.ndim(value) == 0:
        return values * len(axes)
    if len(values) == len(axes):
        return values
    dropped = [one for axis, one in enumerate(values) if axis not in axes]
    if len(values) == given > axes[-1] and (name == "size" or set(dropped) == {1}):
        return [values[axis] for axis in axes]
    raise InputError(
        f"{name} has {len(values)} numbers, but the box has {len(axes)} dimensions. "
        "Give one number, or one for each axis."
    )


def _even_or_inherited(
    box: Box, refinement: Counts | None, grid: Grid | None, axes: Sequence[int], given: int
) -> list[Floats]:
    if box.fine is not None and refinement is not None:
        raise InputError("both fine and refinement are given. Leave out one of them.")
    if box.fine is not None:
        fine = _whole("fine", per_axis("fine", box.fine, axes, given))
    elif refinement is not None:
        coarse = _whole("coarse", per_axis("coarse", box.coarse, axes, given))
        factors = _whole("refinement", per_axis("refinement", refinement, axes, given))
        fine = tuple(count * factor for count, factor in zip(coarse, factors, strict=True))
    elif grid:
        fine = tuple(grid.shape)
    else:
        raise InputError("the fine grid is not known. Give refinement, or the box's fine cells.")
    if max(fine) > 10**8:
        raise InputError(f"{describe_shape(fine)} fine cells need more memory than there is.")

    outlines = grid.edges if grid and grid.edges else [np.array([0.0, 1.0])] * len(axes)
    if box.size is not None:
        size = np.array(per_axis("size", box.size, axes, given), float)
        if not np.all(np.isfinite(size) & (size > 0)):
            raise InputError(f"size must be positive along each axis, not {size.tolist()}.")
        outlines = [(o - o[0]) * (s / np.ptp(o)) for o, s in zip(outlines, size, strict=True)]
    return [
        np.interp(np.linspace(0, len(outline) - 1, count + 1), np.arange(len(outline)), outline)
        for outline, count in zip(outlines, fine, strict=True)
    ]


def _whole(name: str, values: Sequence[object]) -> tuple[int, ...]:
    whole = tuple(int(v) for v in values if isinstance(v, Integral) and int(v) > 0)
    if len(whole) != len(values):
        raise InputError(f"{name} must be whole numbers from 1 on, not {list(values)}.")
    return whole


def _planes(coordinates: ArrayLike) -> Floats:
    planes = np.array(coordinates, float)
    if planes.ndim != 1 or len(planes) < 2 or not np.all(np.diff(planes) > 0):
        raise InputError("edges must hold, for each axis, two or more coordinates that increase.")
    return planes

"""A well: a source with a given total rate, in the fine cells that hold one point."""

import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.geometry.well import Well
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Flags, Floats, describe_point

Point = float | Sequence[float]
Wells = Mapping[Point, float] | Iterable[tuple[Point, float] | Well] | Well
_ON_A_FACE = 1e-6  # a distance, in widths of a fine cell


def split_wells(wells: Wells | None) -> tuple[list[tuple[Point, float]], tuple[Well, ...]]:
    """The points with their rates, and the wells that have a bore."""
    every = list(
        wells.items()
        if isinstance(wells, Mapping)
        else [wells]
        if isinstance(wells, Well)
        else wells or ()
    )
    points = [one for one in every if not isinstance(one, Well)]
    return points, tuple(one for one in every if isinstance(one, Well))


def open_cells(domain: Domain, point: Point) -> dict[int, Flags]:
    """The cells at a point that can take a rate, for the owned elements with any. Collective."""
    found, floating = {}, domain.floating
    for element, cells in _cells_at(domain.grid, point).items():
        if domain.has_zeros:
            cells &= domain.live(element)
        if element in floating:
            cells &= ~floating[element][domain.mesh.lattice(element).cells].any(axis=1)
        if cells.any():
            found[element] = cells
    return found


def well_rates(domain: Domain, point: Point, rate: float) -> dict[int, Floats]:
    """The rate in each fine cell, for the owned elements with any. Collective.

    A point on a face, an edge or a node lies in several cells. Those that conduct share the rate
    equally, so that the result does not depend on the order or the direction of the axes.
    """
    place = describe_point(np.ravel(point))
    if not np.isfinite(rate):
        raise InputError(f"the well at {place} has the rate {rate}. Give a finite rate.")
    shares = open_cells(domain, point)
    count = domain.ranks.sum(sum(cells.sum() for cells in shares.values()))
    if not rate:
        return {}
    if not count:
        raise InputError(f"the well at {place} lies {domain.dead_end}. Move it.")
    if np.size(point) > domain.mesh.dimension:
        warnings.warn(
            "an axis with one cell is dropped, so the rates of the wells and the flows through the "
            "sides are per unit thickness. Divide each rate by the layer's thickness, and leave "
            "out that coordinate.",
            LodWarning,
            stacklevel=2,
        )
    return {element: rate / count * cells for element, cells in shares.items()}


def _cells_at(grid: Grid, point: Point) -> dict[int, Flags]:
    """For the owned elements near a point, the fine cells whose closure holds it."""
    mesh = grid.mesh
    elements, reference = mesh.locate(mesh.own_coordinates(np.array(point, float).reshape(1, -1)))
    if (first := elements[0]) < 0:
        low, high = map(describe_point, mesh.bounds)
        raise InputError(
            f"the well at {describe_point(np.ravel(point))} is outside the domain. Give a point "
            f"of the domain, which lies between {low} and {high}."
        )
    # The corners with a share in the point span the node, edge, face or cell that it lies in.
    (cell,), (hats,) = mesh.shape(first).locate(reference)
    corners = mesh.lattice(first).cells[cell][hats > _ON_A_FACE + mesh.slack(first)]
    wanted = grid.numbering.of(first)[corners]
    is_on_rim = corners.max() < mesh.lattice(first).rim
    near = mesh.neighbourhoods(elements, 1).indices if is_on_rim else elements
    return {
        e: np.isin(grid.numbering.of(e), wanted)[mesh.lattice(e).cells].sum(axis=1) == len(wanted)
        for e in near.tolist()
        if e in grid.owned
    }

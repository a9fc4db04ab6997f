"""A picture of the coefficient, the functions and their errors: slices through the middle in 3D.

Each rank fills in the pixels of its own elements, so the fine mesh is never gathered.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from lod_hpc.fields.tensors import mean_eigenvalue
from lod_hpc.fine.function import FineFunction
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.output.vtk import CellData
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, describe_point
from lod_hpc.support.atomic import atomic_path

_PIXELS, _MOST_PANELS, _PANELS_PER_ROW = 512, 12, 4


@dataclass
class View:
    """Panels [name, row, column] over the two `axes`, or [name, point] in 1D.

    The first shows A, under the title `coefficient`.
    """

    axes: tuple[int, ...]
    caption: str
    panels: Floats
    coefficient: str


def write_picture(
    path: Path,
    domain: Domain,
    functions: Mapping[str, FineFunction],
    errors: Mapping[str, FineFunction],
    estimates: Mapping[str, CellData],
    chart: Callable[[Any], None] | None = None,
) -> None:
    """Write a PNG, with as many of the panels as stay legible. Collective.

    A `chart` draws into a wide panel below them.
    """
    dimension = domain.mesh.dimension
    room = (_MOST_PANELS if dimension < 3 else 5) - 1
    nodal = dict([*functions.items(), *errors.items()][:room])
    estimates = dict(list(estimates.items())[: room - len(nodal)])
    planes = [(0, 1), (0, 2), (1, 2)] if dimension == 3 else [tuple(range(dimension))]
    views = [rasterise(domain, axes, nodal, estimates) for axes in planes]
    with domain.ranks.together():
        if domain.ranks.rank == 0:
            figure = _draw(views, [views[0].coefficient, *nodal, *estimates], domain.mesh, chart)
            with atomic_path(path) as draft:
                figure.savefig(draft, format="png", dpi=100)


def rasterise(
    domain: Domain,
    axes: tuple[int, ...],
    nodal: Mapping[str, FineFunction],
    estimates: Mapping[str, CellData],
) -> View:
    """The coefficient and these panels on the line or the middle plane of `axes`. Collective."""
    mesh, middle = domain.mesh, domain.mesh.bounds.mean(axis=0)
    count = {1: 4 * _PIXELS, 2: _PIXELS, 3: _PIXELS // 2}[mesh.dimension]
    shares = np.meshgrid(*[(np.arange(count) + 0.5) / count] * len(axes))
    points = np.tile(middle, (shares[0].size, 1))
    for axis, share in zip(axes, shares, strict=True):
        points[:, axis] = np.interp(share.ravel(), [0, 1], mesh.bounds[:, axis])
    # A constant coefficient has nothing to show.
    is_reaction = domain.terms.has_reaction and domain.extremes[0] == domain.extremes[1]
    shown = domain.terms.reaction if is_reaction else domain.coefficients
    with domain.ranks.together():
        elements, reference = mesh.locate(points)
        panels = np.zeros((1 + len(nodal) + len(estimates), len(points)))
        for element, at, cells, _ in domain.grid.fine_cells(elements, reference):
            panels[0, at] = mean_eigenvalue(shown[element][cells]) if element in shown else 0
            for row, values in enumerate(estimates.values(), start=1 + len(nodal)):
                panels[row, at] = (
                    values[element][cells] if values[element].ndim else values[element]
                )
        for row, function in enumerate(nodal.values(), start=1):
            panels[row] = domain.grid.evaluate_own(function.shown, elements, reference)
    panels = np.where(elements < 0, np.nan, domain.ranks.sum(panels))
    across = [
        f", {mesh.axis_names[a]} = {describe_point(middle[[a]])[1:-1]}"
        for a in range(mesh.dimension)
        if a not in axes
    ]
    is_tensor = bool(domain.ranks.max(any(a.ndim > 1 for a in domain.coefficients.values())))
    title = "coefficient" + ", geometric mean\nof its principal values" * is_tensor
    title = "reaction" if is_reaction else title
    return View(axes, "".join(across), panels.reshape(-1, *shares[0].shape), title)


def _draw(
    views: list[View], names: list[str], mesh: CoarseMesh, chart: Callable[[Any], None] | None
) -> Any:
    from matplotlib.figure import Figure

    rows = len(views) if len(views) > 1 else ceil(len(names) / _PANELS_PER_ROW)
    columns = ceil(len(names) * len(views) / rows)
    rows += bool(chart)
    figure = Figure(figsize=(4.0 * columns, 3.3 * rows), layout="constrained")
    jobs = [(view, *panel) for view in views for panel in zip(names, view.panels, strict=True)]
    for place, (view, name, values) in enumerate(jobs, start=1):
        draw_panel(figure.add_subplot(rows, columns, place), mesh, view, name, values)
    if chart:
        chart(figure.add_subplot(rows, columns, ((rows - 1) * columns + 1, rows * columns)))
    return figure


def draw_panel(
    axes: Any, mesh: CoarseMesh, view: View, name: str, values: Floats, **colours: Any
) -> Any:
    """Draw one of the view's panels, in the `colours` that suit its name unless they are given."""
    axes.set(title=name.replace("_", " ") + view.caption, xlabel=mesh.axis_names[view.axes[0]])
    extent = mesh.bounds[:, view.axes].T
    is_logarithmic = name.startswith("coefficient") and _is_wide(values)
    if len(view.axes) == 1:
        axes.set_yscale("log" if is_logarithmic else "linear")
        return axes.plot(np.linspace(extent[0, 0], extent[0, 1], len(values)), values, linewidth=1)[
            0
        ]
    colours = colours or _colours(name, values)
    if is_logarithmic:  # which shows zeros in the colour below its range
        least = values[values > 0].min()
        values, colours = np.maximum(values, least / 2), colours | {"norm": "log", "vmin": least}
    width, height = np.ptp(extent, axis=1)
    image = axes.imshow(
        values,
        origin="lower",
        extent=tuple(extent.ravel()),
        interpolation="antialiased",
        aspect="equal" if 1 / 4 < width / height < 4 else "auto",
        **colours,
    )
    axes.set_ylabel(vertical := mesh.axis_names[view.axes[1]])
    if mesh.is_downward and vertical == "z":
        axes.set(ylabel="z (depth)", ylim=extent[1, ::-1])
    has_zeros = is_logarithmic and np.nanmin(values) < least
    if has_zeros:
        image.set_cmap(image.get_cmap().with_extremes(under="black"))
    bar = axes.figure.colorbar(image, shrink=0.9, extend="min" if has_zeros else "neither")
    bar.ax.tick_params(which="minor", labelright=False)
    return image


def signed_colours(values: Floats) -> dict[str, Any]:
    """White at zero, red above and blue below."""
    largest = np.abs(np.nan_to_num(values)).max() or 1.0
    return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}


def _colours(name: str, values: Floats) -> dict[str, Any]:
    if name.startswith(("coefficient", "reaction")):
        return {"cmap": "cividis"}
    if name.startswith(("error", "mode", "real_part")):
        return signed_colours(values)
    return {
        "cmap": "magma"
        if name.startswith(("estimated", "bound", "amplitude", "size"))
        else "viridis"
    }


def _is_wide(values: Floats) -> bool:
    inside = values[values > 0]
    return bool(inside.size and inside.max() > 20 * inside.min())

"""A picture of the coefficient, the functions and their errors: slices through the middle in 3D.

Each rank fills in the pixels of its own elements, so the fine mesh is never gathered.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from lod_hpc.fields.tensors import mean_eigenvalue
from lod_hpc.fine.function import FineFunction
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats
from lod_hpc.support.atomic import atomic_path

_PIXELS, _MOST_PANELS, _PANELS_PER_ROW = 512, 12, 4


@dataclass
class _View:
    """Panels [name, row, column] over the two `axes`, or [name, point] in 1D."""

    axes: tuple[int, ...]
    caption: str
    panels: Floats


def write_picture(
    path: Path,
    domain: Domain,
    functions: Mapping[str, FineFunction],
    errors: Mapping[str, FineFunction],
    estimates: Mapping[str, Floats],
) -> None:
    """Write a PNG, with as many of the panels as stay legible. Collective."""
    dimension = domain.mesh.dimension
    room = (_MOST_PANELS if dimension < 3 else 5) - 1
    nodal = dict([*functions.items(), *errors.items()][:room])
    estimates = dict(list(estimates.items())[: room - len(nodal)])
    planes = [(0, 1), (0, 2), (1, 2)] if dimension == 3 else [tuple(range(dimension))]
    views = [_rasterise(domain, axes, nodal, estimates) for axes in planes]
    with domain.ranks.together():
        if domain.ranks.rank == 0:
            figure = _draw(views, ["coefficient", *nodal, *estimates], domain.mesh)
            with atomic_path(path) as draft:
                figure.savefig(draft, format="png", dpi=100)


def _rasterise(
    domain: Domain,
    axes: tuple[int, ...],
    nodal: Mapping[str, FineFunction],
    estimates: Mapping[str, Floats],
) -> _View:
    mesh, middle = domain.mesh, domain.mesh.bounds.mean(axis=0)
    count = {1: 4 * _PIXELS, 2: _PIXELS, 3: _PIXELS // 2}[mesh.dimension]
    shares = np.meshgrid(*[(np.arange(count) + 0.5) / count] * len(axes))
    points = np.tile(middle, (shares[0].size, 1))
    for axis, share in zip(axes, shares, strict=True):
        points[:, axis] = np.interp(share.ravel(), [0, 1], mesh.bounds[:, axis])
    with domain.ranks.together():
        elements, reference = mesh.locate(points)
        panels = np.zeros((1 + len(nodal) + len(estimates), len(points)))
        for element, at, cells, _ in domain.grid.fine_cells(elements, reference):
            panels[0, at] = mean_eigenvalue(domain.coefficients[element][cells])
            for row, values in enumerate(estimates.values(), start=1 + len(nodal)):
                panels[row, at] = values[element]
        for row, function in enumerate(nodal.values(), start=1):
            panels[row] = domain.grid.evaluate_own(function.shown, elements, reference)
    panels = np.where(elements < 0, np.nan, domain.ranks.sum(panels))
    across = [
        f", {mesh.axis_names[a]} = {middle[a]:.4g}" for a in range(mesh.dimension) if a not in axes
    ]
    return _View(axes, "".join(across), panels.reshape(-1, *shares[0].shape))


def _draw(views: list[_View], names: list[str], mesh: CoarseMesh) -> Any:
    from matplotlib.figure import Figure

    rows = len(views) if len(views) > 1 else ceil(len(names) / _PANELS_PER_ROW)
    columns = ceil(len(names) * len(views) / rows)
    figure = Figure(figsize=(4.0 * columns, 3.3 * rows), layout="constrained")
    jobs = [(view, *panel) for view in views for panel in zip(names, view.panels, strict=True)]
    for place, (view, name, values) in enumerate(jobs, start=1):
        axes: Any = figure.add_subplot(rows, columns, place)
        axes.set(title=name.replace("_", " ") + view.caption, xlabel=mesh.axis_names[view.axes[0]])
        extent = mesh.bounds[:, view.axes].T
        if len(view.axes) == 1:
            axes.plot(np.linspace(extent[0, 0], extent[0, 1], len(values)), values, linewidth=1)
            axes.set_yscale("log" if name == "coefficient" and _is_wide(values) else "linear")
            continue
        width, height = np.ptp(extent, axis=1)
        image = axes.imshow(
            values,
            origin="lower",
            extent=tuple(extent.ravel()),
            interpolation="antialiased",
            aspect="equal" if 1 / 4 < width / height < 4 else "auto",
            **_colours(name, values),
        )
        axes.set_ylabel(mesh.axis_names[view.axes[1]])
        figure.colorbar(image, shrink=0.9).ax.tick_params(which="minor", labelright=False)
    return figure


def _colours(name: str, values: Floats) -> dict[str, Any]:
    if name == "coefficient":
        return {"cmap": "cividis", "norm": "log" if _is_wide(values) else "linear"}
    if name.startswith(("error", "mode")):
        largest = np.abs(np.nan_to_num(values)).max() or 1.0
        return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    return {"cmap": "magma" if name.startswith("estimated") else "viridis"}


def _is_wide(values: Floats) -> bool:
    inside = values[np.isfinite(values)]
    return bool(inside.size and inside.max() > 20 * inside.min())

"""Results in time: a ParaView series, a table of probes and wells, a picture, and a film."""

from collections.abc import Iterable, Iterator, Sequence
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from lod_hpc.applications.transient.evolution import Evolution
from lod_hpc.errors import InputError
from lod_hpc.fine.function import FineFunction
from lod_hpc.output.picture import View, draw_panel, rasterise, signed_colours
from lod_hpc.output.vtk import Snapshot, write_paraview
from lod_hpc.support.arrays import Floats
from lod_hpc.support.atomic import atomic_path

_MOST_STILLS, _MOST_IN_FILM, _PANELS_PER_ROW = 6, 200, 4
_FILM_SECONDS = 5


def write_series(path: Path, evolution: Evolution, references: Sequence[FineFunction]) -> None:
    """Write a `.pvd`, `.csv`, `.png` or `.gif`. Collective."""
    domain, suffix = evolution.frames[0].domain, path.suffix.lower()
    if suffix == ".pvd":
        return write_paraview(path, domain, _snapshots(evolution, references))
    if suffix == ".csv":
        if not (len(evolution.probes) or evolution.wells):
            raise InputError(f"{path} would hold the probes, and there are none. Give a --probe.")
        with domain.ranks.together():
            if domain.ranks.rank == 0:
                _write_table(path, evolution)
        return None
    count = len(evolution.frames)
    shown = min(count, _MOST_STILLS if suffix == ".png" else _MOST_IN_FILM)
    chosen = [(k + 1) * count // shown - 1 for k in range(shown)]
    frames = {f"t = {evolution.times[k]:.4g}": evolution.frames[k] for k in chosen}
    view = rasterise(domain, tuple(range(min(domain.mesh.dimension, 2))), frames, {})
    with domain.ranks.together():
        if domain.ranks.rank == 0:
            with atomic_path(path) as draft:
                (_draw_stills if suffix == ".png" else _film)(draft, evolution, view, list(frames))
    return None


def _snapshots(evolution: Evolution, references: Sequence[FineFunction]) -> Iterator[Snapshot]:
    for index, (time, frame) in enumerate(zip(evolution.times, evolution.frames, strict=True)):
        errors = {"error": frame - references[index]} if references else {}
        yield Snapshot({"u": frame}, errors, {}, time)


def _write_table(path: Path, evolution: Evolution) -> None:
    def name(kind: str, point: Iterable[float]) -> str:
        return f"{kind}({' '.join(f'{x:.10g}' for x in point)})"

    names = [name("u", point) for point in evolution.probes]
    names += [name(kind, well.place) for well in evolution.wells for kind in ("rate", "pressure")]
    wells = [column for well in evolution.wells for column in (well.rates, well.pressures)]
    rows = np.column_stack([evolution.probe_times, evolution.probe_values, *wells])
    with atomic_path(path) as draft:
        np.savetxt(draft, rows, "%.15g", ",", header=",".join(["t", *names]), comments="")


def _draw_stills(path: Path, evolution: Evolution, view: View, titles: list[str]) -> None:
    from matplotlib.figure import Figure

    wells, first = evolution.wells, len(evolution.probes)
    # Each chart has its curves by the number of their place, which also decides their colour.
    charts = {
        "probes": dict(enumerate(evolution.probe_values.T)),
        "pressures in the wells": dict(enumerate((well.pressures for well in wells), first)),
        "rates of the wells": dict(enumerate((well.rates for well in wells), first)),
    }
    charts = {title: curves for title, curves in charts.items() if curves}
    places = [*evolution.probes, *(well.place for well in wells)]
    mesh, count = evolution.frames[0].domain.mesh, len(view.panels) + len(charts)
    rows = ceil(count / _PANELS_PER_ROW)
    columns = ceil(count / rows)
    figure = Figure(figsize=(4.0 * columns, 3.3 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    draw_panel(panels[0], mesh, view, view.coefficient, view.panels[0])
    for axes, title, values in zip(panels[1:], titles, view.panels[1:], strict=False):
        draw_panel(axes, mesh, view, title, values, **_colours(evolution, values))
    for axes, (title, curves) in zip(panels[len(view.panels) :], charts.items(), strict=True):
        for number, curve in curves.items():
            label = ", ".join(f"{x:.4g}" for x in places[number])
            axes.plot(evolution.probe_times, curve, f"C{number}", linewidth=1, label=label)
        axes.set(title=title, xlabel="t")
        if len(curves) <= 10:
            axes.legend(fontsize="small")
    marks = [mesh.own_coordinates(point[None])[0, :2] for point in evolution.probes]
    for number, mark in enumerate([*marks, *places[first:]] if len(view.axes) == 2 else []):
        panels[0].plot(*mark, "o", color=f"C{number}", markeredgecolor="white")
    figure.savefig(path, format="png", dpi=100)


def _film(path: Path, evolution: Evolution, view: View, titles: list[str]) -> None:
    """One scale serves all frames."""
    from matplotlib.animation import PillowWriter
    from matplotlib.figure import Figure

    mesh, frames = evolution.frames[0].domain.mesh, view.panels[1:]
    figure = Figure(figsize=(6, 5), layout="constrained")
    axes, colours = figure.add_subplot(), _colours(evolution, frames)
    artist = draw_panel(axes, mesh, view, titles[0], frames[0], **colours)
    if len(view.axes) == 1 and colours["vmin"] < colours["vmax"]:
        axes.set_ylim(colours["vmin"], colours["vmax"])
    writer = PillowWriter(fps=min(max(len(frames) // _FILM_SECONDS, 2), 25))
    with writer.saving(figure, path, dpi=90):
        for title, values in zip(titles, frames, strict=True):
            (artist.set_ydata if len(view.axes) == 1 else artist.set_data)(values)
            axes.set_title(title + view.caption)
            writer.grab_frame()
            figure.set_layout_engine("none")  # so that the axes stay where they are


def _colours(evolution: Evolution, values: Floats) -> dict[str, Any]:
    if evolution.energies is not None:
        return signed_colours(values)
    inside = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    return {"cmap": "viridis", "vmin": inside.min(), "vmax": inside.max()}

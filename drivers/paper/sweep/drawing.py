"""The look that the figures share."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from sweep.errors import Errors, Floats
from sweep.plan import DEGREES, IDEAL
from sweep.store import replacing

# Okabe and Ito's colours, which colour blindness leaves apart. The markers say the same again.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7")
_MARKERS = "os^Dv"
ERROR_LABELS = {"energy": "relative energy error", "l2": "relative $L^2$ error"}
DASHED = {"linestyle": "--", "markerfacecolor": "white", "linewidth": 1.1}
IDEAL_LINE = {"color": "0.8", "linewidth": 5, "zorder": 1}
SLOPE_LINE = {"color": "black", "linestyle": ":", "linewidth": 1.3}


def series(index: int) -> dict[str, Any]:
    """The colour and the marker of one of up to five curves."""
    return {"color": _COLOURS[index], "marker": _MARKERS[index], "markersize": 5}


def panels(
    rows: int, columns: int, inches: tuple[float, float], **shared: Any
) -> tuple[Figure, Any]:
    """A figure, and its axes in reading order."""
    figure = Figure(figsize=inches, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


def legend(figure: Figure, entries: dict[str, dict[str, Any]], columns: int) -> None:
    """One legend below all panels, from the style of each label."""
    lines = [Line2D([], [], label=label, **style) for label, style in entries.items()]
    figure.legend(handles=lines, loc="outside lower center", ncols=columns, frameon=False)


def convergence_axes(axes: Axes, meshes: Sequence[int], norm: str) -> None:
    axes.set(xscale="log", yscale="log", xlabel="$H$", ylabel=ERROR_LABELS[norm])
    axes.set_xticks(1 / np.array(meshes), [f"$2^{{{-np.log2(n):.0f}}}$" for n in meshes])
    axes.set_xticks([], minor=True)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    axes.margins(y=0.08)


def draw_ideal(axes: Axes, widths: Floats, errors: Floats, order: int) -> None:
    """The ideal method's errors, and a line of slope `order` a little below their finest."""
    axes.plot(widths, errors, **IDEAL_LINE)
    line = errors[-1] / 2.5 * (widths[1:] / widths[-1]) ** order
    axes.plot(widths[1:], line, **SLOPE_LINE)
    along, backing = 1.14, {"facecolor": "white", "edgecolor": "none", "pad": 0}
    place = (along * widths[-1], along**order * line[-1])
    axes.text(*place, f"$H^{order}$", ha="center", va="center", bbox=backing)


def convergence_by_degree(errors: Errors, norm: str, gain: int, methods: dict[str, str]) -> Figure:
    """The errors on A₁ against H: a panel for each p, with the slope p + `gain`."""
    figure, all_axes = panels(2, 2, (9, 7.6))
    size, styles = errors.size, {"splod": {}, "plod": DASHED}
    for degree, axes in zip(DEGREES, all_axes, strict=True):
        draw_ideal(axes, *errors.curve("A1", degree, IDEAL, norm=norm), degree + gain)
        for method in reversed(methods):
            for index, layers in enumerate(size.layers):
                curve = errors.curve("A1", degree, layers, method, norm)
                axes.plot(*curve, **series(index), **styles[method])
        convergence_axes(axes, size.meshes, norm)
        axes.set_title(f"$p = {degree}$")
    entries = {rf"$\ell = {layers}$": series(index) for index, layers in enumerate(size.layers)}
    for method, label in methods.items():
        entries[label] = {"color": "black", "marker": "o", "markersize": 5, **styles[method]}
    entries |= {"ideal": IDEAL_LINE, f"slope $p + {gain}$": SLOPE_LINE}
    legend(figure, entries, 5)
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which takes a third of the bytes."""
    pixels = io.BytesIO()
    figure.savefig(pixels, format="png", dpi=100)
    with replacing(path) as draft:
        picture = Image.open(pixels).convert("RGB")
        picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(draft)

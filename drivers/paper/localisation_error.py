"""The error of sp-LOD on A₁ for f = 1, which is all due to localisation, against ℓ and p."""

import numpy as np
from matplotlib.figure import Figure
from sweep.command import Experiment, main
from sweep.drawing import ERROR_LABELS, panels, series
from sweep.errors import Errors, Floats
from sweep.plan import DEGREES, Size
from sweep.runs import Run, Solve
from sweep.store import Store


def runs(size: Size) -> list[Run]:
    return [
        Solve(size.space("A1", size.detailed, degree, layers), "one")
        for degree in DEGREES
        for layers in size.layers
    ]


def localisation_errors(errors: Errors) -> Floats:
    """The relative energy errors as [p, ℓ]."""
    return np.reshape([errors.value(run) for run in runs(errors.size)], (len(DEGREES), -1))


def draw(size: Size, store: Store) -> Figure:
    table = localisation_errors(Errors(store, size))
    figure, (left, right) = panels(1, 2, (9, 4.4))
    views = [
        (left, r"\ell", size.layers, "p", DEGREES, table),
        (right, "p", DEGREES, r"\ell", size.layers, table.T),
    ]
    for axes, varied, ticks, fixed, values, curves in views:
        for index, (value, curve) in enumerate(zip(values, curves, strict=True)):
            axes.semilogy(ticks, curve, label=f"${fixed} = {value}$", **series(index))
        axes.set(xlabel=f"${varied}$", xticks=ticks, ylabel=ERROR_LABELS["energy"])
        axes.grid(color="0.92")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False)
    return figure


EXPERIMENT = Experiment("localisation_error", runs, draw)

if __name__ == "__main__":
    main(__doc__, EXPERIMENT)

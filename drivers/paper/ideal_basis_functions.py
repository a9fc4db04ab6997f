"""The ideal basis functions (1 − C) b_{1,T} on A₁, which decay faster for larger p."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from sweep.command import Experiment, main
from sweep.drawing import panels
from sweep.plan import DEGREES, IDEAL, Size
from sweep.runs import References, Run, central_element
from sweep.store import Record, Store

if TYPE_CHECKING:
    from lod_hpc import MultiscaleSpace

COLOUR_RANGE = (1e-8, 3.5)


class Basis(Run):
    """The function scaled to mean 1 on T, and its largest size on T and in each layer around it."""

    def measure(self, built: "MultiscaleSpace", references: References) -> Record:
        space, (element, nodes) = self.space, central_element(built, self.space)
        values = built.operators.basis_function(element, 0).array() / space.coarse
        along = np.arange(space.fine + 1)
        cells_away = np.maximum(nodes[0] - along, along - nodes[-1]).clip(0)
        layers = np.ceil(np.maximum.outer(cells_away, cells_away) / (len(nodes) - 1))
        largest = [abs(values[layers == layer]).max() for layer in range(space.coarse // 2)]
        return {"values": values, "largest": np.array(largest)}


def runs(size: Size) -> list[Run]:
    return [Basis(size.space("A1", size.detailed, degree, IDEAL)) for degree in DEGREES]


def draw(size: Size, store: Store) -> Figure:
    figure, all_axes = panels(2, 2, (8, 7))
    rows = []
    for run, axes in zip(runs(size), all_axes, strict=True):
        record, degree = store.load(run.name), run.space.degree
        for layer, largest in enumerate(record["largest"]):
            rows.append({"degree": degree, "layer": layer, "largest": largest})
        sizes = abs(record["values"]).clip(*COLOUR_RANGE)
        image = axes.imshow(sizes, norm=LogNorm(*COLOUR_RANGE), origin="lower", extent=(0, 1, 0, 1))
        axes.set(xlabel="$x$", ylabel="$y$", title=f"$p = {degree}$")
    figure.colorbar(image, ax=all_axes, label=r"$H\,|(1 - \mathcal{C})\,b_{1,T}|$", aspect=35)
    store.write_table("basis_decay", rows)
    return figure


EXPERIMENT = Experiment("ideal_basis_functions", runs, draw)

if __name__ == "__main__":
    main(__doc__, EXPERIMENT)

"""The zero-order bubbles, which are the same for p = 0 and 1, and for p = 2 and 3."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from sweep.command import Experiment, main
from sweep.drawing import panels
from sweep.plan import DEGREES, Size
from sweep.runs import References, Run, central_element
from sweep.store import Record, Store

if TYPE_CHECKING:
    from lod_hpc import MultiscaleSpace


class Bubble(Run):
    """b_{1,T} at the fine nodes of T, scaled to mean 1."""

    def measure(self, built: "MultiscaleSpace", references: References) -> Record:
        element, nodes = central_element(built, self.space)
        values = built.operators.bubble(element, 0).array()
        return {"values": values[np.ix_(nodes, nodes)] / self.space.coarse}


def runs(size: Size) -> list[Run]:
    return [Bubble(size.space("A1", size.detailed, degree, 1)) for degree in DEGREES]


def draw(size: Size, store: Store) -> Figure:
    bubbles = [store.load(run.name)["values"] for run in runs(size)]
    figure, all_axes = panels(1, 2, (9, 4.2), subplot_kw={"projection": "3d"})
    limits, rows = (np.min(bubbles), np.max(bubbles)), []
    for even, axes in zip(DEGREES[::2], all_axes, strict=True):
        values = bubbles[even]
        difference = abs(bubbles[even + 1] - values).max()
        rows.append({"degree": even, "peak": values.max(), "difference_to_next": difference})
        x, y = np.meshgrid(*[np.linspace(0, 1, len(values))] * 2)
        axes.plot_surface(x, y, values, cmap="viridis", vmin=limits[0], vmax=limits[1])
        axes.set(xlabel="$x / H$", ylabel="$y / H$", zlabel=r"$H\,b_{1,T}$", zlim=limits)
        axes.set_title(f"$p = {even}, {even + 1}$")
        axes.set_box_aspect(None, zoom=0.88)
    store.write_table("bubbles", rows)
    return figure


EXPERIMENT = Experiment("zero_order_bubbles", runs, draw)

if __name__ == "__main__":
    main(__doc__, EXPERIMENT)

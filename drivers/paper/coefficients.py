"""The coefficients A₁ and A₂."""

from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from sweep.command import Experiment, main
from sweep.drawing import panels
from sweep.plan import Size
from sweep.runs import Run
from sweep.store import Store

from lod_hpc import paper_coefficient


def runs(size: Size) -> list[Run]:
    """None: the coefficients are built in."""
    return []


def draw(size: Size, store: Store) -> Figure:
    figure, all_axes = panels(1, 2, (9, 3.8))
    scales = {"A1": Normalize(1, 4), "A2": LogNorm(0.1, 10)}
    for (name, scale), axes in zip(scales.items(), all_axes, strict=True):
        values, symbol = paper_coefficient(name).read(), f"$A_{name[1]}$"
        image = axes.imshow(
            values, norm=scale, origin="lower", extent=(0, 1, 0, 1), interpolation="nearest"
        )
        axes.set(xlabel="$x$", ylabel="$y$", title=symbol)
        figure.colorbar(image, label=symbol)
    return figure


EXPERIMENT = Experiment("coefficients", runs, draw)

if __name__ == "__main__":
    main(__doc__, EXPERIMENT)

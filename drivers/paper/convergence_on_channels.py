"""Convergence of sp-LOD in H on A₂, for two values of ℓ."""

from matplotlib.figure import Figure
from sweep import drawing
from sweep.command import Experiment, main
from sweep.errors import Errors
from sweep.plan import DEGREES, IDEAL, Size
from sweep.runs import Run, convergence_runs
from sweep.store import Store


def runs(size: Size) -> list[Run]:
    return convergence_runs(size, "A2", DEGREES, (*size.channel_layers, IDEAL))


def draw(size: Size, store: Store) -> Figure:
    errors, (figure, (axes,)) = Errors(store, size), drawing.panels(1, 1, (7, 6))
    styles = dict(zip(size.channel_layers, (drawing.DASHED, {}), strict=True))
    for degree in DEGREES:
        drawing.draw_ideal(axes, *errors.curve("A2", degree, IDEAL), degree + 2)
        for layers, style in styles.items():
            axes.plot(*errors.curve("A2", degree, layers), **drawing.series(degree), **style)
    drawing.convergence_axes(axes, size.meshes, "energy")
    entries = {f"$p = {degree}$": drawing.series(degree) for degree in DEGREES}
    entries |= {rf"$\ell = {n}$": {"color": "black", **style} for n, style in styles.items()}
    entries |= {"ideal": drawing.IDEAL_LINE, "slope $p + 2$": drawing.SLOPE_LINE}
    drawing.legend(figure, entries, 4)
    return figure


EXPERIMENT = Experiment("convergence_on_channels", runs, draw)

if __name__ == "__main__":
    main(__doc__, EXPERIMENT)

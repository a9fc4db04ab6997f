"""Convergence of sp-LOD in L² on A₁, with the order p + 3."""

from matplotlib.figure import Figure
from sweep.command import Experiment, main
from sweep.drawing import convergence_by_degree
from sweep.errors import Errors
from sweep.plan import DEGREES, IDEAL, METHODS, Size
from sweep.runs import Run, convergence_runs
from sweep.store import Store


def runs(size: Size) -> list[Run]:
    return convergence_runs(size, "A1", DEGREES, (*size.layers, IDEAL))


def draw(size: Size, store: Store) -> Figure:
    return convergence_by_degree(Errors(store, size), "l2", 3, {"splod": METHODS["splod"]})


EXPERIMENT = Experiment("l2_convergence", runs, draw)

if __name__ == "__main__":
    main(__doc__, EXPERIMENT)

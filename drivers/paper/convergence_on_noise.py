"""Convergence in H on A₁: sp-LOD stagnates where p-LOD deteriorates."""

from matplotlib.figure import Figure
from sweep.command import Experiment, main
from sweep.drawing import convergence_by_degree
from sweep.errors import Errors
from sweep.plan import DEGREES, IDEAL, METHODS, Size
from sweep.runs import Run, convergence_runs
from sweep.store import Store


def runs(size: Size) -> list[Run]:
    layers = (*size.layers, IDEAL)
    return [run for m in METHODS for run in convergence_runs(size, "A1", DEGREES, layers, m)]


def draw(size: Size, store: Store) -> Figure:
    return convergence_by_degree(Errors(store, size), "energy", 2, METHODS)


EXPERIMENT = Experiment("convergence_on_noise", runs, draw)

if __name__ == "__main__":
    main(__doc__, EXPERIMENT)

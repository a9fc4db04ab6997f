"""The error of coarse FEM, the classical LOD, p-LOD, sp-LOD and the adapted method.

It is drawn against H, against the number of unknowns and against the time.
"""

import argparse
import time

from matplotlib.figure import Figure
from reporting import COLOURS, Table, save_figure

from lod_hpc import Box, MultiscaleSpace
from lod_hpc.fields.generators import PAPER_SOURCE

METHODS = {
    "coarse": "coarse FEM",
    "lod": "classical LOD",
    "plod": "p-LOD",
    "splod": "sp-LOD",
    "adapted": "adapted",
}
AXES = {"H": "H", "unknowns": "unknowns", "seconds": "offline stage and one solve (s)"}


def measure(fine: int, oversampling: int) -> Table:
    """All methods with degree 1, on elements from a quarter of the domain down to 8 cells."""
    table, coarse = Table("baselines"), 4
    while fine >= 8 * coarse:
        box = Box(coarse, fine=fine)
        plain = MultiscaleSpace(box, "A1", None, 1, 0)  # which also warms Firedrake's caches
        reference = plain.solve_fine(PAPER_SOURCE).array()
        for method in METHODS:
            start = time.perf_counter()
            space = MultiscaleSpace(box, "A1", None, 1, oversampling, method)
            solution = space.solve(PAPER_SOURCE)
            seconds = time.perf_counter() - start
            sizes = {"H": 1 / coarse, "unknowns": space.coarse_dofs, "seconds": seconds}
            table.add(method=method, **sizes, error=solution.errors(reference).energy)
        coarse *= 2
    return table


def draw(table: Table) -> Figure:
    """One panel for each measure of the cost."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for axes, (key, label) in zip(figure.subplots(1, 3, sharey=True), AXES.items(), strict=True):
        for colour, (method, name) in zip(COLOURS, METHODS.items(), strict=True):
            points = [(row[key], row["error"]) for row in table.rows if row["method"] == method]
            axes.loglog(*zip(*points, strict=True), "o-", color=colour, label=name)
        axes.set_xlabel(label)
    figure.axes[0].set_ylabel("relative energy error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fine", type=int, default=256)
    parser.add_argument("--oversampling", type=int, default=2)
    save_figure(draw(measure(**vars(parser.parse_args()))), "baselines")

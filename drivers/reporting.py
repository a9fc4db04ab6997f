"""Tables and figures of the drivers, written whole or not at all."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lod_hpc.support.atomic import atomic_path

RESULTS = Path(__file__).with_name("results")
FIGURES = Path(__file__).parents[1] / "docs" / "figures"
# Okabe and Ito's, which all kinds of colour vision tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")


class Table:
    """Rows that are printed as they come, and kept in results/NAME.csv."""

    def __init__(self, name: str) -> None:
        self.path = RESULTS / f"{name}.csv"
        self.rows: list[Mapping[str, Any]] = []

    def add(self, **row: Any) -> None:
        """Add a row, and rewrite the file."""
        self.rows.append(row)
        if MPI.COMM_WORLD.rank == 0:
            print(*_cells(row), sep="  ", flush=True)
            RESULTS.mkdir(exist_ok=True)
            with atomic_path(self.path) as draft, draft.open("w", newline="") as stream:
                csv.writer(stream, lineterminator="\n").writerows([row, *map(_cells, self.rows)])


def save_figure(figure: Any, name: str) -> None:
    """Write docs/figures/NAME.png."""
    if MPI.COMM_WORLD.rank == 0:
        with atomic_path(FIGURES / f"{name}.png") as draft:
            figure.savefig(draft, dpi=90)


def _cells(row: Mapping[str, Any]) -> Sequence[Any]:
    return [f"{value:.4g}" if isinstance(value, float) else value for value in row.values()]

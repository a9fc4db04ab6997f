"""The command line of every driver."""

import argparse
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure
from mpi4py import MPI

from lod_hpc import LodError
from sweep import drawing
from sweep.plan import FULL, QUICK, Size, share
from sweep.runs import Run
from sweep.store import Store
from sweep.tables import write_tables


@dataclass(frozen=True)
class Experiment:
    """The runs that a figure needs, and how to draw it from them. `name` names its file."""

    name: str
    runs: Callable[[Size], Sequence[Run]]
    draw: Callable[[Size, Store], Figure]


def main(description: str | None, *experiments: Experiment) -> None:
    """Compute what the experiments still lack, then write their tables and figures."""
    arguments, world = _parse(description), MPI.COMM_WORLD
    try:
        _carry_out(experiments, arguments)
    except Exception as error:
        if isinstance(error, LodError | OSError):
            print(f"error: {error}", file=sys.stderr, flush=True)
        else:
            traceback.print_exc()
        if world.size > 1:
            world.Abort(1)  # the other ranks may be waiting for this one
        sys.exit(1)


def _parse(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--quick", action="store_true", help="small grids, for a trial of less than a minute")
    add("--results", type=Path, metavar="DIR", help="default: results/paper or results/paper-quick")
    add("--task", type=int, metavar="I", help="compute only share I, from 0, and draw nothing")
    add("--tasks", type=int, metavar="N", help="the number of shares")
    add("--plot-only", action="store_true", help="make tables and figures from the stored runs")
    arguments = parser.parse_args()
    if (arguments.task is None) != (arguments.tasks is None):
        parser.error("--task and --tasks go together")
    if arguments.task is not None and not 0 <= arguments.task < arguments.tasks:
        parser.error("--task must be at least 0 and less than --tasks")
    if arguments.task is not None and arguments.plot_only:
        parser.error("--plot-only needs the runs of all tasks: leave out --task and --tasks")
    arguments.results = arguments.results or Path("results", "paper" + "-quick" * arguments.quick)
    del sys.argv[1:]  # PETSc would read them too, and warn of options that it does not know
    return arguments


def _carry_out(experiments: Sequence[Experiment], arguments: argparse.Namespace) -> None:
    size, store = QUICK if arguments.quick else FULL, Store(arguments.results)
    named = {run.name: run for experiment in experiments for run in experiment.runs(size)}
    runs = list(named.values())
    if not arguments.plot_only:
        store.folder.mkdir(parents=True, exist_ok=True)
        from sweep.computing import compute  # plotting alone need not wait for Firedrake

        mine = share((run.space for run in runs), arguments.task or 0, arguments.tasks or 1)
        compute([run for run in runs if run.space.patches in mine], store)
    if arguments.task is None and MPI.COMM_WORLD.rank == 0:
        _report(experiments, runs, size, store)


def _report(experiments: Sequence[Experiment], runs: list[Run], size: Size, store: Store) -> None:
    if missing := [run.name for run in runs if not store.has(run.name)]:
        raise FileNotFoundError(
            f"{store.folder} lacks {len(missing)} of {len(runs)} runs, such as {missing[0]}. "
            "Leave out --plot-only to compute them, and use --quick only if the sweep did."
        )
    write_tables(store, size)
    for experiment in experiments:
        path = store.folder / f"{experiment.name}.png"
        drawing.save(experiment.draw(size, store), path)
        print(f"wrote {path}")

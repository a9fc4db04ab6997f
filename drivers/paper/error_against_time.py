"""The error of sp-LOD on A₁ against the CPU time of each choice of H, p and ℓ."""

from math import inf

from matplotlib.figure import Figure
from sweep import drawing
from sweep.command import Experiment, main
from sweep.errors import Errors
from sweep.plan import DEGREES, Size
from sweep.runs import Run, convergence_runs
from sweep.store import Store

_BEST_LINE = {"color": "0.5", "linewidth": 1, "zorder": 1}


def runs(size: Size) -> list[Run]:
    return list(dict.fromkeys(convergence_runs(size, "A1", DEGREES, size.layers)))


def seconds(errors: Errors, run: Run) -> float:
    """The time of this run alone, in which work that it shares with others counts in full."""
    return sum(errors.value(run, f"{part}_cpu_seconds") for part in ("element", "build", "solve"))


def best_choices(errors: Errors) -> list[Run]:
    """From the fastest run on, each that at least halves the error of the one before."""
    chosen, least = [], inf
    for run in sorted(runs(errors.size), key=lambda run: seconds(errors, run)):
        if errors.value(run) <= least / 2:
            chosen.append(run)
            least = errors.value(run)
    return chosen


def draw(size: Size, store: Store) -> Figure:
    errors, (figure, (axes,)) = Errors(store, size), drawing.panels(1, 1, (8, 6))
    for degree in DEGREES:
        own = [run for run in runs(size) if run.space.degree == degree]
        points = [(seconds(errors, run), errors.value(run)) for run in own]
        axes.loglog(*zip(*points, strict=True), linestyle="", **drawing.series(degree))
    best = {run.space: (seconds(errors, run), errors.value(run)) for run in best_choices(errors)}
    axes.plot(*zip(*best.values(), strict=True), **_BEST_LINE)
    for space, point in best.items():
        label = f"(1/{space.coarse}, {space.degree}, {space.oversampling})"
        axes.annotate(label, point, (-4, -13), textcoords="offset points", ha="right")
    axes.axvline(errors.value(runs(size)[0], "reference_cpu_seconds"), **drawing.SLOPE_LINE)
    axes.set(xlabel="CPU seconds to build and solve", ylabel=drawing.ERROR_LABELS["energy"])
    axes.set_xlim(left=axes.get_xlim()[0] / 2.2)  # room for the labels
    entries = {f"$p = {p}$": drawing.series(p) | {"linestyle": ""} for p in DEGREES}
    entries |= {r"best choices $(H, p, \ell)$": _BEST_LINE, "fine solve": drawing.SLOPE_LINE}
    drawing.legend(figure, entries, 3)
    return figure


EXPERIMENT = Experiment("error_against_time", runs, draw)

if __name__ == "__main__":
    main(__doc__, EXPERIMENT)

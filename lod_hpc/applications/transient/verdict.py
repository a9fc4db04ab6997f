"""What the user must be told about a result of `heat` or `wave`."""

import warnings
from collections.abc import Iterator

import numpy as np

from lod_hpc.applications import sizing
from lod_hpc.applications.transient.evolution import Evolution
from lod_hpc.applications.transient.simulation import OVERSHOOT, Run
from lod_hpc.applications.transient.task import Task
from lod_hpc.errors import LodWarning, SolverError
from lod_hpc.support.arrays import Floats

_LARGE_ERROR = 0.05


def lacks_slow_modes(run: Run, task: Task) -> bool:
    """Whether modes that the space lacks can outlast their cause, which an estimate may miss.

    Crowded elements lack only modes of single nodes on their rims, which neighbours mostly hold.
    """
    is_slow = run.missing < task.rate * (1 if task.order == 1 else 3)
    return is_slow and not sizing.is_crowded(run.result.space, run.missing)


def total_error(run: Run, task: Task) -> float:
    """The largest error of a frame or a probe that a tolerance covers: not that of given steps."""
    result = run.result
    frames = result.estimated_errors.max() + (0 if task.steps else result.estimated_time_error)
    probes = run.probe_errors if task.steps else _recorded_errors(result)
    return float(max(frames, probes.max(initial=0)))


def judge(run: Run, task: Task) -> None:
    """Raise if the tolerance is not met, and warn of large errors, of overshoot and of lumping."""
    if task.tolerance and (
        lacks_slow_modes(run, task) or not total_error(run, task) <= task.tolerance
    ):
        causes = " Also, ".join(_large_errors(run, task, task.tolerance / 2))
        raise SolverError(f"the tolerance {task.tolerance:g} is not met: {causes}")
    remarks = *_remarks_on_bounds(run, task), *_remarks_on_wells(task)
    for message in (*_large_errors(run, task, _LARGE_ERROR), *remarks):
        warnings.warn(message, LodWarning, stacklevel=4)


def _recorded_errors(result: Evolution) -> Floats:
    """Those of the probes, and then those of the wells."""
    return np.append(result.estimated_probe_errors, [one.estimated_error for one in result.wells])


def _large_errors(run: Run, task: Task, limit: float) -> Iterator[str]:
    result = run.result
    errors, probes = result.estimated_errors, _recorded_errors(result)
    where = f"{_share(errors.max())} in energy at t = {result.times[errors.argmax()]:g}"
    cure = "Loosen it, or use --method fine" if task.tolerance else "Give a --tolerance"
    if not result.space.is_multiscale:
        cure = "Round-off is the cause: lower the coefficient's contrast with a floor"
    elif run.is_vibration:
        cure = (
            "Most of it is fine vibration from initial values or sudden loads, which no coarse "
            "space holds. Use a smooth --pulse, or --method fine"
        )
    elif not result.space.plan.scheme.is_dual:  # which a tolerance cannot enrich
        cure = "Use more --coarse elements, or another --method"
    if lacks_slow_modes(run, task):
        yield (
            f"the space cannot resolve changes this fast, as it lacks a local mode at λ = "
            f"{run.missing:.3g}, so the error may be above the estimated {where}. {cure}."
        )
    elif not errors.max() <= limit:
        yield f"the estimated error reaches {where}. {cure}."

    more_steps = "Give more --steps, or leave that flag out"
    if not task.steps:
        more_steps = "No more are taken unasked. Give --steps, a shorter --end or smoother data"
    steps = f"the {result.steps:,} time steps"
    if not result.estimated_time_error <= (limit if task.steps else max(limit, errors.max())):
        share = _share(result.estimated_time_error)
        yield f"{steps} have an estimated error of {share}. {more_steps}."
    elif errors.max() <= limit and not probes.max(initial=0) <= limit:
        worst = probes.argmax()
        kind = "probe" if worst < len(result.probes) else "well"
        point = [*result.probes, *(well.place for well in result.wells)][worst]
        place = ", ".join(f"{x:.10g}" for x in point)
        is_space = run.probe_errors[worst] > probes[worst] / 2
        cause = f"the space. {cure}" if is_space else f"{steps}. {more_steps}"
        yield (
            f"the {kind} at ({place}) has an estimated error of {_share(probes[worst])} of its "
            f"range, mostly from {cause}."
        )


def _remarks_on_bounds(run: Run, task: Task) -> Iterator[str]:
    result = run.result
    if result.mass == "lumped" and task.mass == "auto":
        yield (
            "the mass matrix is lumped, as with the consistent one the solution overshoots its "
            "data. Some fine cells are too large for the heat to cross them in the time given. "
            "--mass chooses either without this warning."
        )
    if run.overshoot > OVERSHOOT:
        cures = ["--mass lumped"] * (task.mass == "consistent") + ["more --steps"] * bool(
            task.steps
        )
        cures += ["--method fine"] * result.space.is_multiscale + ["finer and less oblong cells"]
        yield (
            f"the solution overshoots the bounds of its data by {run.overshoot:.1%} of its range. "
            f"Use {', or '.join(cures)}."
        )


def _remarks_on_wells(task: Task) -> Iterator[str]:
    """Only for the frames, as the first steps of any history come too early for the grid."""
    for well, time in zip(task.forcing.bores.wells, task.settling_times, strict=True):
        if task.soonest < time:
            yield (
                f"a change takes {time:.3g} to leave the cells of {well.name}, and a frame comes "
                f"{task.soonest:.3g} after one. The well's results depend on the grid until then. "
                "Use smaller cells there, or later frames."
            )


def _share(error: float) -> str:
    return f"{error:.0%}" if error > _LARGE_ERROR else f"{error:.2e}"

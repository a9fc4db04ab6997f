"""`lod-hpc upscale`."""

import argparse
import math
from collections.abc import Iterator
from typing import Any

import lod_hpc
from lod_hpc.cli.flags import Flag
from lod_hpc.cli.job import Command, Job
from lod_hpc.cli.messages import release_warnings, say
from lod_hpc.cli.summary import Line, Report, supported
from lod_hpc.errors import InputError

_SPACE_FLAGS = (
    "coarse",
    "degree",
    "polynomials",
    "oversampling",
    "checkpoint",
    "load",
    "patch_solver",
    "coarse_solve",
)
_UNUSED = ("rhs", "confine-rhs", "dirichlet", "neumann", "well", "projected-load", "save")
_GAPS = {
    "corners": "good conductors touch at corners or edges, which the upper bound joins and the "
    "lower one does not. A larger --fine helps little: use a finer scan, or open or close them",
    "grid": "the grid is too coarse for the structure. Give --fine a multiple of it: each "
    "doubling about halves the gap",
}


def choose(flags: argparse.Namespace) -> dict[str, Any]:
    """One fine solve for each axis is cheapest, unless the user asks for a multiscale space."""
    is_named = (
        flags.method not in (None, "auto")
        or any(getattr(flags, name) is not None for name in _SPACE_FLAGS)
        or any(name.startswith(("patch", "coarse")) for name in flags.solver_parameters)
    )
    return {} if is_named else {"method": "fine"}


def memory(job: Job) -> int:
    """The peak of the largest rank."""
    from lod_hpc.applications.upscaling.effective import footprint

    return int(job.space.ranks.max(footprint(job.space, len(_axes(job))).peak))


def _axes(job: Job) -> list[str]:
    """The names of the axes that are asked for, checked."""
    from lod_hpc.toolkit import Sample

    sample, texts = Sample(job.space), job.flags.axis
    names = texts and [name.strip().lower() for text in texts for name in text.split(",")]
    return [sample.axes[axis] for axis in sample.numbers(names)]


def work(job: Job) -> Report:
    """Find the effective conductivities, and write the solution for each axis."""
    flags, space = job.flags, job.space
    if flags.save:
        raise InputError(
            "upscale builds a space for each axis, so --save has none to store. Use solve."
        )
    axes = _axes(job)
    job.ignore(*_UNUSED)
    if flags.coarse and any(name.lower().endswith(".npy") for name in job.outputs):
        say("note: --coarse sets the solver's elements, not blocks, and --output gets potentials.")
    release_warnings()
    if (
        (flags.patch_solver or flags.coarse_solve)
        and not flags.load
        and "method" in space.plan.open
    ):
        space = space.vary(method=space.method, build=False)  # or defaults would count as open
    effective = lod_hpc.upscale(space, job.request.tolerance, axes)
    report: Report = {
        "conditions": "sealed",
        "effective": effective.values,
        "lower_bound": effective.lower_bound,
        "percolates": effective.percolates,
        "gap_cause": effective.gap_causes,
        "harmonic_mean": effective.harmonic,
        "arithmetic_mean": effective.arithmetic,
        "route": "cheapest" if choose(flags) else "named",
    }
    if job.request.tolerance:
        report["tolerance"] = job.request.tolerance
    if effective.tortuosity:
        report["volume_fraction"] = effective.volume_fraction
        report["tortuosity"] = [t if math.isfinite(t) else None for t in effective.tortuosity]
    solutions = effective.solutions
    is_multiscale = solutions[0].space.is_multiscale
    estimates = not (flags.no_estimate and is_multiscale) or flags.estimate or job.request.tolerance
    if estimates:
        report["estimated_error"] = effective.estimate()
    if flags.reference:
        report["reference_effective"] = fine = effective.reference()
        report["effective_error"] = [
            ours and ours / theirs - 1 for ours, theirs in zip(effective.values, fine, strict=True)
        ]
    is_shown = flags.estimate or (estimates and is_multiscale)
    job.write(
        solutions,
        reference=[solution.reference() for solution in solutions if flags.reference],
        estimate=[solution.estimate() for solution in solutions if is_shown],
    )
    spaces = [job.space, *(solution.space for solution in solutions)]
    return report | job.describe(spaces) | {"axes": effective.axes}


def lines(report: Report) -> Iterator[Line]:
    """The summary's lines on each axis."""
    if report["route"] == "cheapest":
        yield "route", "one fine solve for each axis is cheapest; --method names another"
    yield "conditions", "a unit drop along each axis in turn, with the other sides sealed (no flow)"
    if "volume_fraction" in report:
        yield "volume fraction", f"{report['volume_fraction']:.6g} conducts"
    for index, axis in enumerate(report["axes"]):
        yield from _axis(report, index, axis)
    for cause, text in _GAPS.items():
        pairs = zip(report["axes"], report["gap_cause"], strict=True)
        if axes := [axis for axis, found in pairs if found == cause]:
            yield "wide interval", f"along {', '.join(axes)}: {text}"
    if report["lower_bound"] is None:
        yield "lower bound", "the harmonic mean, as the two-point one needs a box and a diagonal A"
    if report["outputs"]:
        yield "fields", "the files hold the potential of each drop, not effective values"


def _axis(report: Report, index: int, axis: str) -> Iterator[Line]:
    if not report["percolates"][index]:
        yield f"effective {axis}", "0: the sample does not percolate"
        return
    value, lower = (
        report["effective"][index],
        (report["lower_bound"] or report["harmonic_mean"])[index],
    )
    error = report["estimated_error"][index] if "estimated_error" in report else None
    text = supported(value, error, 7)
    if error is not None:
        text += f", estimated error {error:.1e} against the exact Q1 value"
    if "effective_error" in report:
        text += f", error {report['effective_error'][index]:.1e}"
    yield f"effective {axis}", text
    means = ", ".join(f"{report[k + '_mean'][index]:.5g} {k}" for k in ("harmonic", "arithmetic"))
    yield (
        "  true value",
        f"between {_outwards(lower, -1)} and {_outwards(value, 1)} (means: {means})",
    )
    if report["lower_bound"] and not lower:
        yield "  percolation", "through corners or edges only"
    elif "tortuosity" in report:
        error = report.get("tolerance", 0) ** 2
        yield (
            "  tortuosity",
            f"{supported(report['tortuosity'][index], error, 5)}, from the lower bound",
        )


def _outwards(bound: float, direction: int) -> str:
    """To five digits, rounded so that it stays a bound but for round-off."""
    if not bound:
        return "0"
    unit = 10.0 ** (math.floor(math.log10(bound)) - 4)
    return f"{direction * math.ceil(direction * bound / unit - 1e-4) * unit:.5g}"


COMMAND = Command(
    "upscale",
    "find the effective conductivity of a box along each axis, with the other sides sealed",
    work,
    lines,
    [Flag("axis", "x|y|z", "only along this axis of the file (default: all)", repeats=True)],
    choose,
    memory,
    unused=_UNUSED,
)

"""`lod-hpc upscale`."""

import argparse
import math
from collections.abc import Iterator, Sequence
from typing import Any

import lod_hpc
from lod_hpc.cli import blocks
from lod_hpc.cli.flags import Flag
from lod_hpc.cli.job import Command, Job
from lod_hpc.cli.messages import release_warnings, say
from lod_hpc.cli.summary import Line, Report, supported
from lod_hpc.errors import InputError
from lod_hpc.support.choices import BLOCK_SUFFIXES, SUFFIXES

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
_CONDITIONS = {
    "sealed": "a unit drop along each axis in turn, with the other sides sealed (no flow)",
    "periodic": "periodic: the sample is one cell of a medium that repeats",
    "linear": "linear: the potential is a linear function on the whole boundary",
}
_GAPS = {
    "corners": "good conductors touch at corners or edges, which the upper bound joins and the "
    "lower one does not. A larger --fine helps little: use a finer scan, or open or close them",
    "grid": "the grid is too coarse for the structure. Give --fine a multiple of it: each "
    "doubling about halves the gap",
}


def choose(flags: argparse.Namespace) -> dict[str, Any]:
    """One fine solve for each axis is cheapest, unless the user asks for a multiscale space."""
    has_blocks = blocks.counts(flags) is not None
    is_named = (
        flags.method not in (None, "auto")
        or any(getattr(flags, name) is not None for name in _SPACE_FLAGS)
        or any(name.startswith(("patch", "coarse")) for name in flags.solver_parameters)
    )
    return {} if is_named and not (flags.lower_only or has_blocks) else {"method": "fine"}


def memory(job: Job) -> int:
    """The peak of the largest rank."""
    from lod_hpc.applications.upscaling.effective import checked, footprint
    from lod_hpc.toolkit import Sample

    checked(Sample(job.space), job.flags.conditions or "sealed", job.flags.lower_only)
    if job.flags.blocks:
        return blocks.memory(job, _axes(job))
    needed = footprint(job.space, len(_axes(job)), job.flags.lower_only)
    return int(job.space.ranks.max(needed.peak))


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
    if flags.lower_only or flags.blocks:
        job.ignore("method", *(name.replace("_", "-") for name in _SPACE_FLAGS if name != "load"))
    if flags.blocks:
        return blocks.work(job, axes)
    if flags.lower_only:
        if given := [name for name in ("output", "reference", "estimate") if getattr(flags, name)]:
            raise InputError(
                f"--{given[0]} needs the finite element solution, which --lower-only skips. "
                "Leave one out."
            )
        job.outputs.clear()
    if flags.coarse and any(name.lower().endswith(".npy") for name in job.outputs):
        say(
            "note: --coarse sets the solver's elements, not blocks, and --output gets potentials. "
            "For a coarse model, give --blocks."
        )
    release_warnings()
    if (
        (flags.patch_solver or flags.coarse_solve)
        and not flags.load
        and "method" in space.plan.open
    ):
        space = space.vary(method=space.method, build=False)  # or defaults would count as open
    effective = lod_hpc.upscale(
        space,
        job.request.tolerance,
        axes,
        flags.conditions or "sealed",
        lower_only=bool(flags.lower_only),
    )
    report: Report = {
        "conditions": effective.conditions,
        "effective": effective.values,
        "lower_bound": effective.lower_bound,
        "percolates": effective.percolates,
        "gap_cause": effective.gap_causes,
        "harmonic_mean": effective.harmonic,
        "arithmetic_mean": effective.arithmetic,
        "route": "cheapest" if choose(flags) else "named",
    }
    if principal := effective.principal:
        report["tensor"], report["lower_tensor"] = effective.tensor, effective.lower_tensor
        report["principal_values"] = principal.values
        report["lower_principal_values"] = principal.lower_bound
        report["principal_directions"] = principal.directions
    if job.request.tolerance:
        report["tolerance"] = job.request.tolerance
    if effective.tortuosity:
        report["volume_fraction"] = effective.volume_fraction
        report["tortuosity"] = [t if math.isfinite(t) else None for t in effective.tortuosity]
    if effective.solutions:
        report |= _with_solutions(job, effective)
    spaces = [job.space, space, *(solution.space for solution in effective.solutions)]
    return report | job.describe(spaces) | {"axes": effective.axes}


def _with_solutions(job: Job, effective: "lod_hpc.Effective") -> Report:
    """Write the potentials, and report their errors."""
    flags, solutions, report = job.flags, effective.solutions, Report()
    is_multiscale = solutions[0].space.is_multiscale
    estimates = not (flags.no_estimate and is_multiscale) or flags.estimate or job.request.tolerance
    if estimates:
        report["estimated_error"] = effective.estimate()
    if flags.reference:
        report["reference_effective"] = fine = effective.reference()
        pairs = zip(effective.values or (), fine, strict=True)
        report["effective_error"] = [ours and ours / theirs - 1 for ours, theirs in pairs]
    is_shown = flags.estimate or (estimates and is_multiscale)
    job.write(
        solutions,
        reference=[solution.reference() for solution in solutions if flags.reference],
        estimate=[solution.estimate() for solution in solutions if is_shown],
    )
    return report


def lines(report: Report) -> Iterator[Line]:
    """The summary's lines on each axis."""
    if "blocks" in report:
        yield from blocks.lines(report)
        return
    if report["effective"] is None:
        yield "route", "the two-point scheme alone, as --lower-only asks"
    elif report["route"] == "cheapest":
        yield "route", "one fine solve for each axis is cheapest; --method names another"
    is_mixed = report["conditions"] == "sealed" and "periodic" in report
    yield "conditions", _CONDITIONS[report["conditions"]] + " or periodic" * is_mixed
    if "volume_fraction" in report:
        yield "volume fraction", f"{report['volume_fraction']:.6g} conducts"
    for index, axis in enumerate(report["axes"]):
        yield from _axis(report, index, axis)
    if "tensor" in report and len(report["axes"]) > 1:
        yield from _tensors(report)
    for cause, text in _GAPS.items():
        pairs = zip(report["axes"], report["gap_cause"], strict=True)
        if axes := [axis for axis, found in pairs if found == cause]:
            yield "wide interval", f"along {', '.join(axes)}: {text}"
    if report["lower_bound"] is None:
        yield "lower bound", "the harmonic mean, as the two-point one needs a box and a diagonal A"
    if report["outputs"]:
        yield "fields", "the files hold the potential of each drop, not effective values"


def _axis(report: Report, index: int, axis: str) -> Iterator[Line]:
    value = report["effective"] and report["effective"][index]
    lower = (report["lower_bound"] or report["harmonic_mean"])[index]
    if not (report["percolates"][index] or value or lower):
        yield (
            f"effective {axis}",
            "0: the sample does not percolate" + " through faces" * (value is None),
        )
        return
    means = ", ".join(f"{report[k + '_mean'][index]:.5g} {k}" for k in ("harmonic", "arithmetic"))
    if value is None:
        yield f"effective {axis}", f"{_interval(lower, None)} (means: {means})"
    else:
        error = report["estimated_error"][index] if "estimated_error" in report else None
        text = supported(value, error, 7)
        if error is not None:
            text += f", estimated error {error:.1e} against the exact Q1 value"
        if "effective_error" in report:
            text += f", error {report['effective_error'][index]:.1e}"
        yield f"effective {axis}", text
        yield "  true value", f"{_interval(lower, value)} (means: {means})"
    if not report["percolates"][index]:
        yield "  percolation", "none: all this flow comes from the conditions on the other sides"
    elif (report["lower_bound"] and not lower) or None in report.get("tortuosity", [])[index:][:1]:
        yield "  percolation", "through corners or edges only"
    elif "tortuosity" in report:
        error = report.get("tolerance", 0) ** 2
        yield (
            "  tortuosity",
            f"{supported(report['tortuosity'][index], error, 5)}, from the lower bound",
        )


def _tensors(report: Report) -> Iterator[Line]:
    for label, key in (("upper tensor", "tensor"), ("lower tensor", "lower_tensor")):
        for index, row in enumerate(rows := report[key] or ()):
            # What lies below the accuracy of the diagonal is noise.
            sizes = [math.sqrt(abs(rows[index][index] * rows[k][k])) for k in range(len(row))]
            entries = (a * (abs(a) > 1e-9 * size) + 0.0 for a, size in zip(row, sizes, strict=True))
            yield "" if index else label, "".join(f"{entry:< 13.5g}" for entry in entries).rstrip()
    lows, highs = report["lower_principal_values"], report["principal_values"]
    for index, direction in enumerate(report["principal_directions"]):
        interval = _interval(lows and lows[index], highs and highs[index])
        yield f"principal {index + 1}", f"{interval}, along {_direction(direction, report['axes'])}"


def _direction(vector: Sequence[float], axes: Sequence[str]) -> str:
    text = "(" + ", ".join(f"{round(entry, 4) + 0.0:.4g}" for entry in vector) + ")"
    if len(vector) > 2:
        return text
    angle = round(math.degrees(math.atan2(vector[1], vector[0])), 1) % 180
    return f"{text}, at {angle:.1f} degrees from {axes[0]} towards {axes[1]}"


def _interval(lower: float | None, upper: float | None) -> str:
    if upper is None:
        return f"at least {_outwards(lower or 0.0, -1)}"
    if lower is None or not upper:
        return f"at most {_outwards(upper, 1)}" if upper else "0"
    return f"between {_outwards(lower, -1)} and {_outwards(upper, 1)}"


def _outwards(bound: float, direction: int) -> str:
    """To five digits, rounded so that it stays a bound but for round-off."""
    if not bound > 0:
        return "0"
    unit = 10.0 ** (math.floor(math.log10(bound)) - 4)
    return f"{direction * math.ceil(direction * bound / unit - 1e-4) * unit:.5g}"


COMMAND = Command(
    "upscale",
    "find the effective conductivity of a sample, along each axis or as a tensor",
    work,
    lines,
    [
        Flag("axis", "x|y|z", "only along this axis of the file (default: all)", repeats=True),
        Flag(
            "conditions",
            "|".join(_CONDITIONS),
            "on the other sides (default: sealed); periodic and linear give the full tensor",
        ),
        Flag("lower-only", None, "skip the upper bound, as for the tortuosity alone"),
        *blocks.FLAGS,
    ],
    choose,
    memory,
    tuple(dict.fromkeys(SUFFIXES + BLOCK_SUFFIXES)),
    _UNUSED,
)

"""`lod-hpc upscale`."""

from collections.abc import Iterator

import lod_hpc
from lod_hpc.cli.job import Command, Job
from lod_hpc.cli.summary import Line, Report, supported
from lod_hpc.errors import InputError


def work(job: Job) -> Report:
    """Find the effective conductivities, and write the solution for each axis."""
    flags = job.flags
    if flags.save:
        raise InputError(
            "upscale builds a space for each axis, so --save has none to store. Use solve."
        )
    job.ignore("rhs", "dirichlet", "neumann", "well", "projected-load")
    effective = lod_hpc.upscale(job.space, job.request.tolerance)
    report: Report = {
        "effective": effective.values,
        "harmonic_mean": effective.harmonic,
        "arithmetic_mean": effective.arithmetic,
    }
    estimates = flags.estimate or job.request.tolerance or not (flags.json or flags.no_estimate)
    if estimates:
        report["estimated_error"] = effective.estimate()
    if flags.reference:
        report["reference_effective"] = fine = effective.reference()
        report["effective_error"] = [
            ours / theirs - 1 for ours, theirs in zip(effective.values, fine, strict=True)
        ]
    solutions = effective.solutions
    job.write(
        solutions,
        reference=[solution.reference() for solution in solutions if flags.reference],
        estimate=[solution.estimate() for solution in solutions if estimates],
    )
    return report | job.describe([job.space, *(solution.space for solution in solutions)])


def lines(report: Report) -> Iterator[Line]:
    """The summary's line on each axis."""
    for axis, value in enumerate(report["effective"]):
        error = report["estimated_error"][axis] if "estimated_error" in report else None
        text = supported(value, error, 7)
        text += f", between {report['harmonic_mean'][axis]:.5g} (harmonic) and "
        text += f"{report['arithmetic_mean'][axis]:.5g} (arithmetic)"
        if "estimated_error" in report:
            text += f", estimated error {report['estimated_error'][axis]:.1e}"
        if "effective_error" in report:
            text += f", error {report['effective_error'][axis]:.1e}"
        yield f"effective {report['axes'][axis]}", text


COMMAND = Command(
    "upscale", "find the effective conductivity of a box along each axis", work, lines
)

"""`lod-hpc upscale`."""

import lod_hpc
from lod_hpc.cli.job import Job, Report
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
    estimates = flags.estimate or job.request.tolerance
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

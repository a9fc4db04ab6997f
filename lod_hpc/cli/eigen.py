"""`lod-hpc eigen`."""

from collections.abc import Iterator

import numpy as np

import lod_hpc
from lod_hpc.cli import values
from lod_hpc.cli.flags import Flag
from lod_hpc.cli.job import Command, Job
from lod_hpc.cli.messages import say
from lod_hpc.cli.summary import Line, Report


def work(job: Job) -> Report:
    """Find the eigenpairs, and write the modes."""
    flags, space = job.flags, job.space
    count = values.number("count", flags.count, int)
    job.ignore("rhs", "well", "projected-load", "estimate", "tolerance")
    if job.request.has_boundary_data:
        say("note: eigen takes the sides from --dirichlet and --neumann, and zero for their data.")
    space.check(neumann=dict.fromkeys(job.request.conditions["neumann"], 0))
    pairs = lod_hpc.eigenpairs(space, 6 if count is None else count)
    if flags.save:
        space.save(flags.save)
    report: Report = {"eigenvalues": pairs.values.tolist()}
    if flags.reference:
        fine = pairs.reference()
        scale = np.abs(fine)
        if not space.dirichlet_sides:  # the first is zero, so its error is relative to the last
            scale[0] = scale[-1] if len(fine) > 1 else 1
        report["reference_eigenvalues"] = fine.tolist()
        report["eigenvalue_errors"] = (np.abs(pairs.values - fine) / scale).tolist()
    job.write(pairs.modes)
    return report | job.describe([space])


def lines(report: Report) -> Iterator[Line]:
    """The summary's line on each eigenvalue."""
    errors = report.get("eigenvalue_errors")
    for index, value in enumerate(report["eigenvalues"]):
        yield (
            f"eigenvalue {index + 1}",
            f"{value:.9g}" + (f", error {errors[index]:.1e}" if errors else ""),
        )


COMMAND = Command(
    "eigen",
    "find the lowest eigenpairs of -div(A grad u) = lambda u",
    work,
    lines,
    [Flag("count", "K", "how many eigenpairs (default: 6)")],
)

"""`lod-hpc eigen`."""

from collections.abc import Iterator

import lod_hpc
from lod_hpc.cli import values
from lod_hpc.cli.flags import Flag
from lod_hpc.cli.job import Command, Job
from lod_hpc.cli.messages import release_warnings, say
from lod_hpc.cli.summary import Line, Report, counted, supported

DENSITY = (
    Flag("density", "RHO", "in any form that --coefficient takes (default: 1)"),
    Flag("density-phases", "LABEL=VALUE,...", "as --phases, for the file of --density"),
    Flag("density-field", "NAME", "as --field, for the file of --density"),
)
_UNUSED = ("rhs", "confine-rhs", "well", "projected-load")


def work(job: Job) -> Report:
    """Find the eigenpairs, and write the modes."""
    flags, request = job.flags, job.request
    job.space.check(neumann=dict.fromkeys(request.conditions["neumann"], 0))
    job.ignore(*_UNUSED)
    if request.has_boundary_data:
        say("note: eigen takes the sides that you name, but zero for their data.")
    count = _count(job)
    release_warnings()
    pairs = lod_hpc.eigenpairs(
        job.space,
        count,
        tolerance=request.tolerance,
        estimate=not flags.no_estimate,
        **request.fields,
    )
    report: Report = {"eigenvalues": pairs.values.tolist(), "sweeps": pairs.sweeps}
    if pairs.estimated_errors is not None:
        report["estimated_errors"] = pairs.estimated_errors.tolist()
    if request.tolerance is not None:
        report["tolerance"] = request.tolerance
    if flags.reference:
        fine = pairs.reference()
        report["reference_eigenvalues"] = fine.tolist()
        report["eigenvalue_errors"] = pairs.errors(fine).tolist()
    job.write(pairs.modes)
    job.save(pairs.space)
    return report | job.describe([pairs.space])


def memory(job: Job) -> int:
    """With the space that the eigenvalues need, and their modes."""
    from lod_hpc.applications.eigen.pairs import estimate_memory

    return estimate_memory(job.space, _count(job), **job.request.fields)


def _count(job: Job) -> int:
    count = values.number("count", job.flags.count, int)
    return 6 if count is None else count


def lines(report: Report) -> Iterator[Line]:
    """The summary's line on each eigenvalue."""
    kinds = {"estimated error": "estimated_errors", "error": "eigenvalue_errors"}
    for index, value in enumerate(report["eigenvalues"]):
        errors = {name: report[key][index] for name, key in kinds.items() if key in report}
        digits = supported(value, [None, *errors.values()][-1], 9)
        remarks = "".join(f", {name} {error:.1e}" for name, error in errors.items())
        yield f"eigenvalue {index + 1}", digits + remarks
    where = f"after {counted(report['sweeps'], 'sweep')} on the fine mesh"
    if "tolerance" in report:
        yield "tolerance", f"{report['tolerance']:g} met" + f", {where}" * bool(report["sweeps"])


COMMAND = Command(
    "eigen",
    "find the lowest eigenpairs of -div(A grad u) + c u = lambda rho u",
    work,
    lines,
    [Flag("count", "K", "how many eigenpairs (default: 6)"), *DENSITY],
    memory=memory,
    unused=_UNUSED,
)

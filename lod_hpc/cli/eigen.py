"""`lod-hpc eigen`."""

import numpy as np

import lod_hpc
from lod_hpc.cli import values
from lod_hpc.cli.job import Job, Report


def work(job: Job) -> Report:
    """Find the eigenpairs, and write the modes."""
    flags, space = job.flags, job.space
    count = values.number("count", flags.count, int)
    job.ignore("rhs", "well", "projected-load", "estimate", "tolerance")
    if any(text != "0" for pairs in job.request.sides.values() for _, text in pairs):
        job.say(
            "note: eigen takes the sides from --dirichlet and --neumann, and zero for their data."
        )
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

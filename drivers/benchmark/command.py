"""`lod-hpc solve` with the given flags, and then what an estimate and further sources cost.

After the command's own report it prints a line of JSON. `done` is the time of day at which the
command had finished, and the rest are seconds. FURTHER=0 leaves both out, and FURTHER=1 the
sources.
"""

import json
import os
import sys
import time
import timeit
from unittest.mock import patch

from lod_hpc.cli.main import main


def further(space: object) -> dict[str, float]:
    """Each way's least time of three."""
    moments = space.moments("1 + x*y")
    ways = {
        "nodal": lambda: space.solve("1 + x*y").array(),
        "nodal_constant": lambda: space.solve(1).array(),  # no load to integrate, as in B and G
        "moments": lambda: space.solve_moments(moments),
    }
    if space.fine_dofs < 1.1e6:
        ways["projected_load"] = lambda: space.solve("1 + x*y", projected_load=True)
        ways["hundred_moments"] = lambda: space.solve_moments([moments] * 100)
    return {name: min(timeit.repeat(way, number=1, repeat=3)) for name, way in ways.items()}


if __name__ == "__main__":
    from lod_hpc.cli.job import Job

    with (
        patch.object(Job, "write", autospec=True, side_effect=Job.write) as write,
        patch.object(Job, "describe", autospec=True, side_effect=Job.describe) as describe,
    ):
        if status := main(["solve", *sys.argv[1:]]):
            sys.exit(status)
    report, space = {"done": time.time()}, describe.call_args.args[0].space
    wanted = int(os.environ.get("FURTHER", 2)) * space.is_built
    if wanted:
        report["estimate"] = timeit.timeit(write.call_args.args[1].estimate, number=1)
    if wanted > 1:
        report |= further(space)
    if space.comm.rank == 0:
        print(json.dumps(report))

"""`lod-hpc solve` with the given flags, and then what further sources cost in its space.

After the command's own report it prints a line of JSON. `done` is the time of day at which the
command had finished, and the rest are seconds. Set FURTHER=0 to leave those out.
"""

import json
import os
import sys
import time
import timeit
from unittest.mock import patch

from lod_hpc.cli.main import main


def further(space: object) -> dict[str, float]:
    """Each way's least time of three, or its only one where the coarse solver iterates."""
    moments = space.moments("1 + x*y")
    ways = {
        "nodal": lambda: space.solve("1 + x*y").array(),
        "nodal_constant": lambda: space.solve(1).array(),  # no load to integrate, as in B and G
        "moments": lambda: space.solve_moments(moments),
    }
    repeat = 3 if space.coarse_dofs <= 10_000 else 1
    if repeat > 1 and space.fine_dofs < 2e6:
        ways["projected_load"] = lambda: space.solve("1 + x*y", projected_load=True)
        ways["hundred_moments"] = lambda: space.solve_moments([moments] * 100)
    return {name: min(timeit.repeat(way, number=1, repeat=repeat)) for name, way in ways.items()}


if __name__ == "__main__":
    from lod_hpc.cli.job import Job

    with patch.object(Job, "describe", autospec=True, side_effect=Job.describe) as describe:
        if status := main(["solve", *sys.argv[1:]]):
            sys.exit(status)
    report, space = {"done": time.time()}, describe.call_args.args[0].space
    if os.environ.get("FURTHER") != "0" and space.is_built:
        report |= further(space)
    if space.comm.rank == 0:
        print(json.dumps(report))

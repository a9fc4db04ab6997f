"""One rank of a script leaves, under a plain mpiexec."""

import pytest
from launching import launch

SCRIPT = """
import sys, time
from mpi4py import MPI
from lod_hpc.support import exits

exits.SECONDS_FOR_OTHER_RANKS = 0.1
exits.end_job_with_any_rank()
if MPI.COMM_WORLD.rank:
    try:
        sys.exit({status})
    except {caught}:
        pass
else:
    {meanwhile}
    print("finished")
"""


def test_a_failing_status_ends_the_job():
    script = SCRIPT.format(status=7, caught="OSError", meanwhile="MPI.COMM_WORLD.recv()")
    result = launch(2, "-c", script)
    assert (result.returncode, result.stdout) == (7, "")


@pytest.mark.parametrize("status, caught", [(0, "OSError"), (7, "SystemExit")])
def test_a_rank_that_has_not_failed_lets_the_other_finish(status, caught):
    result = launch(
        2, "-c", SCRIPT.format(status=status, caught=caught, meanwhile="time.sleep(.5)")
    )
    assert (result.returncode, result.stdout) == (0, "finished\n"), result.stderr

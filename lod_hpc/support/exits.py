"""A rank that fails alone ends the whole job, since the others would wait for it for ever."""

import atexit
import dis
import inspect
import sys
import time
from types import FrameType
from typing import NoReturn

SECONDS_FOR_OTHER_RANKS = 10.0


def abort(status: int) -> int:
    """End all ranks. A process that is alone gets `status` back."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(status)
    return status


def others_fail_too() -> bool:
    """Whether all ranks ask this within a few seconds."""
    from mpi4py import MPI

    arrival, deadline = MPI.COMM_WORLD.Ibarrier(), time.monotonic() + SECONDS_FOR_OTHER_RANKS
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def end_job_with_any_rank() -> None:
    """Make a script's `sys.exit` with a failing status end the job, if there are several ranks.

    The rank would otherwise wait in MPI_Finalize, where the launcher takes it for alive. Python
    tells exit handlers no status, so it is noted on the way. For exceptions, Firedrake has a hook.
    """
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1:
        return
    plain_exit = sys.exit

    def noting_exit(status: int | str | None = None, /) -> NoReturn:
        atexit.unregister(_leave)
        if status not in (None, 0):
            script = inspect.stack(0)[-1].frame
            atexit.register(_leave, status if isinstance(status, int) else 1, script)
        plain_exit(status)

    sys.exit = noting_exit


def _leave(status: int, script: FrameType) -> None:
    from mpi4py import MPI

    # A script that caught its SystemExit, as one may around argparse, has run to its end.
    finished = dis.opname[script.f_code.co_code[script.f_lasti]].startswith("RETURN")
    if not (finished or MPI.Is_finalized() or others_fail_too()):
        abort(status)

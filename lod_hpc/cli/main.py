"""The entry point: it parses, dispatches, and turns errors into one message and a status."""

import os
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import nullcontext

from lod_hpc.errors import InputError, Interrupted, LodError
from lod_hpc.support.signals import catching_stop_signals

_BAD_INPUT, _SOLVER_FAILED, _TRY_AGAIN, _CANCELLED = 2, 3, 75, 130
_SECONDS_FOR_OTHER_RANKS = 10


def main(words: Sequence[str] | None = None) -> int:
    """Run the command line `words`, and return the exit status."""
    # Before NumPy loads: BLAS threads on top of MPI ranks slow everything down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.setdefault("OMP_NUM_THREADS", "1"))
    from lod_hpc.cli.arguments import parse

    try:
        arguments = parse(sys.argv[1:] if words is None else words)
        with catching_stop_signals() if getattr(arguments, "checkpoint", None) else nullcontext():
            return int(arguments.run(arguments))
    except Interrupted as stop:
        return _fail(str(stop), _TRY_AGAIN)
    except LodError as error:
        return _fail(
            f"error: {error}", _BAD_INPUT if isinstance(error, InputError) else _SOLVER_FAILED
        )
    except MemoryError:
        message = "error: out of memory. Use more machines, or a smaller oversampling or degree."
        return _fail(message, _SOLVER_FAILED)
    except KeyboardInterrupt:
        return _abort(_CANCELLED)
    except Exception:
        traceback.print_exc()
        return _abort(1)


def _fail(message: str, status: int) -> int:
    """Print once, and let no rank leave before that: the launcher would kill the others."""
    try:
        from mpi4py import MPI
    except ImportError:
        print(f"lod-hpc: {message}", file=sys.stderr)
        return status
    world, deadline = MPI.COMM_WORLD, time.monotonic() + _SECONDS_FOR_OTHER_RANKS
    if world.rank == 0:
        print(f"lod-hpc: {message}", file=sys.stderr, flush=True)
    arrival = world.Ibarrier()
    while not arrival.Test():
        if time.monotonic() > deadline:  # the others did not fail, and would wait for ever
            if world.rank:
                print(f"lod-hpc: {message} (on rank {world.rank})", file=sys.stderr, flush=True)
            return _abort(status)
        time.sleep(0.001)
    return status


def _abort(status: int) -> int:
    """End the whole job."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(status)
    return status

"""The entry point: it parses, dispatches, and turns errors into one message and a status."""

import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import nullcontext

from lod_hpc.cli.messages import printing_warnings
from lod_hpc.errors import InputError, Interrupted, LodError
from lod_hpc.support.exits import abort, others_fail_too
from lod_hpc.support.signals import catching_stop_signals

_BAD_INPUT, _SOLVER_FAILED, _TRY_AGAIN, _CANCELLED = 2, 3, 75, 130


def main(words: Sequence[str] | None = None) -> int:
    """Run the command line `words`, and return the exit status."""
    # Before NumPy loads: BLAS threads on top of MPI ranks slow everything down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.setdefault("OMP_NUM_THREADS", "1"))
    from lod_hpc.cli.arguments import parse

    try:
        arguments = parse(sys.argv[1:] if words is None else words)
        has_checkpoint = getattr(arguments, "checkpoint", None)
        with catching_stop_signals() if has_checkpoint else nullcontext(), printing_warnings():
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
        return abort(_CANCELLED)
    except Exception:
        traceback.print_exc()
        return abort(1)


def _fail(message: str, status: int) -> int:
    """Print once, and let no rank leave before that: the launcher would kill the others."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        print(f"lod-hpc: {message}", file=sys.stderr)
        return status
    rank = MPI.COMM_WORLD.rank
    if rank == 0:
        print(f"lod-hpc: {message}", file=sys.stderr, flush=True)
    if others_fail_too():
        return status
    if rank:
        print(f"lod-hpc: {message} (on rank {rank})", file=sys.stderr, flush=True)
    return abort(status)

"""Notes and warnings on stderr, each once and from one rank."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from lod_hpc.errors import InputError, LodWarning


@dataclass
class _Queue:
    """Warnings wait here until the input is accepted, so that bad input gets one message alone."""

    is_open: bool = False
    waiting: list[str] = field(default_factory=list)
    seen: set[str] = field(default_factory=set)


_queues: list[_Queue] = []


def say(message: str) -> None:
    """One line on stderr."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or mpi.COMM_WORLD.rank == 0:
        print(f"lod-hpc: {message}", file=sys.stderr, flush=True)


def release_warnings() -> None:
    """The long work begins: print the warnings so far, and later ones at once."""
    for queue in _queues:
        queue.is_open = True
        while queue.waiting:
            say(f"warning: {queue.waiting.pop(0)}")


@contextmanager
def printing_warnings() -> Iterator[None]:
    """Inside the block, the library's warnings look like the command's own."""
    queue, show_others = _Queue(), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, LodWarning):
            show_others(message, category, *where, **more)
        elif str(message) not in queue.seen:
            queue.seen.add(str(message))
            queue.waiting.append(str(message))
            if queue.is_open:
                release_warnings()

    _queues.append(queue)
    try:
        with warnings.catch_warnings(action="always", category=LodWarning):
            warnings.showwarning = show
            yield
    except InputError:
        queue.waiting.clear()
        raise
    finally:
        release_warnings()
        _queues.remove(queue)

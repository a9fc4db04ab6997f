"""Notes and warnings on stderr, each once and from one rank."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lod_hpc.errors import LodWarning


def say(message: str) -> None:
    """One line on stderr."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or mpi.COMM_WORLD.rank == 0:
        print(f"lod-hpc: {message}", file=sys.stderr, flush=True)


@contextmanager
def printing_warnings() -> Iterator[None]:
    """Inside the block, the library's warnings look like the command's own."""
    said, show_others = set(), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, LodWarning):
            show_others(message, category, *where, **more)
        elif str(message) not in said:
            said.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings(action="always", category=LodWarning):
        warnings.showwarning = show
        yield

"""Size limits, by which an oversized file is refused early. docs/files.md states them."""

import contextlib
import math
from collections.abc import Iterator, Sequence

from lod_hpc.errors import InputError
from lod_hpc.support.arrays import describe_shape
from lod_hpc.support.limits import free_memory

MAX_CELLS = 4096**3
MAX_UNPACKED_BYTES = 2**31
# Asking the system for its memory is not worth the time below this.
_SMALL_BYTES = 2**22
_CURE = "If the size is right, store the values as a plain .npy file, which is read by window."


def check_memory(byte_count: int, what: str) -> None:
    """Refuse `what` if it would take more than half of the free memory."""
    if byte_count > _SMALL_BYTES and byte_count > (allowed := free_memory() // 2):
        raise InputError(
            f"{what} needs {byte_count / 1e9:.3g} GB of memory, and the limit is half of what is "
            f"free, {allowed / 1e9:.3g} GB. {_CURE}"
        )


@contextlib.contextmanager
def within_memory(name: object) -> Iterator[None]:
    """Turn a MemoryError into an InputError that names the file."""
    try:
        yield
    except MemoryError as error:
        raise InputError(f"{name} exceeds the limit on memory. {_CURE}") from error


def check_cells(counts: Sequence[int], name: str) -> int:
    """The number of cells of a grid with these `counts`. An empty or oversized one is refused."""
    cells = math.prod(int(count) for count in counts)
    if cells > MAX_CELLS or min(counts, default=1) < 1:
        raise InputError(
            f"{name} promises {describe_shape(counts)} cells, but a grid has at least one per "
            f"axis and the limit is {MAX_CELLS:.3g} in all. Check the file's dimensions."
        )
    return cells

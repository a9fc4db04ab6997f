"""Whether the ranks of each machine fit into its memory together."""

import numpy as np
import psutil

from lod_hpc.errors import InputError
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.limits import free_memory


class TooLarge(InputError):
    """The problem needs more memory than there is."""


def check_fit(needed: float, ranks: Ranks, how: str = "about") -> None:
    """Refuse if the ranks of any machine together need more than it has. Collective."""
    used, free = psutil.Process().memory_info().rss, free_memory()
    all_needed, all_used = ranks.machine.allreduce(np.array([needed, min(used, needed)]))
    with ranks.together():
        if all_needed - all_used > psutil.virtual_memory().available or needed - used > free:
            raise TooLarge(
                f"the problem needs {how} {all_needed / 1e9:.3g} GB of memory on a machine with "
                f"{ranks.machine.size} of the ranks, and {(free + all_used) / 1e9:.3g} GB "
                "are there. Use more machines, a smaller oversampling or degree, or fewer cells."
            )


def check_more(needed: float, ranks: Ranks) -> None:
    """Refuse if `needed` bytes do not fit beside those in use. Collective."""
    check_fit(psutil.Process().memory_info().rss + needed, ranks)


def spare(ranks: Ranks) -> float:
    """The bytes that this rank can take without crowding the others on its machine."""
    return free_memory() / (3 * ranks.machine.size)

"""Whether the ranks of each machine fit into its memory together."""

import math
import platform

import psutil

from lod_hpc.errors import InputError
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.limits import allowances, free_memory

INTERPRETER = 310e6  # the bytes of Python with Firedrake, and of its compiled forms


class TooLarge(InputError):
    """The problem needs more memory than there is."""


def check_fit(needed: float, ranks: Ranks, how: str = "about", held: float = INTERPRETER) -> None:
    """Refuse if the ranks under any one limit together need more than it leaves. Collective.

    Of the `needed` bytes, at most `held` are in use already. What else the process has, such as
    a script's own arrays and earlier spaces, comes on top.
    """
    used, mine = min(psutil.Process().memory_info().rss, held, needed), allowances()
    neighbours = ranks.machine.allgather(({limit.name for limit in mine}, needed, used))
    with ranks.together():
        for limit in sorted(mine, key=lambda limit: limit.free):
            sharing = [amounts for names, *amounts in neighbours if limit.name in names]
            all_needed, all_used = map(sum, zip(*sharing, strict=True))
            if all_needed - all_used > limit.free:
                raise TooLarge(
                    f"the problem needs {how} {all_needed / 1e9:.3g} GB of memory for "
                    f"{len(sharing)} of the ranks on {platform.node()}, and {limit.name} leaves "
                    f"them {(limit.free + all_used) / 1e9:.3g} GB. Use more memory or machines, "
                    "a smaller oversampling or degree, or fewer cells."
                )


def check_more(needed: float, ranks: Ranks) -> None:
    """Refuse if `needed` bytes do not fit beside those in use. Collective."""
    check_fit(psutil.Process().memory_info().rss + needed, ranks, held=math.inf)


def spare(ranks: Ranks) -> float:
    """The bytes that this rank can take without crowding the others on its machine."""
    return free_memory() / (3 * ranks.machine.size)

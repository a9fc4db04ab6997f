"""Whether the ranks of each machine fit into its memory together."""

import math
import platform
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import psutil

from lod_hpc.errors import InputError
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.limits import allowances, free_memory

INTERPRETER = 310e6  # the bytes of Python with Firedrake, and of its compiled forms


class TooLarge(InputError):
    """The problem needs more memory than there is."""


@dataclass(frozen=True)
class Footprint:
    """The bytes that one rank allocates, by purpose. Each stage states its own, and they add up.

    What is `kept` lasts to the end. Each `temporary` entry is freed before the next is needed.
    """

    kept: Mapping[str, float] = field(default_factory=dict)
    temporary: Mapping[str, float] = field(default_factory=dict)

    def __add__(self, other: "Footprint") -> "Footprint":
        kept = Counter(self.kept) + Counter(other.kept)
        return Footprint(kept, Counter(self.temporary) + Counter(other.temporary))

    @property
    def peak(self) -> float:
        """The most bytes at any one time."""
        return sum(self.kept.values()) + max(self.temporary.values(), default=0)

    def check(self, ranks: Ranks, held: float = INTERPRETER) -> None:
        """Refuse if the peak does not fit, and name the largest part. Collective."""
        parts = Counter(self.kept) + Counter(self.temporary)
        check_fit(self.peak, ranks, held=held, largest=max(parts, key=parts.__getitem__))


PYTHON = Footprint({"Python and Firedrake": INTERPRETER})


def check_fit(
    needed: float, ranks: Ranks, how: str = "about", held: float = INTERPRETER, largest: str = ""
) -> None:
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
                    f"them {(limit.free + all_used) / 1e9:.3g} GB. "
                    + (largest and f"The largest part is for {largest}. ")
                    + "Use more memory or machines, a smaller oversampling or degree, "
                    "or fewer cells."
                )


def check_more(needed: float, ranks: Ranks) -> None:
    """Refuse if `needed` bytes do not fit beside those in use. Collective."""
    check_fit(psutil.Process().memory_info().rss + needed, ranks, held=math.inf)


def spare(ranks: Ranks) -> float:
    """The bytes that this rank can take without crowding the others on its machine."""
    return free_memory() / (3 * ranks.machine.size)

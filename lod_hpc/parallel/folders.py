"""Whether all ranks can write to the same place."""

from pathlib import Path

from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.atomic import check_writable


def check_writable_by_all(path: Path, ranks: Ranks) -> None:
    """Refuse now, before any long work, a file that all ranks will write parts of. Collective."""
    with ranks.together():
        if ranks.rank == 0:
            check_writable(path)

"""Whether all ranks can write to the same place."""

import os
import platform
import time
from contextlib import suppress
from pathlib import Path

from lod_hpc.errors import InputError
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.atomic import cannot_write, check_writable, draft_of

SECONDS_TO_APPEAR = 3.0


def check_writable_by_all(path: Path, ranks: Ranks) -> None:
    """Refuse now, before any long work, a file that all ranks will write parts of. Collective."""
    marker = ranks.comm.bcast(draft_of(path))
    try:
        with ranks.together():
            if ranks.rank == 0:
                check_writable(path)
                _open(marker, os.O_CREAT, path)
        with ranks.together():
            if not _appears(marker):
                raise InputError(
                    f"all ranks write into {path.parent}, but what rank 0 writes there, rank "
                    f"{ranks.rank} on {platform.node()} does not see. "
                    "Name a folder that all nodes share."
                )
            _open(marker, 0, path)
    finally:
        if ranks.rank == 0 and os.path.lexists(marker):
            marker.unlink()


def exists_now(path: Path) -> bool:
    """Whether the file exists, even if it did not when this machine last asked its file server."""
    with suppress(OSError):  # NFS forgets what it knew of a folder when that is opened
        os.close(os.open(path.parent, os.O_RDONLY))
    return os.path.exists(path)


def _appears(path: Path) -> bool:
    """The folders above the file may be new as well."""
    deadline = time.monotonic() + SECONDS_TO_APPEAR
    while not os.path.exists(path):
        if all(map(exists_now, [*reversed(path.parents), path])):
            break
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True


def _open(marker: Path, flags: int, path: Path) -> None:
    try:
        os.close(os.open(marker, os.O_WRONLY | flags, 0o666))
    except OSError as error:
        raise cannot_write(path, error) from error

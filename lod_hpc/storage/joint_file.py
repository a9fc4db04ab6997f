"""One file that all ranks write at once, safely on a network file system too.

A client of NFS caches whole pages and may write them back whole, and so undo what another client
wrote into the same page. Here each block of the file has one writer: a rank writes the blocks that
it fills, and sends its ragged ends to the rank that is in charge of their block.
"""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from lod_hpc.errors import InputError
from lod_hpc.parallel.folders import check_writable_by_all
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.atomic import cannot_write, draft_of, publish

BLOCK = 2**16  # the largest page of Linux


@dataclass
class Stretch:
    """Bytes that follow one another in the file, from the byte `start` on."""

    start: int
    parts: Sequence[memoryview]

    @property
    def stop(self) -> int:
        """The byte after the last."""
        return self.start + sum(map(len, self.parts))

    def between(self, start: int, stop: int) -> "Stretch":
        """Those of the bytes that lie in this range of the file."""
        parts, place = [], self.start
        for part in self.parts:
            if piece := part[max(start - place, 0) : max(stop - place, 0)]:
                parts.append(piece)
            place += len(part)
        return Stretch(start, parts)


def write_jointly(path: Path, ranks: Ranks, size: int, stretches: Sequence[Stretch]) -> None:
    """Write the disjoint `stretches` of all ranks, or leave `path` as it was. Collective.

    Only rank 0 needs to know the `size` of the file.
    """
    check_writable_by_all(path, ranks)
    mine, ends = share_out(stretches, ranks.size)
    for received in ranks.exchange(ends).values():
        mine += [Stretch(start, [memoryview(data)]) for start, data in received]
    draft = ranks.comm.bcast(draft_of(path))
    try:
        with ranks.together(), _writing(path):
            if ranks.rank == 0:
                with draft.open("wb") as stream:
                    stream.truncate(size)
        with ranks.together(), _writing(path), draft.open("r+b") as stream:
            for stretch in mine:
                stream.seek(stretch.start)
                stream.writelines(stretch.parts)
            stream.flush()
            os.fsync(stream.fileno())
        with ranks.together(), _writing(path):
            if not _holds(draft, stretches, from_server=ranks.machine.size < ranks.size):
                raise InputError(
                    f"cannot write {path}: what rank {ranks.rank} reads back is not what it wrote. "
                    "Choose a folder on another file system, or run on one machine."
                )
        with ranks.together(), _writing(path):
            if ranks.rank == 0:
                publish(draft, path)
    finally:
        if ranks.rank == 0:
            draft.unlink(missing_ok=True)


def share_out(
    stretches: Sequence[Stretch], ranks: int
) -> tuple[list[Stretch], dict[int, list[tuple[int, bytes]]]]:
    """The whole blocks, and the place and bytes of each ragged end by the rank that writes it."""
    whole, ends = [], defaultdict(list)
    for stretch in stretches:
        start, stop = stretch.start, stretch.stop
        first = min(start + -start % BLOCK, stop)
        last = max(stop - stop % BLOCK, first)
        whole.append(stretch.between(first, last))
        for end in (stretch.between(start, first), stretch.between(last, stop)):
            if end.parts:
                ends[end.start // BLOCK % ranks].append((end.start, b"".join(end.parts)))
    return whole, ends


def _holds(path: Path, stretches: Sequence[Stretch], from_server: bool) -> bool:
    """Whether the file has these bytes."""
    with path.open("rb") as stream:
        if from_server:  # this machine's cache would only repeat what it was told
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for stretch in stretches:
            stream.seek(stretch.start)
            if any(stream.read(len(part)) != part.tobytes() for part in stretch.parts):
                return False
    return True


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(path, error) from error

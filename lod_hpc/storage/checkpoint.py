"""A folder that records each finished patch, so that a killed build goes on where it stopped."""

import fcntl
import json
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from lod_hpc.correctors.patch import Start
from lod_hpc.correctors.reuse import same_probe
from lod_hpc.errors import InputError, Interrupted
from lod_hpc.offline.plan import Plan
from lod_hpc.parallel.folders import check_writable_by_all, exists_now
from lod_hpc.storage import log
from lod_hpc.storage.identity import (
    Identity,
    differences,
    extensions,
    identify,
    identify_as_version_1,
)
from lod_hpc.support.arrays import Floats
from lod_hpc.support.atomic import atomic_path, cannot_write
from lod_hpc.support.profile import Profile
from lod_hpc.support.signals import catching_stop_signals, stop_signal

FORMAT, VERSION = "lod-hpc checkpoint", 3
_MANIFEST = "problem.json"
_SECONDS_BETWEEN_SYNCS, _SECONDS_BETWEEN_LOOKS = 60.0, 0.25
_LOOKS_PER_SECOND = 200  # of all ranks together, to spare the file server
_SECONDS_FOR_LOCK = 2.0  # the ranks of a killed job outlive their launcher by a moment


class Checkpoint:
    """The `Records` in a folder, open inside a `with` block. Entering it is collective."""

    def __init__(self, folder: Path, plan: Plan, profile: Profile) -> None:
        self._folder, self._plan, self._domain, self._profile = folder, plan, plan.domain, profile
        self._entries: dict[int, list[log.Entry]] = {}
        self._stream: BinaryIO | None = None
        self._synced = self._looked = time.monotonic()
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        ranks = self._domain.ranks
        with ExitStack() as stack:
            stack.enter_context(catching_stop_signals())
            with ranks.together(), self._writing():
                if ranks.rank == 0:
                    self._folder.mkdir(parents=True, exist_ok=True)
                    _lock(stack.enter_context((self._folder / "lock").open("ab")), self._folder)
            check_writable_by_all(self._folder / _MANIFEST, ranks)
            self._claim()
            self._find_entries()
            self._stack = stack.pop_all()
        self._profile.watch = self._stop_if_asked
        return self

    def __exit__(self, *failure: object) -> None:
        self._profile.watch = lambda: None
        if self._stream is not None:
            # A record that does not reach the disk now is only computed again.
            with suppress(OSError), self._stream:
                os.fsync(self._stream.fileno())
        self._stack.close()

    def recall(self, element: int, start: Start) -> Floats | None:
        for entry in self._entries.get(element, ()):
            if (found := entry.read()) and same_probe(start.probe(), found[0]):
                return found[1]
        return None

    def record(self, element: int, start: Start, values: Floats) -> None:
        with self._writing():
            if self._stream is None:
                # A file of its own for each rank and run, so that a torn record is always last.
                name = f"patches-{self._domain.ranks.rank}-{secrets.token_hex(4)}.log"
                self._stream = (self._folder / name).open("xb")
            self._stream.writelines(log.encode(element, start.probe(), values))
            self._stream.flush()
            if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._stream.fileno())
                self._synced = time.monotonic()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise cannot_write(self._folder, error) from error

    def _stop_if_asked(self) -> None:
        """A signal may reach one rank only, which then tells the others through the folder."""
        cause, marker = stop_signal(), self._folder / "stop"
        pause = max(_SECONDS_BETWEEN_LOOKS, self._domain.ranks.size / _LOOKS_PER_SECOND)
        if cause:
            with suppress(OSError):
                marker.touch()
        elif time.monotonic() - self._looked > pause:
            self._looked, cause = time.monotonic(), "a signal" if exists_now(marker) else None
        if cause:
            raise Interrupted(
                f"stopped by {cause}. The finished patches are in {self._folder}: "
                "run the same command to go on."
            )

    def _claim(self) -> None:
        """Make sure that the folder is this problem's."""
        ranks, manifest = self._domain.ranks, self._folder / _MANIFEST
        problem, stored = identify(self._plan), {}
        version = VERSION if extensions(self._plan) else 2
        with ranks.together(), self._writing():
            if ranks.rank == 0:
                if not (manifest.exists() or any(self._folder.glob("*.log"))):
                    head = {"format": FORMAT, "format_version": version}
                    # Without a lock, another job may be here too, and only one of them wins.
                    with atomic_path(manifest, replace=False) as draft:
                        draft.write_text(json.dumps(head | problem, indent=1) + "\n")
                stored = _read(manifest)
        if ranks.comm.bcast(stored.get("format_version")) == 1:
            problem = identify_as_version_1(self._plan)
        with ranks.together(), self._writing():
            if ranks.rank == 0:
                if differing := differences(problem, stored):
                    raise InputError(
                        f"the checkpoint {self._folder} belongs to another problem, which differs "
                        f"in {', '.join(differing)}. Run the command that made it, or name "
                        "another folder."
                    )
                (self._folder / "stop").unlink(missing_ok=True)

    def _find_entries(self) -> None:
        """Each log is scanned by one rank, which tells the owners of its elements."""
        ranks = self._domain.ranks
        shares = None
        with ranks.together():
            if ranks.rank == 0:
                names = sorted(path.name for path in self._folder.glob("*.log"))
                shares = [names[rank :: ranks.size] for rank in range(ranks.size)]
        share = ranks.comm.scatter(shares)
        with ranks.together():
            found = [pair for name in share for pair in log.scan(self._folder / name)]
            found = [pair for pair in found if pair[0] < self._domain.mesh.size]
        owners = self._domain.partition.split(np.array([pair[0] for pair in found], np.int64))
        outgoing = {rank: [found[index] for index in at] for rank, at in owners.items()}
        for element, entry in chain.from_iterable(ranks.exchange(outgoing).values()):
            self._entries.setdefault(element, []).append(entry)


def _lock(stream: BinaryIO, folder: Path) -> None:
    """Keep a second job from doing the same work. It could do no harm, as it has its own logs."""
    deadline = time.monotonic() + _SECONDS_FOR_LOCK
    while True:
        try:
            return fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise InputError(
                    f"the checkpoint {folder} is in use by another job. "
                    "Wait for that job to end, or name another folder."
                ) from None
            time.sleep(0.05)
        except OSError:  # the file system has no locks
            return None


def _read(manifest: Path) -> Identity:
    try:
        stored = json.loads(manifest.read_bytes())
        version = stored["format_version"] if stored["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        version = None
    if not isinstance(version, int):
        raise InputError(
            f"{manifest} is missing, truncated or corrupted, so the folder is no usable "
            "checkpoint. Name an empty folder."
        )
    if version > VERSION:
        raise InputError(
            f"the checkpoint {manifest.parent} has the newer format version {version}. "
            "Upgrade lod-hpc, or name another folder."
        )
    return stored

"""A folder that records each finished patch, so that a killed build goes on where it stopped."""

import fcntl
import hashlib
import json
import os
import secrets
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from lod_hpc.correctors.patch import Start
from lod_hpc.correctors.reuse import same_probe
from lod_hpc.errors import InputError, Interrupted
from lod_hpc.offline.plan import Plan
from lod_hpc.storage import log
from lod_hpc.support.arrays import Floats
from lod_hpc.support.atomic import atomic_path, cannot_write
from lod_hpc.support.profile import Profile
from lod_hpc.support.signals import catching_stop_signals, stop_signal

FORMAT, VERSION = "lod-hpc checkpoint", 1
_SECONDS_BETWEEN_SYNCS, _SECONDS_BETWEEN_LOOKS = 60.0, 0.25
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
        ranks, problem = self._domain.ranks, _identify(self._plan)
        with ExitStack() as stack:
            stack.enter_context(catching_stop_signals())
            with ranks.together():
                if ranks.rank == 0:
                    self._claim(problem, stack)
            with ranks.together():
                for path in sorted(self._folder.glob("*.log")):
                    for element, entry in log.scan(path):
                        if element in self._domain.owned:
                            self._entries.setdefault(element, []).append(entry)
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
        try:
            if self._stream is None:
                # A file of its own for each rank and run, so that a torn record is always last.
                name = f"patches-{self._domain.ranks.rank}-{secrets.token_hex(4)}.log"
                self._stream = (self._folder / name).open("xb")
            self._stream.writelines(log.encode(element, start.probe(), values))
            self._stream.flush()
            if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._stream.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise cannot_write(self._folder, error) from error

    def _stop_if_asked(self) -> None:
        """A signal may reach one rank only, which then tells the others through the folder."""
        cause, marker = stop_signal(), self._folder / "stop"
        if cause:
            with suppress(OSError):
                marker.touch()
        elif time.monotonic() - self._looked > _SECONDS_BETWEEN_LOOKS:
            self._looked, cause = time.monotonic(), "a signal" if marker.exists() else None
        if cause:
            raise Interrupted(
                f"stopped by {cause}. The finished patches are in {self._folder}: "
                "run the same command to go on."
            )

    def _claim(self, problem: dict[str, Any], stack: ExitStack) -> None:
        """Lock the folder, and make sure that it is this problem's."""
        folder, manifest = self._folder, self._folder / "problem.json"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _lock(stack.enter_context((folder / "lock").open("ab")), folder)
            if manifest.exists() or any(folder.glob("*.log")):
                _compare(manifest, problem)
            else:
                with atomic_path(manifest) as draft:
                    draft.write_text(json.dumps(problem, indent=1) + "\n")
            (folder / "stop").unlink(missing_ok=True)
        except OSError as error:
            raise cannot_write(folder, error) from error


def _lock(stream: BinaryIO, folder: Path) -> None:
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


def _compare(manifest: Path, problem: dict[str, Any]) -> None:
    try:
        stored = json.loads(manifest.read_bytes())
        is_newer = stored["format"] == FORMAT and stored["format_version"] > VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{manifest} is missing, truncated or corrupted, so the folder is no usable "
            "checkpoint. Name an empty folder."
        ) from None
    if is_newer:
        raise InputError(
            f"the checkpoint {manifest.parent} has the newer format version "
            f"{stored['format_version']}. Upgrade lod-hpc, or name another folder."
        )
    if differing := [name for name, value in problem.items() if stored.get(name) != value]:
        raise InputError(
            f"the checkpoint {manifest.parent} belongs to another problem, which differs in "
            f"{', '.join(differing)}. Run the command that made it, or name another folder."
        )


def _identify(plan: Plan) -> dict[str, Any]:
    """All that the patch solutions depend on, the same on any number of ranks. Collective."""
    domain, mesh, described = plan.domain, plan.domain.mesh, plan.describe()
    grids = [
        mesh.vertices,
        mesh.cells,
        *(a.counts for a in mesh.lattices),
        *getattr(mesh, "edges", ()),
    ]
    digests = b"".join(_digest(values) for values in domain.coefficients.values())
    return {
        "format": FORMAT,
        "format_version": VERSION,
        **{name: described[name] for name in ("degree", "oversampling", "method")},
        "revision": plan.asked.revision if plan.asked.revision > 1 else None,
        "mesh": _digest(*grids).hex(),
        "dirichlet_sides": _digest(*domain.boundary.sides.values(), domain.boundary.fixed).hex(),
        "coefficient": hashlib.sha256(b"".join(domain.ranks.comm.allgather(digests))).hexdigest(),
    }


def _digest(*arrays: Any) -> bytes:
    return hashlib.sha256(b"".join(np.asarray(a, "<f8").tobytes() for a in arrays)).digest()

"""The memory that this process may take, and the limits that it shares with others."""

import resource
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@dataclass(frozen=True)
class Allowance:
    """The bytes left under one limit. The processes of a machine with the same `name` share it."""

    name: str
    free: int


@dataclass(frozen=True)
class _Interface:
    """How one version of cgroups names its folder, its files and the lines of memory.stat."""

    folder: str
    limits: tuple[str, ...]
    usage: str
    prefix: str


# By the controller that /proc/self/cgroup names: none in version 2. SLURM puts a job's allocation
# into memory.high, above which Linux slows the job to a crawl, and may set memory.max higher.
_INTERFACES = {
    "": _Interface("", ("memory.high", "memory.max"), "memory.current", ""),
    "memory": _Interface("memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}


def free_memory() -> int:
    """The bytes that this process may still take, if no other takes any."""
    return min(allowance.free for allowance in allowances())


def allowances() -> list[Allowance]:
    """What is left of the machine's memory, under each cgroup's limit, and under `ulimit`."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    free = {"the machine's memory": psutil.virtual_memory().available}
    for folder, interface in _cgroups():
        numbers = [_number_in(folder / name) for name in interface.limits]
        if (limit := min((n for n in numbers if n is not None), default=None)) is not None:
            taken = _held_by(folder, interface) or used.rss
            free[f"the limit of the job or container in {folder}"] = limit - taken
    for kind, flag, taken in (
        (resource.RLIMIT_AS, "v", used.vms),
        (resource.RLIMIT_DATA, "d", used.data),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free[f"`ulimit -{flag}` of process {process.pid}"] = limit - taken
    return [Allowance(name, max(left, 0)) for name, left in free.items()]


def _cgroups() -> Iterator[tuple[Path, _Interface]]:
    """The folders of this process's cgroups and of all above them, as any may hold a limit."""
    paths: dict[str, str] = {}
    for line in _text_of(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), path)
    for controller, interface in _INTERFACES.items():
        top = CGROUPS / interface.folder
        parts = [part for part in paths.get(controller, "").split("/") if part not in ("", "..")]
        # A container may see the host's path, and have only the end of it mounted.
        while parts and not (top / parts[0]).is_dir():
            del parts[0]
        for depth in range(len(parts) + 1):
            yield top.joinpath(*parts[:depth]), interface


def _held_by(folder: Path, interface: _Interface) -> int:
    """The cgroup's bytes without its cache of files, which the kernel frees when it must."""
    lines = dict(line.split() for line in _text_of(folder / "memory.stat").splitlines())
    cache = sum(int(lines.get(f"{interface.prefix}{s}_file", 0)) for s in ("active", "inactive"))
    return max((_number_in(folder / interface.usage) or 0) - cache, 0)


def _number_in(path: Path) -> int | None:
    text = _text_of(path).strip()
    return int(text) if text.isdecimal() else None


def _text_of(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""

"""The memory that this process may take."""

import contextlib
import resource
from pathlib import Path


def free_memory() -> int:
    """The bytes that this process may still take, under `ulimit` and a container's cap too."""
    import psutil

    used = psutil.Process().memory_info()
    free = [psutil.virtual_memory().available]
    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY:
            free.append(cap - taken)
    for cap_file in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            free.append(int(Path("/sys/fs/cgroup", cap_file).read_text()) - used.rss)
    return max(min(free), 0)

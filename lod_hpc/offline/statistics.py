"""What the ranks have done, in plain values for summaries and JSON."""

from typing import Any

from lod_hpc.offline.model import CoarseModel
from lod_hpc.problem.grid import Grid
from lod_hpc.support.profile import Profile

_PHASES = ("elements", "patches", "coarse_matrix")
_COUNTS = ("patches_computed", "patches_restored", "patches_kept")


def statistics(grid: Grid, profile: Profile, model: CoarseModel | None = None) -> dict[str, Any]:
    """Seconds, flops and counts so far, and each rank's share. Collective."""
    ranks = grid.ranks
    mine = {
        "elements": len(grid.owned),
        "work_seconds": ranks.work_seconds,
        "peak_memory_bytes": _peak_memory(),
        "bytes_sent": ranks.bytes_sent,
    }
    by_rank, times = ranks.allgather(mine), ranks.allgather(profile.seconds)
    counts = ranks.sum([profile.counts[name] for name in _COUNTS]).astype(int).tolist()
    flops = ranks.sum([profile.flops[phase] for phase in _PHASES]).tolist()
    used = model.system.solver if model else None
    solver = ranks.comm.bcast((used.name, used.iterations) if used else (None, 0))
    return {
        "seconds": {phase: max(rank[phase] for rank in times) for phase in profile.seconds},
        **dict(zip(_COUNTS, counts, strict=True)),
        "peak_memory_bytes": max(rank["peak_memory_bytes"] for rank in by_rank),
        "flops": dict(zip(_PHASES, flops, strict=True)),
        **dict(zip(("coarse_solver", "coarse_iterations"), solver, strict=True)),
        "by_rank": by_rank,
    }


def _peak_memory() -> int:
    # The count of getrusage starts at the parent's, which may be far larger.
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))

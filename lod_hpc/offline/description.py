"""A space in plain values, for summaries and JSON."""

from typing import Any

import numpy as np

from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.offline.patches import Tally
from lod_hpc.offline.settings import Settings
from lod_hpc.problem.domain import Domain
from lod_hpc.support.profile import Profile


def describe(domain: Domain, settings: Settings) -> dict[str, Any]:
    """The grids and the parameters."""
    mesh = domain.mesh
    grids: dict[str, Any] = {"refinement": mesh.lattices[0].counts[0]}
    if isinstance(mesh, BoxMesh):
        grids = {"fine": list(mesh.fine), "coarse": list(mesh.coarse)}
    return {
        "dimension": mesh.dimension,
        "cell": mesh.cell.name,
        "elements": mesh.size,
        **grids,
        "size": np.ptp(mesh.bounds, axis=0).tolist(),
        "degree": int(settings.degree),
        "oversampling": "ideal" if settings.oversampling == "ideal" else int(settings.oversampling),
        "method": settings.method,
        "patch_solver": settings.patch_solver,
        "coarse_solve": settings.coarse_solve,
    }


def statistics(domain: Domain, profile: Profile, tally: Tally) -> dict[str, Any]:
    """What the ranks have done so far. Collective."""
    ranks = domain.ranks
    mine = {
        "elements": len(domain.owned),
        "work_seconds": ranks.work_seconds,
        "peak_memory_bytes": peak_memory(),
        "bytes_sent": ranks.bytes_sent,
    }
    by_rank = ranks.comm.allgather(mine)
    phases = ("elements", "patches", "coarse_matrix")
    computed, restored, *flops = ranks.sum(
        [tally.computed, tally.restored, *(profile.flops[phase] for phase in phases)]
    ).tolist()
    times = ranks.comm.allgather(profile.seconds)
    return {
        "seconds": {phase: max(rank[phase] for rank in times) for phase in profile.seconds},
        "patches_computed": int(computed),
        "patches_restored": int(restored),
        "peak_memory_bytes": max(rank["peak_memory_bytes"] for rank in by_rank),
        "flops": dict(zip(phases, flops, strict=True)),
        "by_rank": by_rank,
    }


def peak_memory() -> int:
    """The most bytes that this process has had resident."""
    # The count of getrusage starts at the parent's, which may be far larger.
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))

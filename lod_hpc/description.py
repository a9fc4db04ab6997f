"""A space in plain values, for summaries and JSON."""

from typing import Any

import numpy as np

from lod_hpc.coarse.correction import Tally
from lod_hpc.domain import Domain
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.meter import Meter
from lod_hpc.settings import Settings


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


def statistics(domain: Domain, meter: Meter, tally: Tally) -> dict[str, Any]:
    """What the ranks have done so far. Collective."""
    team = domain.team
    mine = {
        "elements": len(domain.owned),
        "work_seconds": team.work_seconds,
        "peak_memory_bytes": peak_memory(),
        "bytes_sent": team.bytes_sent,
    }
    ranks = team.comm.allgather(mine)
    phases = ("elements", "patches", "coarse_matrix")
    computed, restored, *flops = team.sum(
        [tally.computed, tally.restored, *(meter.flops[phase] for phase in phases)]
    ).tolist()
    times = team.comm.allgather(meter.seconds)
    return {
        "seconds": {phase: max(rank[phase] for rank in times) for phase in meter.seconds},
        "patches_computed": int(computed),
        "patches_restored": int(restored),
        "peak_memory_bytes": max(rank["peak_memory_bytes"] for rank in ranks),
        "flops": dict(zip(phases, flops, strict=True)),
        "by_rank": ranks,
    }


def peak_memory() -> int:
    """The most bytes that this process has had resident."""
    # The count of getrusage starts at the parent's, which may be far larger.
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))

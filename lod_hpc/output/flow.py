"""The conservative flux of solutions: the arrays of a `.npz` file, and velocities for ParaView."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fine.function import FineFunction
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.solution import Solution
from lod_hpc.support.arrays import Floats
from lod_hpc.support.atomic import atomic_path
from lod_hpc.support.choices import AXES


def write_flow(path: Path, functions: Sequence[FineFunction], is_single: bool) -> None:
    """The pressure at the nodes, the flows through the faces, and the grid lines. Collective."""
    domain, solutions = functions[0].domain, [f for f in functions if isinstance(f, Solution)]
    if len(solutions) < len(functions) or not isinstance(domain.mesh, BoxMesh):
        raise InputError(f"cannot write {path}: .npz is for steady solutions on a box. Use .pvd.")
    names = ["pressure", *(f"flux_{axis}" for axis in AXES[: domain.mesh.dimension])]
    columns = zip(*((one.array(), *one.face_fluxes()) for one in solutions), strict=True)
    arrays = {n: c[0] if is_single else np.stack(c) for n, c in zip(names, columns, strict=True)}
    arrays |= dict(zip(AXES, domain.mesh.edges, strict=False))
    with domain.ranks.together():
        if domain.ranks.rank == 0:
            with atomic_path(path) as draft, draft.open("wb") as stream:
                np.savez(stream, allow_pickle=False, **arrays)


def velocities(functions: Mapping[str, FineFunction]) -> dict[str, Mapping[int, Floats]]:
    """Those of the functions that have a conservative flux, by the endings of their names."""
    found: dict[str, Mapping[int, Floats]] = {}
    for ending, function in functions.items():
        if isinstance(function, Solution):
            with suppress(InputError):  # the pressure is still worth writing
                found["velocity" + ending] = function.velocities()
    return found

"""The periodic cell of a box: the same space with all opposite sides joined."""

from collections import ChainMap
from dataclasses import replace

import numpy as np

from lod_hpc.discretisation import discretise
from lod_hpc.errors import InputError
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.offline import meshing, planning
from lod_hpc.offline.plan import layers_of
from lod_hpc.problem.domain import Domain, Polynomials
from lod_hpc.problem.grid import Grid
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile


def with_sides_joined(space: MultiscaleSpace) -> MultiscaleSpace:
    """A space that is not built, with the coefficient and the parameters of `space`. Collective."""
    plan, old, box = space.plan, space.plan.domain, space.plan.domain.mesh
    if not isinstance(box, BoxMesh):
        raise InputError("periodic conditions need a box. On a mesh, use linear or sealed ones.")
    if all(box.periodic):
        return space
    mesh = BoxMesh(box.edges, np.maximum(box.coarse, 2).tolist(), box.axes, [True] * box.dimension)
    mesh.is_downward = box.is_downward
    least = mesh.cell.least_refinement(plan.degree) if space.is_multiscale else 1
    if mesh.fewest_cells < least:
        raise InputError(
            f"periodic conditions need two coarse elements along each axis, with {least} fine "
            "cells each. Use more fine cells, a lower degree, or the fine method."
        )
    if mesh.size == box.size:
        grid, values = Grid(mesh, old.partition), old.coefficients
    else:
        grid = meshing.distribute(mesh, layers_of(mesh, plan.oversampling), old.ranks)
        values = _on_halves(old, grid)
    polynomials = Polynomials(grid, plan.degree, old.polynomials.kind)
    domain = Domain(polynomials, Boundary(mesh, ()), values)
    joined = planning.settled(replace(plan, domain=domain, slow_modes=None))
    discretisation = discretise(joined, Profile(space.profile.shown))
    return MultiscaleSpace._of(discretisation, space._taped, build=False)  # noqa: SLF001


def _on_halves(old: Domain, grid: Grid) -> dict[int, Floats]:
    """The coefficient on a grid that has two elements along the axes where the old one has one."""
    box, mesh, ranks = old.mesh, grid.mesh, old.ranks
    assert isinstance(box, BoxMesh) and isinstance(mesh, BoxMesh)
    parents = box.locate(mesh.centres[np.array(grid.owned, np.int64)])[0]
    asked = ranks.exchange({r: parents[at] for r, at in old.partition.split(parents).items()})
    answers = {r: {e: old.coefficients[e] for e in some.tolist()} for r, some in asked.items()}
    whole, values = ChainMap(*ranks.exchange(answers).values()), {}
    for element, parent in zip(grid.owned, parents.tolist(), strict=True):
        places = zip(mesh.cuts, mesh.index[element], box.coarse, strict=True)
        window = [slice(*cuts[i : i + 2]) if n == 1 else slice(None) for cuts, i, n in places]
        tail = whole[parent].shape[1:]
        cells = whole[parent].reshape(*box.lattice(parent).counts[::-1], *tail)
        values[element] = cells[tuple(window[::-1])].reshape(-1, *tail)
    return values

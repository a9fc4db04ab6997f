"""The whole fine mesh as Firedrake's, made only when somebody asks for a Function."""

import firedrake as fd
import numpy as np

from lod_hpc.forms.meshes import firedrake_mesh
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.lattice import facet_cells
from lod_hpc.parallel.partition import Partition
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Integers

_LEAST_CELLS = 8  # for each rank before the refinement, so that the ranks' shares are about equal


def fine_mesh(grid: Grid) -> fd.MeshGeometry:
    """A box is distributed coarse and then refined, as often as its cell counts can be halved."""
    mesh, ranks, levels = grid.mesh, grid.ranks, 0
    if not isinstance(mesh, BoxMesh) or ranks.size == 1:
        return _from_root(grid)
    counts = np.array(mesh.fine)
    while not (counts % 2).any() and (counts // 2).prod() >= _LEAST_CELLS * ranks.size:
        counts, levels = counts // 2, levels + 1
    if not levels:
        return _from_root(grid)
    # The coordinates count fine cells until the end, so that halving finds each plane exactly.
    planes = [np.arange(count + 1.0) * 2**levels for count in counts]
    start = BoxMesh(planes, np.minimum(mesh.coarse, counts).tolist(), mesh.axes)
    on_root = Partition(ranks, np.append(0, [start.size] * ranks.size))
    hierarchy = fd.MeshHierarchy(_from_root(Grid(start, on_root)), levels, reorder=False)
    for level in hierarchy:
        points = level.coordinates.dat.data_with_halos
        points = points[:, None] if points.ndim == 1 else points
        for along, edges in zip(points.T, mesh.edges, strict=True):
            along[:] = edges[np.rint(along).astype(int)]
    return hierarchy[-1]


def _from_root(grid: Grid) -> fd.MeshGeometry:
    """Like Firedrake's own meshes, it is made on rank 0 and then distributed."""
    mesh, numbering = grid.mesh, grid.numbering
    is_root = grid.ranks.rank == 0
    vertices = np.empty((numbering.size * is_root, mesh.dimension))
    cells = [np.empty((0, len(mesh.cell.corners)), np.int64)]
    for element in range(mesh.size * is_root):
        numbers = numbering.of(element)
        vertices[numbers] = grid.mesh.nodes(element)
        cells.append(numbers[mesh.lattice(element).cells])
    markers = {int(name): facets for name, facets in mesh.aliases.items() if name.isdecimal()}
    sides = {marker: _fine_facets(grid, facets) for marker, facets in markers.items() if is_root}
    return firedrake_mesh(mesh.cell, np.concatenate(cells), vertices, grid.ranks.public, sides)


def _fine_facets(grid: Grid, facets: Integers) -> Integers:
    mesh, found = grid.mesh, []
    for element, entity in zip(mesh.facet_element[facets], mesh.facet_entity[facets], strict=True):
        found.append(grid.numbering.of(element)[facet_cells(mesh.lattice(element), entity)])
    return np.concatenate(found)

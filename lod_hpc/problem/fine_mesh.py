"""The whole fine mesh as Firedrake's, made only when somebody asks for a Function."""

import firedrake as fd
import numpy as np

from lod_hpc.forms.meshes import firedrake_mesh
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Integers


def fine_mesh(grid: Grid) -> fd.MeshGeometry:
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
        nodes = np.array([[entity]])
        if mesh.dimension > 1:
            lattice, on_facet = mesh.lattice(element).facet(entity)
            nodes = on_facet[lattice.cells]
        found.append(grid.numbering.of(element)[nodes])
    return np.concatenate(found)

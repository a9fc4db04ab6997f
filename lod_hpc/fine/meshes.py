"""Firedrake meshes from cell lists, and cell lists from Firedrake meshes."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from lod_hpc.arrays import Floats, Integers
from lod_hpc.errors import InputError
from lod_hpc.files.gmsh import MeshData
from lod_hpc.geometry.cells import CELLS, Cell
from lod_hpc.parallel.team import team_of


def firedrake_mesh(
    cell: Cell,
    cells: Integers,
    vertices: Floats,
    comm: MPI.Intracomm = MPI.COMM_SELF,
    sides: Mapping[int, Integers] | None = None,
) -> Any:
    """A mesh of the cells that rank 0 gives. `sides` has the facets' vertices for each marker."""
    plex = plex_from_cell_list(cell.dimension, cells[:, cell.plex_order], vertices, comm)
    plex.createLabel("Face Sets")
    for marker, facets in (sides or {}).items():
        for points in (facets + plex.getDepthStratum(0)[0]).tolist():
            (facet,) = plex.getFullJoin(points) if len(points) > 1 else points
            plex.setLabelValue("Face Sets", facet, marker)
    return fd.Mesh(plex, dim=vertices.shape[1], comm=comm, reorder=False)


def mesh_data(mesh: Any) -> MeshData:
    """The whole of a coarse Firedrake mesh, on every rank."""
    cell = _cell_of(mesh)
    plex, space = mesh.topology_dm, mesh.coordinates.function_space()
    section, number = space.dm.getLocalSection(), space.dof_dset.scalar_lgmap.indices
    low, high = plex.getDepthStratum(0)

    def tag(label: str, point: int) -> int:
        return plex.getLabelValue(label, point) if plex.hasLabel(label) else -1

    def vertices_of(point: int) -> list[int]:
        closure = plex.getTransitiveClosure(point)[0].tolist()
        return [number[section.getOffset(p)] for p in closure if low <= p < high]

    owned = [point for point in range(*plex.getHeightStratum(0)) if tag("pyop2_ghost", point) < 0]
    cells = np.array([vertices_of(point) for point in owned], np.int64)
    cells = cells.reshape(-1, len(cell.corners))[:, np.argsort(cell.plex_order)]
    regions = np.array([tag("Cell Sets", point) for point in owned], np.int64)
    marked = [
        [marker, *vertices_of(point)]
        for point in range(*plex.getHeightStratum(1))
        if (marker := tag("Face Sets", point)) >= 0
    ]
    team = team_of(mesh.comm)
    facets = team.concatenate(np.array(marked, int).reshape(-1, len(cell.entities[-2]) + 1))
    return MeshData(
        vertices=team.concatenate(mesh.coordinates.dat.data_ro.reshape(-1, cell.dimension)),
        cells=team.concatenate(cells[:, cell.gmsh_order]),
        cell_type=cell.name,
        regions=team.concatenate(regions),
        region_names={},
        sides={str(side): facets[facets[:, 0] == side, 1:] for side in np.unique(facets[:, 0])},
        side_names={},
    )


def _cell_of(mesh: Any) -> Cell:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(
            f"the coarse mesh is a {type(mesh).__name__}. Give a Box, a Firedrake mesh, a "
            "MeshHierarchy or the name of a Gmsh file."
        )
    name = mesh.ufl_cell().cellname
    if mesh.extruded or name not in CELLS:
        raise InputError(
            "extruded meshes are not supported. Use a Box, or a mesh of " + ", ".join(CELLS) + "."
        )
    element = mesh.ufl_coordinate_element()
    if element.degree() != 1 or element.family() not in ("Lagrange", "Q"):
        raise InputError("the mesh is curved or periodic. Use continuous coordinates of degree 1.")
    if mesh.geometric_dimension != CELLS[name].dimension:
        raise InputError("the mesh is a surface or a curve. Use a flat mesh or a volume mesh.")
    return CELLS[name]

"""A user's Firedrake mesh, as the cell lists of a coarse mesh."""

import firedrake as fd
import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.geometry.cells import CELLS, Cell
from lod_hpc.geometry.mesh_data import MeshData
from lod_hpc.parallel.ranks import ranks_of


def mesh_data(mesh: fd.MeshGeometry) -> MeshData:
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

    def marks(label: str) -> list[tuple[int, int]]:
        """Each marker with each of its points, of which one may have several markers."""
        return [
            (marker, point)
            for marker in (plex.getLabelIdIS(label).indices if plex.hasLabel(label) else ())
            if marker >= 0 and plex.getStratumSize(label, marker)
            for point in plex.getStratumIS(label, marker).indices
        ]

    first, end = plex.getHeightStratum(1)
    marked = [[marker, *vertices_of(p)] for marker, p in marks("Face Sets") if first <= p < end]
    ranks = ranks_of(mesh.comm)
    start = sum(ranks.allgather(len(owned))[: ranks.rank])
    place = {point: index for index, point in enumerate(owned)}
    further = [
        [start + place[point], marker]
        for marker, point in marks("Cell Sets")
        if point in place and marker != regions[place[point]]
    ]
    facets = ranks.concatenate(np.array(marked, int).reshape(-1, len(cell.entities[-2]) + 1))
    return MeshData(
        vertices=ranks.concatenate(mesh.coordinates.dat.data_ro.reshape(-1, cell.dimension)),
        cells=ranks.concatenate(cells[:, cell.gmsh_order]),
        cell_type=cell.name,
        regions=ranks.concatenate(regions),
        region_names={},
        sides={str(side): facets[facets[:, 0] == side, 1:] for side in np.unique(facets[:, 0])},
        side_names={},
        further_regions=ranks.concatenate(np.array(further, np.int64).reshape(-1, 2)),
    )


def _cell_of(mesh: fd.MeshGeometry) -> Cell:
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
        raise InputError(
            "the mesh is curved or periodic. Use continuous coordinates of degree 1, or a "
            "Box(periodic=...)."
        )
    if mesh.geometric_dimension != CELLS[name].dimension:
        raise InputError("the mesh is a surface or a curve. Use a flat mesh or a volume mesh.")
    return CELLS[name]

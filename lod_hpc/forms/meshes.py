"""Firedrake meshes from cell lists."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import plex_from_cell_list

from lod_hpc.geometry.cells import Cell
from lod_hpc.support.arrays import Floats, Integers


def firedrake_mesh(
    cell: Cell,
    cells: Integers,
    vertices: Floats,
    comm: Any = fd.COMM_SELF,
    sides: Mapping[int, Integers] | None = None,
) -> fd.MeshGeometry:
    """A mesh of the cells that rank 0 gives. `sides` has the facets' vertices for each marker."""
    plex = plex_from_cell_list(cell.dimension, cells[:, cell.plex_order], vertices, comm)
    plex.createLabel("Face Sets")
    for marker, facets in (sides or {}).items():
        for points in (facets + plex.getDepthStratum(0)[0]).tolist():
            (facet,) = plex.getFullJoin(points) if len(points) > 1 else points
            plex.setLabelValue("Face Sets", facet, marker)
    return fd.Mesh(plex, dim=vertices.shape[1], comm=comm, reorder=False)


def cellwise_space(mesh: fd.MeshGeometry, shape: tuple[int, ...] = ()) -> WithGeometry:
    """The functions with one value of this shape in each cell."""
    if shape:
        return fd.TensorFunctionSpace(mesh, "DG", 0, shape=shape)
    return fd.FunctionSpace(mesh, "DG", 0)


def as_matrix(diagonal: fd.Function) -> fd.Function:
    """The matrices with this diagonal in each cell."""
    space = cellwise_space(diagonal.function_space().mesh(), 2 * diagonal.ufl_shape)
    return fd.Function(space, name=diagonal.name()).interpolate(fd.diag(diagonal))

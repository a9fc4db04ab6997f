"""A mesh as plain arrays, from a file or from Firedrake."""

from dataclasses import dataclass, field

import numpy as np

from lod_hpc.support.arrays import Floats, Integers


@dataclass(frozen=True)
class MeshData:
    """A mesh as its file describes it.

    Tags are the physical ones if the file has any, and otherwise the elementary ones.

    Attributes:
        vertices: [vertex, axis], without flat axes and without vertices that no cell uses.
        cells: [cell, corner], in Gmsh's order of corners.
        cell_type: interval, triangle, quadrilateral, tetrahedron or hexahedron.
        regions: the tag of each cell: the first if it has several, and 0 if it has none.
        region_names: the tag of each named region.
        sides: [facet, corner] by tag. A facet may be in several, and inside the domain.
        side_names: the tag of each named side.
        further_regions: a row (cell, tag) for each tag that a cell has beyond its first.
        notices: what the user should know about how the mesh was read.
    """

    vertices: Floats
    cells: Integers
    cell_type: str
    regions: Integers
    region_names: dict[str, int]
    sides: dict[str, Integers]
    side_names: dict[str, str]
    further_regions: Integers = field(default_factory=lambda: np.empty((0, 2), np.int64))
    notices: tuple[str, ...] = ()

"""Gmsh meshes of one cell type, with their regions and tagged sides."""

import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.access.opening import read_bytes, reading
from lod_hpc.files.gmsh.sections import Block, Sections
from lod_hpc.geometry.mesh_data import MeshData
from lod_hpc.support.arrays import Floats, Integers, label_rows

_FACET_TYPES = {
    "interval": "point",
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}
# The extent, relative to the mesh's, below which an axis is flat.
_FLAT = 1e-10
_NOT_PERIODIC = "its $Periodic section is ignored, so the paired sides are ordinary boundary"


def read_gmsh(path: str | os.PathLike[str]) -> MeshData:
    """Read a .msh file of version 2.2 or 4.1, in text or binary."""
    name = str(path)
    with reading(name, "mesh"):
        sections = Sections(read_bytes(Path(path)), name)
        node_tags, points = sections.nodes()
        blocks = sections.blocks()
    dimension = max((block.kind.dimension for block in blocks), default=0)
    cell_blocks = [block for block in blocks if block.kind.dimension == dimension]
    cell_type = _cell_type(cell_blocks, name)
    has_groups = any(block.groups for block in blocks)
    if not has_groups and any(sections.names(d) for d in range(4)):
        raise InputError(
            f"{name} names physical groups, but no element has a physical tag, as happens with "
            "Mesh.SaveAll in version 2.2. Export it without Mesh.SaveAll, or as version 4.1."
        )

    def tags_of(block: Block) -> tuple[int, ...]:
        return block.groups if has_groups else (block.entity,)

    nodes = np.concatenate([block.nodes for block in cell_blocks])
    # Version 2.2 lists a cell once for each group that it is in.
    _, first, labels = np.unique(label_rows(np.sort(nodes)), return_index=True, return_inverse=True)
    distinct = np.sort(first)
    cell_of_row = np.searchsorted(distinct, first[labels])
    rows = np.split(cell_of_row, np.cumsum([len(block.nodes) for block in cell_blocks]))
    memberships = np.concatenate(
        [
            np.column_stack([members, np.full(len(members), tag)])
            for block, members in zip(cell_blocks, rows, strict=False)
            for tag in tags_of(block) or (0,)
        ]
    )
    regions = memberships[np.unique(memberships[:, 0], return_index=True)[1], 1]
    used, cells = np.unique(nodes[distinct], return_inverse=True)
    sides = _sides([b for b in blocks if b.kind.name == _FACET_TYPES[cell_type]], tags_of, used)
    side_names = {side: str(tag) for side, tag in sections.names(dimension - 1).items()}
    return MeshData(
        vertices=_vertices(node_tags, points, used, dimension, name),
        cells=cells.reshape(len(distinct), -1),
        cell_type=cell_type,
        regions=regions,
        region_names=sections.names(dimension),
        sides=sides,
        side_names={side: tag for side, tag in side_names.items() if tag in sides},
        further_regions=np.unique(
            memberships[memberships[:, 1] != regions[memberships[:, 0]]], axis=0
        ),
        notices=(f"{Path(name).name}: {_NOT_PERIODIC}",) if sections.is_periodic else (),
    )


def _cell_type(blocks: list[Block], name: str) -> str:
    types = sorted({block.kind.name for block in blocks} - {"point"})
    if not types:
        raise InputError(f"{name} has no cells. Mesh the geometry before saving it.")
    if len(types) > 1:
        raise InputError(
            f"{name} is a mixed-cell mesh, of the types {' and '.join(types)}. Mesh it with one."
        )
    if types[0] not in _FACET_TYPES:
        raise InputError(f"{name} has cells of the type {types[0]}. Use tetrahedra or hexahedra.")
    return types[0]


def _vertices(tags: Integers, points: Floats, used: Integers, dimension: int, name: str) -> Floats:
    if (absent := np.setdiff1d(used, tags)).size:
        raise InputError(f"{name} uses node {absent[0]} but does not list it. Export it again.")
    order = np.argsort(tags)
    vertices = points[order[np.searchsorted(tags, used, sorter=order)]]
    if len(np.unique(tags)) < len(tags) or not (np.abs(vertices) < 1e100).all():
        raise InputError(f"{name} has a repeated or non-finite node. Export it again.")
    extent = np.ptp(vertices, axis=0)
    if (extent[dimension:] > _FLAT * extent.max()).any():
        plane, part = (
            ("on the x axis", "Surface") if dimension == 1 else ("in the xy plane", "Volume")
        )
        raise InputError(
            f"{name} has only cells of dimension {dimension}, which do not lie {plane}. Move "
            f"them there, or add a Physical {part} so that Gmsh saves the cells that they bound."
        )
    return np.ascontiguousarray(vertices[:, :dimension])


def _sides(
    blocks: list[Block], tags_of: Callable[[Block], tuple[int, ...]], used: Integers
) -> dict[str, Integers]:
    """The facets by tag, without those of curves that no cell touches."""
    facets = defaultdict(list)
    for block in blocks:
        attached = block.nodes[np.isin(block.nodes, used).all(axis=1)]
        for tag in tags_of(block) if len(attached) else ():
            facets[tag].append(np.searchsorted(used, attached))
    return {str(tag): np.concatenate(facets[tag]) for tag in sorted(facets)}

"""All nodal values of a fine function in one array."""

import numpy as np

from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.support.arrays import Floats, join


def gather_nodal(domain: Domain, function: ValuesOn) -> Floats | None:
    """On rank 0 alone: [z, y, x] on a box, else rows (x, y[, z], value). Collective."""
    mesh = domain.mesh
    with domain.ranks.together():
        mine = join([function(element) for element in domain.owned])
    parts = domain.ranks.exchange({0: mine})
    if domain.ranks.rank:
        return None
    shape = [domain.grid.numbering.size, mesh.dimension + 1]
    if isinstance(mesh, BoxMesh):
        shape = [cells + 1 for cells in mesh.fine[::-1]]
    nodal, values, start = np.empty(shape), join(list(parts.values())), 0
    for element in range(mesh.size):
        here = values[start : (start := start + mesh.lattice(element).size)]
        if isinstance(mesh, BoxMesh):
            nodal[mesh.grid_nodes(element)] = here
        else:
            nodal[domain.grid.numbering.of(element)] = np.column_stack(
                [domain.mesh.nodes(element), here]
            )
    return nodal

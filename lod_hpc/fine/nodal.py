"""All nodal values of a fine function in one array."""

from itertools import chain

import numpy as np

from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.support.arrays import Floats


def gather_nodal(domain: Domain, function: ValuesOn) -> Floats | None:
    """On rank 0 alone: [z, y, x] on a box, else rows (x, y[, z], value). Collective."""
    mesh = domain.mesh
    with domain.ranks.together():
        mine = [function(element) for element in domain.owned]
    parts = domain.ranks.exchange({0: mine})
    if domain.ranks.rank:
        return None
    values = enumerate(chain.from_iterable(parts.values()))
    if not isinstance(mesh, BoxMesh):
        rows = np.empty((domain.grid.numbering.size, mesh.dimension + 1))
        for element, here in values:
            rows[domain.grid.numbering.of(element)] = np.column_stack([mesh.nodes(element), here])
        return rows
    nodal = np.empty([cells + 1 for cells in mesh.fine[::-1]])
    steps = np.array(nodal.strides[::-1]) // nodal.itemsize
    offsets = {lattice: lattice.nodes @ steps for lattice in mesh.lattices}
    for element, here in values:
        first = [cuts[index] for cuts, index in zip(mesh.cuts, mesh.index[element], strict=True)]
        nodal.reshape(-1)[steps @ first :][offsets[mesh.lattice(element)]] = here
    return nodal

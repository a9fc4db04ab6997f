"""Nodes of a box at which good conductors touch without sharing a face. Q1 joins them there."""

from functools import cache

import numpy as np
from scipy.ndimage import label

from lod_hpc.fine.function import FineFunction
from lod_hpc.problem.voxels import Voxels, bricks_of
from lod_hpc.support.arrays import Flags, Floats, Integers

# A cell is poor below this share of the sum around a node: in a plane checkerboard from a
# contrast of 30 on, where halving the cells gains less than a third.
_POOR = 1 / 60


def share_at_contacts(function: FineFunction, axis: int) -> float:
    """About the share of a function's energy on the edges that meet at such nodes. Collective."""
    domain, bricks = function.domain, bricks_of(function.domain.grid)
    voxels = Voxels(bricks, domain.coefficients)
    corners = bricks.mesh.cell.corners @ bricks.strides
    marks = 1.0 * _contacts(voxels.along(axis).ravel(), corners)
    bricks.refresh(marks)
    is_contact = marks > 0
    with domain.ranks.together():
        values = {element: function.on(element) for element in domain.owned}
    nodal, energies = bricks.from_nodes(values), np.zeros(2)
    del marks, values
    voxels.values[bricks.ghosts] = 0  # each cell counts on its own rank
    for stride, links in zip(bricks.strides, voxels.edges(), strict=True):
        each = links[:-stride]
        each *= (nodal[stride:] - nodal[:-stride]) ** 2
        energies += each[is_contact[stride:] | is_contact[:-stride]].sum(), each.sum()
    return float(np.divide(*domain.ranks.sum(energies)))


def _contacts(cells: Floats, corners: Integers) -> Flags:
    """Whether the good cells around each point fall apart. A node is these `corners` of them."""
    around = [cells[corners[-1] - corner : len(cells) - corner] for corner in corners]
    least, patterns = sum(around) * (_POOR * 4 / len(corners)), np.zeros(len(cells), np.uint8)
    for bit, values in enumerate(around):
        patterns[corners[-1] :] |= (values > least).view(np.uint8) << bit
    return _is_split(len(corners).bit_length() - 1)[patterns]


@cache
def _is_split(dimension: int) -> Flags:
    """For each set of cells around a node, as bits: whether its faces leave it in pieces."""
    cells = 2**dimension
    blocks = (np.arange(2**cells)[:, None] >> np.arange(cells) & 1).reshape(-1, *[2] * dimension)
    return np.array([label(block)[1] > 1 for block in blocks])

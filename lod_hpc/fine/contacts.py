"""Nodes of a box at which good conductors touch without sharing a face. Q1 joins them there."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.ndimage import label

from lod_hpc.fields.tensors import diagonal
from lod_hpc.fine.function import FineFunction
from lod_hpc.forms.cellwise import conductances
from lod_hpc.support.arrays import Flags, Floats, join

# A cell is poor below this share of the sum around a node: in a plane checkerboard from a
# contrast of 30 on, where halving the cells gains less than a third.
_POOR = 1 / 60


def share_at_contacts(function: FineFunction, axis: int) -> float:
    """About the share of a function's energy on the edges that meet at such nodes. Collective."""
    domain, grid, mesh = function.domain, function.domain.grid, function.domain.mesh
    corners = len(mesh.cell.corners)

    def along(element: int) -> Floats:
        values = diagonal(domain.coefficients[element])
        return values[:, None] if values.ndim == 1 else values[:, [axis]]

    def around_nodes(by_corner: Callable[[int], Floats]) -> dict[int, Floats]:
        """The sums of what each [cell, corner] gives."""
        sums = [
            np.bincount(mesh.lattice(e).cells.ravel(), by_corner(e).ravel()) for e in grid.owned
        ]
        return grid.split(grid.nodes.gather(grid.nodes.add(join(sums))))

    totals = around_nodes(lambda element: along(element).repeat(corners, axis=1))
    least, bits = _POOR * 4 / corners, 2.0 ** np.arange(corners)
    patterns = around_nodes(lambda e: bits * (along(e) > least * totals[e][mesh.lattice(e).cells]))
    energies = np.zeros(2)
    for element, pattern in patterns.items():
        is_contact, values = _is_split(mesh.dimension)[pattern.astype(int)], function.on(element)
        first, second, weights = conductances(mesh.shape(element), domain.coefficients[element])
        each = weights * (values[first] - values[second]) ** 2
        energies += each @ (is_contact[first] | is_contact[second]), each.sum()
    return float(np.divide(*domain.ranks.sum(energies)))


@cache
def _is_split(dimension: int) -> Flags:
    """For each set of cells around a node, as bits: whether its faces leave it in pieces."""
    cells = 2**dimension
    blocks = (np.arange(2**cells)[:, None] >> np.arange(cells) & 1).reshape(-1, *[2] * dimension)
    return np.array([label(block)[1] > 1 for block in blocks])

"""The equivalent radius of a well's cells, as Peaceman's for finite volumes.

The mean of the finite element solution over the cells that carry a well's rate is the pressure
of the exact radial flow at one distance from the well: 0.658 h for a square cell. Distances are
measured in the coordinates A^(−1/2) x, in which the medium is isotropic.
"""

from functools import lru_cache

import numpy as np

from lod_hpc.support.arrays import Floats

_Numbers = tuple[float, ...]
# The frequencies along each axis, crowded towards zero, and their quadrature weights.
_EVEN = (np.arange(300) + 0.5) / 150 - 1
_ALONG, _WIDTHS = np.pi * _EVEN**3, np.pi * _EVEN**2 / 50


def equivalent_radius(edges: Floats, is_simplex: bool, nodes: Floats, loads: Floats) -> float:
    """That distance on an infinite grid of equal cells.

    Args:
        edges: [axis, edge], the two edges from one corner of a cell.
        is_simplex: whether the cells are the halves of the parallelogram that these span.
        nodes: [node, axis], where the well's `loads` act.
    """
    size, metric, stencil = _scaled(edges, nodes, loads)
    return size * _for_unit_area(metric, stencil, is_simplex)


def screened_means(edges: Floats, nodes: Floats, loads: Floats, decays: Floats) -> Floats:
    """2π times that mean for −Δu + λ²u on quadrilaterals, for each of the `decays` λ."""
    size, metric, stencil = _scaled(edges, nodes, loads)
    load, stiffness = _symbols(metric, stencil, is_simplex=False)
    mass = np.outer(*[(2 + np.cos(_ALONG)) / 3] * 2)
    means = [_WIDTHS @ (load / (stiffness + (size * one) ** 2 * mass)) @ _WIDTHS for one in decays]
    return np.array(means) / (2 * np.pi)


def _scaled(edges: Floats, nodes: Floats, loads: Floats) -> tuple[float, _Numbers, _Numbers]:
    """The cell's size, and the metric and the loads for a cell of unit area."""
    size = abs(np.linalg.det(edges)) ** 0.5
    steps = np.linalg.solve(edges, (nodes - nodes[0]).T).T
    inverse = np.linalg.inv(edges / size)
    numbers = (inverse @ inverse.T, np.column_stack([steps, loads / loads.sum()]))
    metric, stencil = (tuple(array.round(6).ravel().tolist()) for array in numbers)
    return size, metric, stencil


@lru_cache(maxsize=1024)
def _for_unit_area(metric: _Numbers, stencil: _Numbers, is_simplex: bool) -> float:
    """The mean is ∫ |b̂|² / â over the frequencies θ, for the load b and the stiffness a.

    That diverges at θ = 0, as the logarithm does far away. So the same integral for a Gaussian
    source in the continuum is subtracted, whose equivalent radius is known.
    """
    (xx, xy), (_, yy) = tensor = np.reshape(metric, (2, 2))
    (load, stiffness), s, t = _symbols(metric, stencil, is_simplex), _ALONG[:, None], _ALONG[None]
    width = 2 / np.sqrt(np.linalg.eigvalsh(tensor)[0])
    exact = xx * s**2 + 2 * xy * s * t + yy * t**2
    excess = _WIDTHS @ (load / stiffness - np.exp(-(width**2) * exact / 2) / exact) @ _WIDTHS
    return float(width * np.exp((np.log(2) - np.euler_gamma) / 2 - excess / (2 * np.pi)))


def _symbols(metric: _Numbers, stencil: _Numbers, is_simplex: bool) -> tuple[Floats, Floats]:
    """|b̂|² and â at the frequencies."""
    (xx, xy, _, yy), s, t = metric, _ALONG[:, None], _ALONG[None]
    first, second = 4 * np.sin(s / 2) ** 2, 4 * np.sin(t / 2) ** 2
    if is_simplex:
        stiffness = (xx + xy) * first + (yy + xy) * second - 4 * xy * np.sin((s - t) / 2) ** 2
    else:
        stiffness = xx * first * (1 - second / 6) + yy * second * (1 - first / 6)
        stiffness += 2 * xy * np.sin(s) * np.sin(t)
    *steps, shares = np.reshape(stencil, (-1, 3)).T
    waves = [np.exp(1j * np.outer(_ALONG, step)) for step in steps]
    return abs((waves[0] * shares / shares.sum()) @ waves[1].T) ** 2, stiffness

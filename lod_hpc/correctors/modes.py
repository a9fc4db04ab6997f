"""The adapted method's extra moments: one for each channel or inclusion that V_H cannot see.

Among the fine functions on K whose moments against V_H vanish, solve a_K(ψ, w) = λ (aψ, w).
Each mode well below the lowest λ for a constant coefficient adds the moment (aψ, ·).
The weight a follows A's largest eigenvalue once K is mapped to a cube or a regular simplex, so the
modes also find what conducts in one direction only, and the cut-off depends on no units.
The weighted mass matrix is lumped.
"""

from functools import cache

import numpy as np
from scipy.linalg import eigh, qr

from lod_hpc.algebra.dissection import Factors, factorise_corner
from lod_hpc.correctors.element import Element, Interior, MemoryBudget
from lod_hpc.fields.tensors import as_matrices
from lod_hpc.forms.operator import ElementOperator
from lod_hpc.forms.quadrature import LocalSpace
from lod_hpc.geometry.cells import Cell
from lod_hpc.geometry.lattice import Lattice
from lod_hpc.geometry.shape import Shape
from lod_hpc.support.arrays import Floats

# By dimension, a ratio of eigenvalues that needs no modes. In 3D each mode costs far more.
_MILD_ANISOTROPY = {1: 1.0, 2: 4.0, 3: 24.0}
_ITERATIONS, _FIRST_BLOCK, _SPARE = 3, 8, 3
# One iteration finds the lowest λ to some 20%. That is enough for a cut-off below this share.
_FAR_ABOVE = 0.5
# A mode with less of its norm on the inner nodes cannot be set independently of the rim.
_LEAST_INNER_SHARE = 0.02
# Such a mode can be given this share, unless it has only round-off there.
_GIVEN_SHARE, _NO_SHARE = 0.1, 1e-9


def weights(shape: Shape, coefficient: Floats) -> tuple[Floats, Floats]:
    """For each fine cell, the smallest eigenvalue of the mapped A, and the weight a."""
    inverse = _regular_edges(shape.cell).T @ np.linalg.inv(shape.jacobian)
    metric = inverse.T @ inverse
    if coefficient.ndim == 1:
        eigenvalues = np.outer(coefficient, np.linalg.eigvalsh(metric))
    elif coefficient.ndim == 2 and not np.triu(metric, 1).any():
        eigenvalues = coefficient * np.diag(metric)
    else:
        matrices = inverse @ as_matrices(coefficient, shape.cell.dimension) @ inverse.T
        eigenvalues = np.linalg.eigvalsh(matrices)
    smallest = eigenvalues.min(axis=1)
    mild = _MILD_ANISOTROPY[shape.cell.dimension]
    return smallest, np.maximum(smallest, eigenvalues.max(axis=1) / mild)


def add_modes(element: Element, weight: Floats, cutoff: float, on_rim: bool = False) -> None:
    """Add a moment for each mode below `cutoff` that the element's moments cannot see.

    Those that live on the rim, as a fibre in a face does, are left out unless `on_rim`.
    """
    factors, schur = element.factorise()
    roots, moments = _root_masses(element.space, weight), element.moments
    interior = element.constrain(factors, schur)
    _, modes = _lowest_modes(interior, factorise_corner(element.energy, element.rim), roots, cutoff)
    if len(rows := _independent(modes, moments / roots, element.rim, on_rim).T * roots):
        rows *= np.linalg.norm(moments[0]) / np.linalg.norm(rows, axis=1, keepdims=True)
        element.add_moments(rows, factors, schur)


def _root_masses(space: LocalSpace, weights: Floats) -> Floats:
    cells = space.shape.lattice.cells
    shares = np.repeat(weights * space.cell_volumes / cells.shape[1], cells.shape[1])
    return np.sqrt(np.bincount(cells.ravel(), shares))


def _lowest_modes(
    interior: Interior, on_rim: Factors, roots: Floats, cutoff: float, iterations: int = _ITERATIONS
) -> tuple[float, Floats]:
    """The lowest λ, and the modes below `cutoff` times `roots`, by inverse subspace iteration."""
    rim, size = on_rim.size, len(roots)

    def invert(block: Floats) -> Floats:
        state, inner = interior.condense(roots[:, None] * block)
        state[:rim], state[rim:] = on_rim.solve(state[:rim]), 0
        return roots[:, None] * interior.extend(state, inner)

    random, images = np.random.default_rng(0), np.empty((size, 0))
    while True:
        more = min(max(_FIRST_BLOCK, images.shape[1]), size - images.shape[1])
        images = np.hstack([images, invert(random.standard_normal((size, more)))])
        for _ in range(iterations):
            block = qr(images, mode="economic", check_finite=False)[0]
            images = invert(block)
            inverses, rotation = eigh(block.T @ images, check_finite=False)
            if 0 < inverses[-1] * cutoff < _FAR_ABOVE:
                break
        low = inverses * cutoff > 1
        if low.sum() <= len(low) - _SPARE or len(low) == size:
            modes = images @ rotation[:, low] / inverses[low]
            return 1 / inverses[-1], modes


def _independent(modes: Floats, moments: Floats, rim: int, on_rim: bool) -> Floats:
    """The combinations of `modes` that the inner nodes can set beside `moments`.

    With `on_rim`, one that has too little of its norm on these nodes gets more.
    """
    if not modes.size:
        return modes
    taken = qr(moments[:, rim:].T, mode="economic", check_finite=False)[0]
    inner = modes[rim:] - taken @ (taken.T @ modes[rim:])
    directions, shares, rotation = np.linalg.svd(inner, full_matrices=False)
    if on_rim:
        lacking = (_GIVEN_SHARE - shares).clip(0) * (shares > _NO_SHARE)
        modes = np.vstack([modes[:rim], modes[rim:] + (directions * lacking) @ rotation])
    kept = shares > (_NO_SHARE if on_rim else _LEAST_INNER_SHARE)
    return modes if kept.sum() == modes.shape[1] else modes @ rotation[kept].T


@cache
def lowest_eigenvalue(lattice: Lattice, degree: int, is_total: bool) -> float:
    """λ for A = 1 on the regular cell: about 4π² on a square for p = 1."""
    shape = Shape(lattice, lattice.cell.corners @ _regular_edges(lattice.cell))
    space = LocalSpace(shape, degree, is_total)
    ones = np.ones(len(lattice.cells))
    element = Element(ElementOperator(space, ones), MemoryBudget(np.inf))
    roots = _root_masses(space, ones)
    on_rim = factorise_corner(element.energy, element.rim)
    return float(_lowest_modes(element.interior, on_rim, roots, 0, iterations=12)[0])


@cache
def _regular_edges(cell: Cell) -> Floats:
    """The edges from the first corner of the cell whose edges all have length one."""
    square = np.eye(cell.dimension)
    return np.linalg.cholesky((1 + square) / 2) if cell.is_simplex else square

"""An element's stiffness without its mesh: from one cell's matrices, and as a network."""

from functools import cache, lru_cache

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.forms.stiffness import stiffness_matrix
from lod_hpc.geometry.cells import Cell
from lod_hpc.geometry.lattice import Lattice, lattice_of
from lod_hpc.geometry.shape import Shape
from lod_hpc.support.arrays import Floats, Integers, grid_indices, offsets_of


def box_stiffness(shape: Shape, coefficient: Floats) -> csr_array:
    """A_K on a box, where each cell's matrix is a combination of the unit cell's."""
    scaled = _on_unit_cells(shape, coefficient, coefficient.ndim == 3)
    combine, columns, starts = _assembly(shape.lattice, coefficient.ndim == 3)
    return csr_array((combine @ scaled.ravel(), columns, starts), (shape.lattice.size,) * 2)


def conductances(shape: Shape, coefficient: Floats) -> tuple[Integers, Integers, Floats]:
    """Pairs of nodes and their weights: a network with about the energy of A_K.

    On a box with a diagonal A, its energy is 1 to 3^(d-1) times the true one for any function.
    """
    if shape.cell.is_simplex:
        matrix = stiffness_matrix(shape, coefficient)
        kept = (matrix.row < matrix.col) & (matrix.data < 0)
        return matrix.row[kept], matrix.col[kept], -matrix.data[kept]
    first, second, combine = _edges(shape.lattice)
    return first, second, combine @ _on_unit_cells(shape, coefficient, False).ravel()


def _on_unit_cells(shape: Shape, coefficient: Floats, is_full: bool) -> Floats:
    """A, or its diagonal, as it acts where each fine cell is mapped to the unit cell."""
    volumes, steps = _cell_sizes(shape.lattice, *(ticks.tobytes() for ticks in shape.ticks))
    inverse = np.linalg.inv(shape.jacobian)
    volumes = volumes * abs(np.linalg.det(shape.jacobian))
    if coefficient.ndim == 3:
        mapped = inverse @ coefficient @ inverse.T
        if is_full:
            return mapped * (volumes[:, None, None] / (steps[:, None] * steps[..., None]))
        diagonal = np.diagonal(mapped, axis1=1, axis2=2)
    elif coefficient.ndim == 2:
        diagonal = coefficient @ (inverse**2).T
    else:
        diagonal = coefficient[:, None] * (inverse**2).sum(axis=1)
    return diagonal * (volumes[:, None] / steps**2)


@lru_cache(maxsize=16)
def _cell_sizes(lattice: Lattice, *ticks: bytes) -> tuple[Floats, Floats]:
    pairs = zip(ticks, grid_indices(lattice.counts).T, strict=True)
    steps = np.column_stack([np.diff(np.frombuffer(along))[index] for along, index in pairs])
    return steps.prod(axis=1), steps


@cache
def _unit_matrices(cell: Cell, is_full: bool) -> Floats:
    """Firedrake's matrix for each component of A, [component, corner, corner]."""
    dimension, lattice = cell.dimension, lattice_of(cell, (1,) * cell.dimension)
    shape, corners = Shape(lattice, cell.corners.astype(float)), lattice.cells[0]
    axes = (dimension,) * (1 + is_full)
    units = np.eye(dimension ** len(axes)).reshape(-1, 1, *axes)
    matrices = [stiffness_matrix(shape, unit).toarray()[np.ix_(corners, corners)] for unit in units]
    return np.array(matrices)


@cache
def _assembly(lattice: Lattice, is_full: bool) -> tuple[csr_array, Integers, Integers]:
    """The map from A in the unit cells to the entries of A_K, and their pattern."""
    matrices, cells = _unit_matrices(lattice.cell, is_full), lattice.cells
    pairs = cells[:, :, None] * lattice.size + cells[:, None]
    distinct, entry = np.unique(pairs.ravel(), return_inverse=True)
    rows, columns = np.divmod(distinct, lattice.size)
    starts = offsets_of(np.bincount(rows)).astype(np.int32)
    combine = _summing(entry.reshape(len(cells), 1, -1), matrices.reshape(len(matrices), -1))
    return combine, columns.astype(np.int32), starts


@cache
def _edges(lattice: Lattice) -> tuple[Integers, Integers, csr_array]:
    """The ends of the cells' edges, and the map from A in the unit cells to their weights."""
    corners, cells = lattice.cell.corners, lattice.cells
    steps = corners[None] - corners[:, None]
    ends = [np.nonzero((steps == unit).all(axis=2)) for unit in np.eye(lattice.cell.dimension)]
    first, second = np.swapaxes(ends, 0, 1)  # [axis, edge]
    pairs = cells[:, first] * lattice.size + cells[:, second]
    distinct, edge = np.unique(pairs.ravel(), return_inverse=True)
    shares = np.full(first.shape, 1 / first.shape[1])
    return *np.divmod(distinct, lattice.size), _summing(edge.reshape(pairs.shape), shares)


def _summing(targets: Integers, factors: Floats) -> csr_array:
    """The matrix that adds `factors` [component, k] at `targets` [cell, component, k]."""
    shape = (len(targets), *factors.shape)
    sources = np.arange(shape[0] * shape[1], dtype=np.int32).reshape(*shape[:2], 1)
    data, *places = (
        np.broadcast_to(part, shape).ravel()
        for part in (factors, targets.astype(np.int32), sources)
    )
    return csr_array((data, tuple(places)))

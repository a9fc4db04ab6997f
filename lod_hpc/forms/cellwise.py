"""An element's stiffness from its fine cells: as the entries of a matrix, and as a network."""

from functools import cache, lru_cache

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.algebra.native import kernels
from lod_hpc.forms.stiffness import forms_of
from lod_hpc.geometry.cells import Cell
from lod_hpc.geometry.lattice import Lattice, lattice_of
from lod_hpc.geometry.shape import Shape
from lod_hpc.support.arrays import Floats, Integers, grid_indices, offsets_of


class Pattern:
    """The `rows` and `columns` of a matrix on a lattice, sorted, and the entries of each cell."""

    def __init__(self, lattice: Lattice) -> None:
        cells, self._size = lattice.cells, lattice.size
        pairs = cells[:, :, None] * lattice.size + cells[:, None]
        self._keys, self.of_cells = np.unique(pairs.ravel(), return_inverse=True)
        self.rows, self.columns = (a.astype(np.int32) for a in np.divmod(self._keys, lattice.size))
        self._starts = offsets_of(np.bincount(self.rows)).astype(np.int32)

    def places(self, rows: Integers, columns: Integers) -> Integers:
        """Where these pairs of nodes stand among the entries."""
        return np.searchsorted(self._keys, rows.astype(np.int64) * self._size + columns)

    def matrix(self, entries: Floats) -> csr_array:
        """The matrix with these entries."""
        return csr_array((entries, self.columns, self._starts), (self._size, self._size))


pattern_of = cache(Pattern)


@lru_cache(maxsize=64)
def is_aligned(shape: Shape) -> bool:
    """Whether the element is a box whose edges lie along the axes."""
    corners = shape.cell.corners * shape.corners[-1]
    return not shape.cell.is_simplex and np.array_equal(shape.corners, corners)


def aligned_entries(shape: Shape, coefficient: Floats) -> Floats:
    """(A∇u, ∇v) on such a box, where each cell's matrix is a combination of the unit cell's."""
    scaled = _on_unit_cells(shape, coefficient, coefficient.ndim == 3)
    by_cell = scaled.reshape(len(scaled), -1) @ _unit_matrices(shape.cell, coefficient.ndim == 3)
    return np.bincount(pattern_of(shape.lattice).of_cells, by_cell.ravel())


def aligned_forces(shape: Shape, coefficient: Floats, values: Floats) -> Floats:
    """(A∇u, ∇v) on such a box for a diagonal A, from the differences of the nodal `values`."""
    cells, forces = shape.lattice.cells, np.zeros(len(values))
    given = (_on_unit_cells(shape, coefficient, False), values)
    arrays = (cells, *(np.ascontiguousarray(array, float) for array in given), forces)
    kernels().element_forces(len(cells), shape.cell.dimension, *(a.ctypes.data for a in arrays))
    return forces


def assembled_entries(shape: Shape, coefficient: Floats) -> Floats:
    """(A∇u, ∇v) on any element, by Firedrake."""
    forms = forms_of(shape.lattice, shape.cell.dimension)
    forms.move(shape.nodes)
    return forms.stiffness(coefficient, shape.is_affine)[_sorting(shape.lattice)]


def conductances(shape: Shape, coefficient: Floats) -> tuple[Integers, Integers, Floats]:
    """Pairs of nodes and their weights: a network with about the energy of A_K.

    On a box with a diagonal A, its energy is 1 to 3^(d-1) times the true one for any function.
    """
    if shape.cell.is_simplex:
        pattern, entries = pattern_of(shape.lattice), assembled_entries(shape, coefficient)
        kept = (pattern.rows < pattern.columns) & (entries < 0)
        return pattern.rows[kept], pattern.columns[kept], -entries[kept]
    first, second, combine = _edges(shape.lattice)
    return first, second, combine @ _on_unit_cells(shape, coefficient, False).ravel()


def _on_unit_cells(shape: Shape, coefficient: Floats, is_full: bool) -> Floats:
    """A, or its diagonal, as it acts where each fine cell is mapped to the unit cell."""
    inverse, volumes, steps = _cell_sizes(shape)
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


@lru_cache(maxsize=64)
def _cell_sizes(shape: Shape) -> tuple[Floats, Floats, Floats]:
    """The element's inverse Jacobian, and its cells' volumes and reference widths [cell, axis]."""
    steps = 1 / np.array([shape.lattice.counts])  # one row, if it serves all cells
    if not shape.is_even:
        pairs = zip(shape.ticks, grid_indices(shape.lattice.counts).T, strict=True)
        steps = np.column_stack([np.diff(ticks)[index] for ticks, index in pairs])
    volumes = steps.prod(axis=1) * abs(np.linalg.det(shape.jacobian))
    return np.linalg.inv(shape.jacobian), volumes, steps


@cache
def _sorting(lattice: Lattice) -> Integers:
    """The order that sorts Firedrake's entries, once it has assembled a matrix."""
    forms = forms_of(lattice, lattice.cell.dimension)
    return np.lexsort([forms.columns, forms.rows])


@cache
def _unit_matrices(cell: Cell, is_full: bool) -> Floats:
    """Firedrake's matrix on the unit cell for each component of A, [component, pair of corners]."""
    dimension, lattice = cell.dimension, lattice_of(cell, (1,) * cell.dimension)
    shape, axes = Shape(lattice, cell.corners.astype(float)), (dimension,) * (1 + is_full)
    units = np.eye(dimension ** len(axes)).reshape(-1, 1, *axes)
    return np.array([assembled_entries(shape, u)[pattern_of(lattice).of_cells] for u in units])


@cache
def _edges(lattice: Lattice) -> tuple[Integers, Integers, csr_array]:
    """The ends of the cells' edges, and the map from A in the unit cells to their weights."""
    corners, cells = lattice.cell.corners, lattice.cells
    steps = corners[None] - corners[:, None]
    ends = [np.nonzero((steps == unit).all(axis=2)) for unit in np.eye(lattice.cell.dimension)]
    first, second = np.swapaxes(ends, 0, 1)  # [axis, edge]
    pairs = cells[:, first] * lattice.size + cells[:, second]
    distinct, edge = np.unique(pairs.ravel(), return_inverse=True)
    sources = np.arange(len(edge), dtype=np.int32) // first.shape[1]
    shares = np.full(len(edge), 1 / first.shape[1])
    return *np.divmod(distinct, lattice.size), csr_array((shares, (edge.astype(np.int32), sources)))

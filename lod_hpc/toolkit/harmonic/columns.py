"""Many fine functions or loads at once.

A local array [node, column] has the nodes of this rank's elements end to end. Columns that live on
few elements each, such as point sources, are kept by element instead.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Complexes, Floats, Integers

Part = tuple[Integers, Floats]  # ascending columns, and their values [node, column]


class Columns:
    """`count` real columns. `parts` has those that are not zero on each owned element."""

    def __init__(self, grid: Grid, count: int, parts: Mapping[int, Part]) -> None:
        self.grid, self.count = grid, count
        self.parts = {element: part for element, part in sorted(parts.items()) if part[1].size}

    @classmethod
    def of(cls, grid: Grid, columns: Sequence[Mapping[int, Floats]]) -> "Columns":
        """Those with the given nodal values by element."""
        found: dict[int, dict[int, Floats]] = defaultdict(dict)
        for index, column in enumerate(columns):
            for element, values in column.items():
                if values.any():
                    found[element][index] = values
        parts = {e: (np.array([*c]), np.column_stack([*c.values()])) for e, c in found.items()}
        return cls(grid, len(columns), parts)

    @classmethod
    def of_local(cls, grid: Grid, local: Floats) -> "Columns":
        """Views of a local array."""
        every = np.arange(local.shape[1])
        return cls(grid, len(every), {e: (every, part) for e, part in grid.split(local).items()})

    @classmethod
    def of_points(cls, grid: Grid, points: ArrayLike) -> "Columns":
        """The loads v ↦ v(x) of the points [point, axis]."""
        elements, reference = grid.locate(points)
        parts = {}
        for element, at, cells, hats in grid.fine_cells(elements, reference):
            lattice = grid.mesh.lattice(element)
            parts[element] = at, np.zeros((lattice.size, len(at)))
            parts[element][1][lattice.cells[cells], np.arange(len(at))[:, None]] = hats
        return cls(grid, len(elements), parts)

    def __add__(self, other: "Columns") -> "Columns":
        parts = self.parts | other.parts
        for element in self.parts.keys() & other.parts.keys():
            both = self.parts[element], other.parts[element]
            columns = np.union1d(both[0][0], both[1][0])
            parts[element] = columns, np.zeros((len(both[0][1]), len(columns)))
            for some, values in both:
                parts[element][1][:, np.searchsorted(columns, some)] += values
        return Columns(self.grid, max(self.count, other.count), parts)

    def __getitem__(self, span: slice) -> "Columns":
        first, last, _ = span.indices(self.count)
        parts = {}
        for element, (columns, values) in self.parts.items():
            inside = slice(*np.searchsorted(columns, [first, last]))
            parts[element] = columns[inside] - first, values[:, inside]
        return Columns(self.grid, last - first, parts)

    def mapped(self, product: Callable[[int, Floats], Floats]) -> "Columns":
        """The results of a `product` of an element and its values. Collective."""
        with self.grid.ranks.together():
            parts = {e: (c, product(e, values)) for e, (c, values) in self.parts.items()}
        return Columns(self.grid, self.count, parts)

    def combined(self, weights: Floats) -> Floats:
        """The local array of the combinations with the `weights` [column, combination]."""
        local = np.zeros((self.grid.offsets[-1], weights.shape[1]))
        views = self.grid.split(local)
        for element, (columns, values) in self.parts.items():
            views[element][:] = values @ weights[columns]
        return local

    def dot(self, other: "Columns") -> Floats:
        """[our column, other column], where one has loads and the other functions. Collective."""
        total = np.zeros((self.count, other.count))
        for element in sorted(self.parts.keys() & other.parts.keys()):
            (rows, ours), (columns, theirs) = self.parts[element], other.parts[element]
            total[np.ix_(rows, columns)] += ours.T @ theirs
        return self.grid.ranks.sum(total)

    def paired(self, other: "Columns") -> Floats:
        """The diagonal of `dot`. Collective."""
        total = np.zeros(self.count)
        for element in sorted(self.parts.keys() & other.parts.keys()):
            (rows, ours), (columns, theirs) = self.parts[element], other.parts[element]
            both, left, right = np.intersect1d(rows, columns, return_indices=True)
            total[both] += np.einsum("ij,ij->j", ours[:, left], theirs[:, right])
        return self.grid.ranks.sum(total)

    def sums(self, by_element: Floats) -> Floats:
        """For each column, the sum of a value over the elements where it lives. Collective."""
        total = np.zeros(self.count)
        for element, (columns, _) in self.parts.items():
            total[columns] += by_element[element]
        return self.grid.ranks.sum(total)


def by_parts(linear: Callable[[Floats], Floats], values: Complexes) -> Complexes:
    """Apply a real linear map to the real and the imaginary parts of the columns."""
    parts = np.ascontiguousarray(values, complex).view(float)
    return np.ascontiguousarray(linear(parts)).view(complex)

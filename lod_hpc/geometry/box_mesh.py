"""The coarse mesh of a box: a rectilinear fine grid, cut into elements along its planes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lod_hpc.geometry.cells import CUBES
from lod_hpc.geometry.lattice import lattice_of
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.ordering import bisection_order
from lod_hpc.geometry.shape import TIE, Shape
from lod_hpc.support.arrays import AXES, Floats, Integers, grid_indices, label_rows


class BoxMesh(CoarseMesh):
    """Element K spans the fine planes `cuts[axis][i]` to `[i + 1]`, with i = `index[K, axis]`."""

    def __init__(self, edges: Sequence[Floats], coarse: Sequence[int], axes: Sequence[int]) -> None:
        self.edges, self.coarse, self.axes = list(edges), tuple(coarse), tuple(axes)
        self.fine = tuple(len(planes) - 1 for planes in edges)
        self.cuts = [np.arange(c + 1) * f // c for c, f in zip(coarse, self.fine, strict=True)]
        cell, index = CUBES[len(edges)], grid_indices(coarse)
        self.index = index[bisection_order(index.astype(float))]

        planes = [count + 1 for count in coarse]
        at = grid_indices(planes).T
        vertices = np.column_stack([e[c[i]] for e, c, i in zip(edges, self.cuts, at, strict=True)])
        cells = (self.index[:, None] + cell.corners) @ np.cumprod([1, *planes[:-1]])
        counts = np.column_stack(
            [np.diff(c)[i] for c, i in zip(self.cuts, self.index.T, strict=True)]
        )
        lattice_index = label_rows(counts)
        examples = np.unique(lattice_index, return_index=True)[1]
        lattices = [lattice_of(cell, tuple(counts[example].tolist())) for example in examples]
        super().__init__(vertices, cells, lattices, lattice_index)

        self.sides = self.geometric_sides()
        self.axis_names = tuple(AXES[axis] for axis in self.axes)
        # The remaining axes are called x and y. A z that remains answers to its old name too.
        if self.axes[-1] == 2:
            self.variables["z"] = self.dimension - 1
        numbered = {str(tag): facets for tag, facets in enumerate(self.sides.values(), start=1)}
        self.aliases = self.geometric_sides() | numbered  # as on Firedrake's boxes
        self._shapes: dict[tuple[bytes, ...], Shape] = {}

    def shape(self, element: int) -> Shape:
        widths = [slabs[i] for slabs, i in zip(self._widths, self.index[element], strict=True)]
        key = tuple(along.tobytes() for along in widths)
        if key not in self._shapes:
            lengths = np.array([along.sum() for along in widths])
            ticks = [np.append(0, np.cumsum(along)) / np.cumsum(along)[-1] for along in widths]
            even = all(np.ptp(along) == 0 for along in widths)
            corners = self.cell.corners * lengths
            self._shapes[key] = Shape(self.lattice(element), corners, None if even else ticks)
        return self._shapes[key]

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        indices, reference = [], []
        for edges, cuts, along in zip(self.edges, self.cuts, points.T, strict=True):
            planes = edges[cuts]
            lengths = np.diff(planes)
            index = np.searchsorted(planes[1:-1] - TIE * lengths[:-1], along)
            indices.append(index)
            reference.append((along - planes[index]) / lengths[index])
        local = np.column_stack(reference)
        inside = (np.abs(local - 0.5) <= 0.5 + 1e-6).all(axis=1)
        return np.where(inside, self._element_at[tuple(indices)], -1), local

    def own_coordinates(self, points: Floats) -> Floats:
        if points.ndim == 2 and points.shape[1] == 3 and self.axes[-1] == 2:
            points = points[:, self.axes]  # without the axes that were dropped
        return super().own_coordinates(points)

    def patch_sizes(self, layers: int) -> Integers:
        last = np.minimum(self.index + layers, np.array(self.coarse) - 1)
        return (last - np.maximum(self.index - layers, 0) + 1).prod(axis=1)

    @cached_property
    def positions(self) -> Floats:
        # Counted in fine cells, so that the cut with the fewest nodes is taken.
        return self.index * (np.array(self.fine) / self.coarse)

    def grid_nodes(self, element: int) -> tuple[Integers, ...]:
        """The index of each of the element's nodes in an array [z, y, x] of all fine nodes."""
        first = [cuts[index] for cuts, index in zip(self.cuts, self.index[element], strict=True)]
        return tuple((self.lattice(element).nodes + first).T[::-1])

    @cached_property
    def _element_at(self) -> Integers:
        elements = np.empty(self.coarse, np.int64)
        elements[tuple(self.index.T)] = np.arange(self.size)
        return elements

    @cached_property
    def _widths(self) -> list[list[Floats]]:
        """The fine cells' widths by axis and slab, without the round-off that tells them apart."""
        slabs = []
        for edges, cuts in zip(self.edges, self.cuts, strict=True):
            widths = np.diff(edges)
            order = np.argsort(widths)
            is_new = np.append(True, np.diff(widths[order]) > 8 * np.spacing(np.abs(edges).max()))
            group = np.cumsum(is_new) - 1
            widths[order] = (np.bincount(group, widths[order]) / np.bincount(group))[group]
            slabs.append(np.split(widths, cuts[1:-1]))
        return slabs

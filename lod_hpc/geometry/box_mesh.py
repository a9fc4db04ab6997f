"""The coarse mesh of a box: a rectilinear fine grid, cut into elements along its planes.

Its topology follows from the elements' places in the grid, so a rank computes it only around its
own elements. Whole on every rank are the boundary's facets and the order of the elements.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from lod_hpc.errors import InputError
from lod_hpc.geometry.cells import CUBES
from lod_hpc.geometry.lattice import lattice_of
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.ordering import grid_order
from lod_hpc.geometry.shape import TIE, Shape
from lod_hpc.geometry.table import Rows, Table
from lod_hpc.support.arrays import Floats, Integers, grid_indices, join, offsets_of, ranges
from lod_hpc.support.choices import AXES

_LOW, _HIGH, _ALONG = range(3)  # where an entity lies in its element, along one axis


class BoxMesh(CoarseMesh):
    """Element K spans the fine planes `cuts[axis][i]` to `[i + 1]`, with i = `index[K, axis]`."""

    def __init__(
        self,
        edges: Sequence[Floats],
        coarse: Sequence[int],
        axes: Sequence[int],
        periodic: Sequence[bool] = (),
    ) -> None:
        self.edges, self.coarse, self.axes = list(edges), tuple(coarse), tuple(axes)
        self.periodic = tuple(periodic) or (False,) * len(edges)
        self._wraps, self._last = np.array(self.periodic), np.subtract(coarse, 1)
        if (self._wraps & (self._last == 0)).any():  # an element would be its own neighbour
            raise InputError("a periodic axis needs at least 2 coarse elements. Give it more.")
        self.fine = tuple(len(planes) - 1 for planes in edges)
        self.cuts = [np.arange(c + 1) * f // c for c, f in zip(coarse, self.fine, strict=True)]
        self._order = order = grid_order(coarse)
        self._element_at = np.empty(coarse, order.dtype, order="F")
        self._element_at.T.flat[order] = np.arange(len(order), dtype=order.dtype)
        self.index = index = Table(len(order), lambda rows: _unravel(order[rows], coarse))

        cell, corners = CUBES[len(edges)], np.add(coarse, ~self._wraps).tolist()
        planes = [along[cuts] for along, cuts in zip(edges, self.cuts, strict=True)]
        vertices = Table(prod(corners), lambda rows: _pick(planes, _unravel(rows, corners)))
        cells = Table(
            len(order), lambda rows: _ravel((index[rows, None] + cell.corners) % corners, corners)
        )
        # An axis has elements of at most two widths, and every combination of widths occurs.
        widths, labels = zip(
            *(np.unique(np.diff(cuts), return_inverse=True) for cuts in self.cuts), strict=True
        )
        choices = [len(along) for along in widths]
        lattices = [
            lattice_of(cell, tuple(n)) for n in _pick(widths, grid_indices(choices)).tolist()
        ]
        lattice_index = Table(len(order), lambda rows: _ravel(_pick(labels, index[rows]), choices))
        super().__init__(vertices, cells, lattices, lattice_index)

        self.sides = self.geometric_sides()
        self.axis_names = tuple(AXES[axis] for axis in self.axes)
        # The remaining axes are called x and y. A z that remains answers to its old name too.
        if self.axes[-1] == 2:
            self.variables["z"] = self.dimension - 1
        tags = (
            tag for tag in range(1, 2 * self.dimension + 1) if not self.periodic[(tag - 1) // 2]
        )
        numbered = dict(zip(map(str, tags), self.sides.values(), strict=True))
        self.aliases = self.geometric_sides() | numbered  # as on Firedrake's boxes
        self._shapes: dict[tuple[bytes, ...], Shape] = {}
        self._shape_of: dict[int, Shape] = {}  # of the elements that this rank has looked at

    @property
    def opened(self) -> "BoxMesh":
        return self._opened if any(self.periodic) else self

    def with_elements(self, coarse: Sequence[int]) -> "BoxMesh":
        """The same box with these numbers of elements, or the least that it can have."""
        counts = np.maximum(coarse, 1 + self._wraps).tolist()
        return BoxMesh(self.edges, counts, self.axes, self.periodic)

    def unwrapped(self, members: Integers) -> Integers:
        """The `index` of a patch's elements, counted on where the patch wraps around."""
        index = self.index[members]
        for along, count, wraps in zip(index.T, self.coarse, self.periodic, strict=True):
            if wraps and (gaps := np.diff(present := np.unique(along)) > 1).any():
                along[along <= present[gaps.argmax()]] += count
        return index

    def arranged(self, members: Integers) -> tuple[Integers, Floats]:
        if not any(self.periodic):
            return super().arranged(members)
        order = np.lexsort((index := self.unwrapped(members)).T)
        return members[order], index[order] * np.divide(self.fine, self.coarse)

    def shape(self, element: int) -> Shape:
        if element not in self._shape_of:
            self._shape_of[element] = self._find_shape(element)
        return self._shape_of[element]

    def _find_shape(self, element: int) -> Shape:
        widths = [slabs[i] for slabs, i in zip(self.widths, self.index[element], strict=True)]
        key = tuple(along.tobytes() for along in widths)
        if key not in self._shapes:
            lengths = np.array([along.sum() for along in widths])
            ticks = [np.append(0, np.cumsum(along)) / np.cumsum(along)[-1] for along in widths]
            even = all(np.ptp(along) == 0 for along in widths)
            corners = self.cell.corners * lengths
            self._shapes[key] = Shape(self.lattice(element), corners, None if even else ticks)
        return self._shapes[key]

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        indices, reference, inside = [], [], np.ones(len(points), bool)
        for axis, along in enumerate(points.T):
            planes, slack = self.edges[axis][self.cuts[axis]], self.resolution[axis]
            lengths = np.diff(planes)
            index = np.searchsorted(planes[1:-1] - (TIE * lengths[:-1] + slack), along)
            indices.append(index)
            reference.append((along - planes[index]) / lengths[index])
            inside &= np.abs(reference[-1] - 0.5) <= 0.5 + 1e-6 + slack / lengths[index]
        return np.where(inside, self._element_at[tuple(indices)], -1), np.column_stack(reference)

    def own_coordinates(self, points: Floats) -> Floats:
        if points.ndim == 2 and points.shape[1] == 3 and self.axes[-1] == 2:
            points = points[:, self.axes]  # without the axes that were dropped
        return super().own_coordinates(points)

    def star(self, vertex: int) -> Integers:
        elements = self._stars[vertex]
        return elements[elements >= 0]

    def neighbourhoods(self, elements: Integers, layers: int) -> csr_array:
        first, widths = self._windows(self.index[elements], layers)
        sizes = widths.prod(axis=1)
        places, index = ranges(0 * sizes, sizes), []
        for start, width, count in zip(first.T, widths.T, self.coarse, strict=True):
            places, step = np.divmod(places, width.repeat(sizes))
            index.append((start.repeat(sizes) + step) % count)
        entries = (np.ones(len(places), bool), self._element_at[tuple(index)], offsets_of(sizes))
        return csr_array(entries, (len(elements), self.size))

    def patch_sizes(self, layers: int, span: slice = slice(None)) -> Integers:
        return self._windows(_unravel(self._order[span], self.coarse), layers)[1].prod(axis=1)

    def node_counts(self) -> tuple[Integers, Integers]:
        cells = [np.diff(cuts) for cuts in self.cuts]
        inner = self._products([along - 1 for along in cells])
        pairs = zip(cells, self._new_planes, strict=True)
        return self._products([along - 1 + new for along, new in pairs]) - inner, inner

    def geometric_sides(self) -> dict[str, Integers]:
        places = self._places[self.facet_entity]
        return {
            name + end: np.flatnonzero(places[:, axis] == place)
            for name, axis in self.variables.items()
            for end, place in (("min", _LOW), ("max", _HIGH))
            if not self.periodic[axis]
        }

    @cached_property
    def bounds(self) -> Floats:
        return np.array([edges[[0, -1]] for edges in self.edges]).T

    @cached_property
    def first_entities(self) -> Integers:
        return offsets_of(self._products([1 + new for new in self._new_planes]))

    @cached_property
    def entities(self) -> Rows:
        # Along each axis an element is the first, one in the middle, or the last of a ring. For
        # each such position, its new entities are counted off.
        places, threes = self._places, [3] * self.dimension
        position = grid_indices(threes)[:, None]
        is_met = ((places == _LOW) & (position > 0)) | ((places == _HIGH) & (position == 2))
        counted = np.empty((len(position), len(places)), np.int64)
        counted[:, _ravel(places, threes)] = (~is_met.any(axis=2)).cumsum(axis=1) - 1

        def compute(elements: Integers) -> Integers:
            index = self.index[elements, None]
            is_before = (places == _LOW) & (index > 0)
            closes = (places == _HIGH) & self._wraps & (index == self._last)
            first = np.where(closes, 0, index - is_before)
            there = np.select([is_before, closes], [_HIGH, _LOW], places)
            start = self.first_entities[self._element_at[tuple(first.T)].T]
            position = 1 * (first > 0) + (self._wraps & (first == self._last))
            return start + counted[_ravel(position, threes), _ravel(there, threes)]

        return Table(self.size, compute)

    @cached_property
    def valence(self) -> Rows:
        def compute(entities: Integers) -> Integers:
            index, places = self._find(entities)
            is_shared = np.where(
                places == _HIGH, index < self._last, (places == _LOW) & self._wraps
            )
            return (1 + is_shared).prod(axis=1)

        return Table(self.first_entities[-1], compute)

    @cached_property
    def entity_sizes(self) -> Rows:
        def compute(entities: Integers) -> Integers:
            index, places = self._find(entities)
            cells = _pick(self.cuts, index + 1) - _pick(self.cuts, index)
            return np.where(places == _ALONG, cells - 1, 1).prod(axis=1)

        return Table(self.first_entities[-1], compute)

    @cached_property
    def kinds(self) -> Rows:
        return self.lattice_index

    @cached_property
    def centres(self) -> Rows:
        whole = self.opened
        return Table(self.size, lambda rows: whole.vertices[whole.cells[rows]].mean(axis=1))

    @cached_property
    def positions(self) -> Rows:
        # Counted in fine cells, so that the cut with the fewest nodes is taken.
        return Table(self.size, lambda rows: self.index[rows] * np.divide(self.fine, self.coarse))

    @cached_property
    def reading_place(self) -> Integers:
        return self._order

    def grid_nodes(self, element: int) -> tuple[Integers, ...]:
        """The index of each of the element's nodes in an array [z, y, x] of all fine nodes."""
        first = [cuts[index] for cuts, index in zip(self.cuts, self.index[element], strict=True)]
        return tuple((self.lattice(element).nodes + first).T[::-1])

    def _boundary_facets(self) -> tuple[Integers, Integers]:
        keys, count = [], len(self.cell.entities)
        for facet in self.cell.facets:
            if self._wraps[self._places[facet] != _ALONG].any():
                continue
            side = tuple((0, -1, slice(None))[place] for place in self._places[facet])
            keys.append(np.ravel(self._element_at[side]).astype(np.int64) * count + facet)
        return np.divmod(np.sort(join(keys, np.int64)), count)

    def _find(self, entities: Integers) -> tuple[Integers, Integers]:
        """The index of each entity's first element, and the entity's place in that element."""
        elements = self.first_elements(entities)
        local = (self.entities[elements] == entities[:, None]).argmax(axis=1)
        return self.index[elements], self._places[local]

    def _windows(self, index: Integers, layers: int) -> tuple[Integers, Integers]:
        """The first index of N^layers of the elements at `index`, and its widths."""
        first = np.maximum(index - layers, 0)
        widths = np.minimum(index + layers + 1, self.coarse) - first
        around = np.minimum(2 * layers + 1, self.coarse)
        return np.where(self._wraps, index - layers, first), np.where(self._wraps, around, widths)

    def _products(self, factors: Sequence[Integers]) -> Integers:
        """For all elements, the product over the axes of `factors[axis][index]`."""
        return reduce(np.multiply.outer, factors[::-1]).ravel()[self._order]

    @cached_property
    def _opened(self) -> "BoxMesh":
        return BoxMesh(self.edges, self.coarse, self.axes)

    @cached_property
    def _new_planes(self) -> list[Integers]:
        """By axis and index, how many of its two planes an element is the first to meet.

        The order never steps back along all axes at once. So the low plane has been met before,
        except at the box's side, and so has the high one where it closes a ring.
        """
        steps = zip(map(np.arange, self.coarse), self.periodic, strict=True)
        return [1 + (index == 0) - wraps * (index == index[-1]) for index, wraps in steps]

    @cached_property
    def _places(self) -> Integers:
        """Where each entity of the cell lies, [entity, axis]."""
        corners = [self.cell.corners[list(entity)] for entity in self.cell.entities]
        return np.array([np.where(np.ptp(c, axis=0), _ALONG, c[0]) for c in corners])

    @cached_property
    def _stars(self) -> Table:
        """The ascending elements around each vertex, after a -1 for each that is outside."""

        def compute(vertices: Integers) -> Integers:
            index = (
                _unravel(vertices, np.add(self.coarse, ~self._wraps))[:, None] - self.cell.corners
            )
            index = np.where(self._wraps, index % self.coarse, index)
            inside = index.clip(0, self._last)
            elements = self._element_at[tuple(inside.T)].T
            return np.sort(np.where((index == inside).all(axis=2), elements, -1), axis=1)

        return Table(len(self.vertices), compute)

    @cached_property
    def widths(self) -> list[list[Floats]]:
        """The fine cells' widths by axis and slab, without the round-off that tells them apart."""
        slabs = []
        for edges, cuts, slack in zip(self.edges, self.cuts, self.resolution, strict=True):
            widths = np.diff(edges)
            order = np.argsort(widths)
            is_new = np.append(True, np.diff(widths[order]) > 2 * slack)
            group = np.cumsum(is_new) - 1
            widths[order] = (np.bincount(group, widths[order]) / np.bincount(group))[group]
            slabs.append(np.split(widths, cuts[1:-1]))
        return slabs


def _ravel(index: NDArray[Any], counts: Sequence[int]) -> Integers:
    """The place of `index` [..., axis] in a grid, with x running fastest."""
    return index @ np.cumprod([1, *counts[:-1]])


def _unravel(places: Integers, counts: Sequence[int] | Integers) -> Integers:
    """The inverse of `_ravel`."""
    return np.column_stack(np.unravel_index(places, tuple(counts), order="F"))


def _pick(by_axis: Sequence[NDArray[Any]], index: Integers) -> NDArray[Any]:
    """`by_axis[axis][index[row, axis]]` as [row, axis]."""
    return np.column_stack([along[at] for along, at in zip(by_axis, index.T, strict=True)])

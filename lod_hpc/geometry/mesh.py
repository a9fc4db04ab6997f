"""The coarse mesh T_H: its elements and their topology."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.errors import InputError
from lod_hpc.geometry.cells import Cell
from lod_hpc.geometry.lattice import Lattice
from lod_hpc.geometry.ordering import reading_order
from lod_hpc.geometry.shape import Shape
from lod_hpc.geometry.table import Rows
from lod_hpc.support.arrays import Flags, Floats, Integers, label_rows
from lod_hpc.support.choices import AXES


class CoarseMesh(ABC):
    """Elements, and the vertices, edges and faces (all called entities) that they share.

    Entities are numbered as the elements first meet them, so a run of elements owns a run.
    Boundary facet f is entity `facet_entity[f]` of element `facet_element[f]`, which ascends.
    `sides` divides these facets among names, and `aliases` holds further names for sets of them.

    Along an axis of a box that is `periodic`, the two sides are one, and no boundary.

    The topology here is found from the whole list of `cells`. A box knows its own by formulas.
    """

    periodic: tuple[bool, ...] = ()

    def __init__(
        self, vertices: Rows, cells: Rows, lattices: Sequence[Lattice], lattice_index: Rows
    ) -> None:
        self.cell: Cell = lattices[0].cell
        self.dimension, self.size = self.cell.dimension, len(cells)
        self.vertices, self.cells = vertices, cells
        self.lattices, self.lattice_index = lattices, lattice_index
        self.fewest_cells = min(min(lattice.counts) for lattice in lattices)  # on a coarse edge
        self.facet_element, self.facet_entity = self._boundary_facets()
        self.sides: dict[str, Integers] = {}
        self.aliases: dict[str, Integers] = {}
        self.regions: Integers | None = None
        self.region_names: dict[str, int] = {}
        self.axis_names = tuple(AXES[: self.dimension])  # as the user's file has them
        self.is_downward = False  # whether that file's z is a depth, which pictures show
        self.variables = {name: axis for axis, name in enumerate(AXES[: self.dimension])}
        self._rim_offsets: dict[int, Integers] = {}

    @abstractmethod
    def shape(self, element: int) -> Shape:
        """The element's geometry, relative to its `origin`."""

    @abstractmethod
    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        """The element of each point, -1 outside, and the point's reference coordinates."""

    def own_coordinates(self, points: Floats) -> Floats:
        """The user's points [point, axis], checked."""
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise InputError(
                f"a point has {points.shape[-1]} coordinates, but the domain has {self.dimension} "
                "dimensions. Give one coordinate for each."
            )
        return points

    @property
    def opened(self) -> "CoarseMesh":
        """The same elements with periodic sides cut apart, so that each node has one place."""
        return self

    def arranged(self, members: Integers) -> tuple[Integers, Floats]:
        """A patch's elements in an order that a shift keeps, and their `positions`."""
        members = members[np.argsort(self.reading_place[members])]
        return members, self.positions[members]

    def lattice(self, element: int) -> Lattice:
        """The element's fine nodes and cells."""
        return self.lattices[self.lattice_index[element]]

    def origin(self, element: int) -> Floats:
        """The element's first corner."""
        return self.vertices[self.cells[element, 0]]

    def nodes(self, element: int) -> Floats:
        """The coordinates of the element's fine nodes."""
        return self.origin(element) + self.shape(element).nodes

    def cell_centres(self, element: int) -> Floats:
        """The coordinates of the centres of its fine cells."""
        return self.origin(element) + self.shape(element).centres

    def rim_offsets(self, element: int) -> Integers:
        """The place of each rim node among the nodes of its entity."""
        if (kind := self.kinds[element]) not in self._rim_offsets:
            ranks = self.opened.cells[element].argsort().argsort()
            self._rim_offsets[kind] = self.lattice(element).rim_offsets(ranks)
        return self._rim_offsets[kind]

    def rim_entities(self, element: int) -> Integers:
        """The entity in which each rim node lies."""
        return self.entities[element][self.lattice(element).entity_of_rim]

    def first_elements(self, entities: Integers) -> Integers:
        """The first of the elements around each of `entities`."""
        return np.searchsorted(self.first_entities, entities, side="right") - 1

    def node_counts(self) -> tuple[Integers, Integers]:
        """For all elements, the rim nodes that no earlier one has, and the inner nodes."""
        sizes = self.entity_sizes[:]
        inner = sizes[self.first_entities[1:] - 1]
        return np.add.reduceat(sizes, self.first_entities[:-1]) - inner, inner

    @cached_property
    def bounds(self) -> Floats:
        """The lowest and the highest corner of the bounding box."""
        return np.array([np.min(self.vertices, axis=0), np.max(self.vertices, axis=0)])

    @cached_property
    def resolution(self) -> Floats:
        """The round-off of a coordinate along each axis. It matters far from the origin."""
        return 4 * np.spacing(np.abs(self.bounds).max(axis=0))

    def slack(self, element: int) -> float:
        """The `resolution` in widths of the element's fine cells."""
        return float(self.resolution.max() / self.shape(element).spacing)

    @cached_property
    def entities(self) -> Rows:
        """[element, its entity], of which the last is its interior."""
        labels = np.empty((self.size, len(self.cell.entities)), np.int64)
        sizes, used = np.array([len(entity) for entity in self.cell.entities]), 0
        for size in np.unique(sizes):
            (alike,) = np.nonzero(sizes == size)
            corners = np.array([self.cell.entities[entity] for entity in alike])
            found = label_rows(np.sort(self.cells[:, corners], axis=2).reshape(-1, size))
            labels[:, alike] = used + found.reshape(self.size, -1)
            used += found.max() + 1
        first = np.unique(labels, return_index=True)[1]
        return np.argsort(np.argsort(first))[labels]

    @cached_property
    def first_entities(self) -> Integers:
        """Element K is the first to meet the entities from `first_entities[K]` up to `[K + 1]`."""
        return np.append(0, self.entities[:, -1] + 1)

    @cached_property
    def valence(self) -> Rows:
        """The number of elements around each entity."""
        return np.bincount(np.ravel(self.entities))

    @cached_property
    def entity_sizes(self) -> Rows:
        """The number of fine nodes inside each entity."""
        sizes = np.empty(len(self.valence), np.int64)
        by_lattice = np.array([lattice.entity_sizes for lattice in self.lattices])
        sizes[self.entities] = by_lattice[self.lattice_index]
        return sizes

    @cached_property
    def kinds(self) -> Rows:
        """Elements of one kind number their rims alike."""
        ranks = np.argsort(self.cells, axis=1).argsort(axis=1)
        return label_rows(np.column_stack([ranks, self.lattice_index]))

    @cached_property
    def centres(self) -> Rows:
        """The mean of each element's corners."""
        return self.vertices[self.cells].mean(axis=1)

    @property
    def positions(self) -> Rows:
        """Where the elements lie for the purpose of dissection."""
        return self.centres

    @cached_property
    def reading_place(self) -> Integers:
        """An order of the elements that shifted patches have in common."""
        return reading_order(self.centres[:])

    @cached_property
    def facet_vertices(self) -> Integers:
        """The vertices of each boundary facet."""
        corners = np.array([self.cell.entities[entity] for entity in self.cell.facets])
        local = corners[self.facet_entity - self.cell.facets[0]]
        return self.cells[self.facet_element[:, None], local]

    @cached_property
    def stars(self) -> csr_array:
        """The elements around all vertices, [vertex, element]."""
        corners = np.ravel(self.cells)
        rows = np.arange(0, len(corners) + 1, self.cells.shape[1])
        return csr_array((np.ones(len(corners), bool), corners, rows)).T.tocsr()

    def star(self, vertex: int) -> Integers:
        """The elements around one vertex."""
        return self.stars.indices[self.stars.indptr[vertex] : self.stars.indptr[vertex + 1]]

    def neighbourhoods(self, elements: Integers, layers: int) -> csr_array:
        """N^layers of each of `elements`, as the rows of a sparse matrix."""
        rows = np.arange(len(elements) + 1)
        grown = csr_array(
            (np.ones(len(elements), bool), elements, rows), (len(elements), self.size)
        )
        for _ in range(layers):
            before, grown = grown.nnz, grown @ self._neighbours
            if grown.nnz == before:
                break
        return grown

    def grown(self, chosen: Flags, layers: int) -> Flags:
        """The `chosen` elements, and those within `layers` of them."""
        grown, front = chosen.copy(), np.flatnonzero(chosen)
        for _ in range(layers):
            near = np.unique(self.neighbourhoods(front, 1).indices)
            if not len(front := near[~grown[near]]):
                break
            grown[front] = True
        return grown

    def patch_sizes(self, layers: int, span: slice = slice(None)) -> Integers:
        """About how many elements there are in N^layers of each element in `span`."""
        if layers >= self.size:
            return np.full(self.size, self.size)[span]
        # They serve estimates only, so on a large mesh one element stands for those next to it.
        step = self.size // 500 + 1
        sizes = np.diff(self.neighbourhoods(np.arange(0, self.size, step), layers).indptr)
        return sizes.repeat(step)[: self.size][span]

    def parts(self) -> Integers:
        """The connected part of the domain that each element is in."""
        return np.zeros(self.size, np.int64)

    def geometric_sides(self) -> dict[str, Integers]:
        """`xmin` to `zmax`: the facets on each side of the bounding box that has any."""
        points, sides = self.vertices[self.facet_vertices], {}
        for name, axis in self.variables.items():
            allowed = 1e-9 * np.ptp(self.bounds[:, axis]) + self.resolution[axis]
            for end, bound in zip(("min", "max"), self.bounds[:, axis], strict=True):
                distance = np.abs(points[:, :, axis] - bound).max(axis=1)
                if (near := distance <= allowed).any():
                    sides[name + end] = np.flatnonzero(near)
        return sides

    @cached_property
    def _neighbours(self) -> csr_array:
        return (self.stars.T @ self.stars).tocsr()

    def _boundary_facets(self) -> tuple[Integers, Integers]:
        elements, place = np.nonzero(self.valence[self.entities[:, self.cell.facets]] == 1)
        return elements, np.array(self.cell.facets)[place]

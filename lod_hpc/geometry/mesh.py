"""The coarse mesh T_H: its topology, which every rank holds whole."""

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
from lod_hpc.support.arrays import AXES, Flags, Floats, Integers, label_rows


class CoarseMesh(ABC):
    """Elements, and the vertices, edges and faces (all called entities) that they share.

    Boundary facet f is entity `facet_entity[f]` of element `facet_element[f]`. `sides` divides
    these facets among names, and `aliases` holds further names for sets of them.
    """

    def __init__(
        self,
        vertices: Floats,
        cells: Integers,
        lattices: Sequence[Lattice],
        lattice_index: Integers,
    ) -> None:
        self.cell: Cell = lattices[0].cell
        self.dimension, self.size = self.cell.dimension, len(cells)
        self.vertices, self.cells = vertices, cells
        self.lattices, self.lattice_index = lattices, lattice_index
        self.fewest_cells = min(min(lattice.counts) for lattice in lattices)  # on a coarse edge
        self.bounds = np.array([vertices.min(axis=0), vertices.max(axis=0)])
        self.entities = self._number_entities()
        self.valence = np.bincount(self.entities.ravel())
        self.entity_sizes = np.empty(len(self.valence), np.int64)
        sizes = np.array([lattice.entity_sizes for lattice in lattices])
        self.entity_sizes[self.entities] = sizes[lattice_index]

        self.facet_element, place = np.nonzero(
            self.valence[self.entities[:, self.cell.facets]] == 1
        )
        self.facet_entity = np.array(self.cell.facets)[place]
        self.sides: dict[str, Integers] = {}
        self.aliases: dict[str, Integers] = {}
        self.regions: Integers | None = None
        self.region_names: dict[str, int] = {}
        self.axis_names = tuple(AXES[: self.dimension])  # as the user's file has them
        self.variables = {name: axis for axis, name in enumerate(AXES[: self.dimension])}

        # Elements of one kind number their rims alike.
        ranks = cells.argsort(axis=1).argsort(axis=1)
        self.kinds = label_rows(np.column_stack([ranks, lattice_index]))
        examples = np.unique(self.kinds, return_index=True)[1]
        self._rim_offsets = [self.lattice(e).rim_offsets(ranks[e]) for e in examples]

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

    def lattice(self, element: int) -> Lattice:
        """The element's fine nodes and cells."""
        return self.lattices[self.lattice_index[element]]

    def origin(self, element: int) -> Floats:
        """The element's first corner."""
        return self.vertices[self.cells[element, 0]]

    def nodes(self, element: int) -> Floats:
        """The coordinates of the element's fine nodes."""
        return self.origin(element) + self.shape(element).nodes

    def rim_offsets(self, element: int) -> Integers:
        """The place of each rim node among the nodes of its entity."""
        return self._rim_offsets[self.kinds[element]]

    def rim_entities(self, element: int) -> Integers:
        """The entity in which each rim node lies."""
        return self.entities[element][self.lattice(element).entity_of_rim]

    @cached_property
    def centres(self) -> Floats:
        """The mean of each element's corners."""
        return self.vertices[self.cells].mean(axis=1)

    @property
    def positions(self) -> Floats:
        """Where the elements lie for the purpose of dissection."""
        return self.centres

    @cached_property
    def reading_place(self) -> Integers:
        """An order of the elements that shifted patches have in common."""
        return reading_order(self.centres)

    @cached_property
    def facet_vertices(self) -> Integers:
        """The vertices of each boundary facet."""
        corners = np.array([self.cell.entities[entity] for entity in self.cell.facets])
        local = corners[self.facet_entity - self.cell.facets[0]]
        return self.cells[self.facet_element[:, None], local]

    @cached_property
    def stars(self) -> csr_array:
        """The elements around each vertex, [vertex, element]."""
        rows = np.arange(0, self.cells.size + 1, self.cells.shape[1])
        return csr_array((np.ones(self.cells.size, bool), self.cells.ravel(), rows)).T.tocsr()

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
        for _ in range(layers):
            before, chosen = chosen, self.stars.T @ (self.stars @ chosen)
            if (chosen == before).all():
                break
        return chosen

    def patch_sizes(self, layers: int) -> Integers:
        """About how many elements there are in N^layers of each element."""
        if layers >= self.size:
            return np.full(self.size, self.size)
        # They serve estimates only, so on a large mesh one element stands for those next to it.
        step = self.size // 500 + 1
        sizes = np.diff(self.neighbourhoods(np.arange(0, self.size, step), layers).indptr)
        return sizes.repeat(step)[: self.size]

    def parts(self) -> Integers:
        """The connected part of the domain that each element is in."""
        return np.zeros(self.size, np.int64)

    def geometric_sides(self) -> dict[str, Integers]:
        """`xmin` to `zmax`: the facets on each side of the bounding box that has any."""
        points, sides = self.vertices[self.facet_vertices], {}
        for name, axis in self.variables.items():
            for end, bound in zip(("min", "max"), self.bounds[:, axis], strict=True):
                distance = np.abs(points[:, :, axis] - bound).max(axis=1)
                if (near := distance <= 1e-9 * np.ptp(self.bounds[:, axis])).any():
                    sides[name + end] = np.flatnonzero(near)
        return sides

    @cached_property
    def _neighbours(self) -> csr_array:
        return (self.stars.T @ self.stars).tocsr()

    def _number_entities(self) -> Integers:
        """[element, its entity], numbered as first met, so a run of elements owns a run."""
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

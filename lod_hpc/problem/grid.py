"""The coarse mesh with its fine nodes, divided among the ranks."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.errors import InputError
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.numbering import Numbering
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.support.arrays import Floats, Integers, describe_point, join, offsets_of

# A fine function, as the map from an owned element to its nodal values.
ValuesOn = Callable[[int], Floats]


class Grid:
    """This rank has the elements `owned`. A local vector has their fine nodes end to end."""

    def __init__(self, mesh: CoarseMesh, partition: Partition) -> None:
        self.mesh, self.partition = mesh, partition
        self.ranks, self.owned = partition.ranks, partition.owned

    @property
    def opened(self) -> "Grid":
        """The grid with periodic sides cut apart, as Firedrake's fine mesh and pictures have it."""
        return self._opened if any(self.mesh.periodic) else self

    @cached_property
    def _opened(self) -> "Grid":
        return Grid(self.mesh.opened, self.partition)

    @cached_property
    def near(self) -> Integers:
        """The owned elements and their neighbours."""
        return np.unique(self.mesh.neighbourhoods(np.array(self.owned, np.int64), 1).indices)

    @cached_property
    def numbering(self) -> Numbering:
        """Numbers for all fine nodes."""
        return Numbering(self.mesh)

    @cached_property
    def nodes(self) -> Scatter:
        """Between local vectors and those with each node once, by `numbering`. Collective."""
        numbers = [self.numbering.of(element) for element in self.owned]
        return Scatter(self.node_partition, join(numbers, np.int64))

    @property
    def node_partition(self) -> Partition:
        """The rank of each fine node."""
        return Partition(self.ranks, self.numbering.cuts(self.partition.cuts))

    @cached_property
    def offsets(self) -> Integers:
        """Where each owned element begins in a local vector, and where the last ends."""
        return offsets_of([self.mesh.lattice(element).size for element in self.owned])

    def split(self, local: Floats) -> dict[int, Floats]:
        """Views of a local vector by element."""
        return dict(zip(self.owned, np.split(local, self.offsets[1:]), strict=False))

    def own_facets(self, facets: Integers) -> Integers:
        """Those of the boundary's `facets` that belong to owned elements."""
        return facets[self.partition.owner(self.mesh.facet_element[facets]) == self.ranks.rank]

    def sharing(self, element: int) -> Floats:
        """How many elements have each of this element's nodes."""
        counts = np.ones(self.mesh.lattice(element).size)
        rim = self.mesh.valence[self.mesh.rim_entities(element)]
        counts[: len(rim)] = rim
        return counts

    def locate(self, points: ArrayLike) -> tuple[Integers, Floats]:
        """The element of each of the user's points [point, axis], and its reference coordinates."""
        points = self.mesh.own_coordinates(np.asarray(points, float))
        elements, reference = self.mesh.locate(points)
        if (elements < 0).any():
            outside = describe_point(points[elements.argmin()])
            raise InputError(f"the point {outside} is outside the domain. Give points inside it.")
        return elements, reference

    def fine_cells(
        self, elements: Integers, reference: Floats
    ) -> Iterator[tuple[int, Integers, Integers, Floats]]:
        """Located points by owned element: their places, their fine cells, and the hats there."""
        order = np.argsort(elements, kind="stable")
        ends = np.searchsorted(elements[order], range(self.owned.start, self.owned.stop + 1))
        for index in np.flatnonzero(np.diff(ends)):
            element, at = self.owned[index], order[ends[index] : ends[index + 1]]
            yield element, at, *self.mesh.shape(element).locate(reference[at])

    def evaluate(self, function: ValuesOn, points: Floats) -> Floats:
        """The values at points that differ from rank to rank. Collective."""
        with self.ranks.together():
            elements, reference = self.locate(points)
        parts = self.partition.split(elements)
        asked = self.ranks.exchange({r: (elements[at], reference[at]) for r, at in parts.items()})
        with self.ranks.together():
            answers = {r: self.evaluate_own(function, *question) for r, question in asked.items()}
        values = np.empty(len(points))
        for rank, answer in self.ranks.exchange(answers).items():
            values[parts[rank]] = answer
        return values

    def evaluate_own(self, function: ValuesOn, elements: Integers, reference: Floats) -> Floats:
        """The values at reference points of the owned ones among `elements`, else zero."""
        values = np.zeros(len(elements))
        for element, at, cells, hats in self.fine_cells(elements, reference):
            corners = self.mesh.lattice(element).cells[cells]
            nodal = function(element)[corners]
            # A masked corner matters only to the points that it has a share in.
            is_idle = np.isnan(nodal) & (hats < 1e-8 + self.mesh.slack(element))
            values[at] = np.where(is_idle, 0, nodal * hats).sum(axis=1)
        return values

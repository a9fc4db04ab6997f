"""What a space is built on: the coarse mesh, its boundary, its owners and the coefficient."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import Field
from lod_hpc.forms.quadrature import LocalSpace
from lod_hpc.forms.stiffness import stiffness_matrix
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.numbering import Numbering
from lod_hpc.geometry.shape import Shape
from lod_hpc.parallel.partition import Partition
from lod_hpc.problem.data import as_field
from lod_hpc.support.arrays import Floats, Integers, describe_point


class Domain:
    """`coefficients` holds A for each of this rank's elements, `owned`."""

    def __init__(
        self,
        mesh: CoarseMesh,
        boundary: Boundary,
        degree: int,
        partition: Partition,
        coefficients: Sequence[Floats],
        fine_mesh: Any = None,
    ) -> None:
        self.mesh, self.boundary, self.degree = mesh, boundary, degree
        self.partition, self.ranks, self.owned = partition, partition.ranks, partition.owned
        self.coefficients = dict(zip(self.owned, coefficients, strict=True))
        self.fine_mesh = fine_mesh
        self.polynomial_count = len(mesh.cell.exponents(degree))
        self._spaces: dict[Shape, LocalSpace] = {}

    def space(self, element: int) -> LocalSpace:
        """The quadrature and V_H on any element."""
        shape = self.mesh.shape(element)
        if shape not in self._spaces:
            self._spaces[shape] = LocalSpace(shape, self.degree)
        return self._spaces[shape]

    def field(self, data: Any, name: str) -> Field:
        """The user's `data` as a function on this domain."""
        return as_field(data, name, self.mesh, self.ranks)

    def nodes(self, element: int) -> Floats:
        """The coordinates of the element's fine nodes."""
        return self.mesh.origin(element) + self.mesh.shape(element).nodes

    def stiffness(self, element: int) -> coo_array:
        """A_K of an owned element."""
        return stiffness_matrix(self.mesh.shape(element), self.coefficients[element])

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

    @cached_property
    def near(self) -> Integers:
        """The owned elements and their neighbours."""
        return np.unique(self.mesh.neighbourhoods(np.array(self.owned, np.int64), 1).indices)

    @cached_property
    def fine_numbering(self) -> Numbering:
        """Numbers for all fine nodes."""
        return Numbering(self.mesh)

    @cached_property
    def root_volumes(self) -> Floats:
        """√|K| of the owned elements, which is the first moment of the function 1."""
        return np.sqrt([self.space(element).volume for element in self.owned])

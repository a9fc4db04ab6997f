"""What a space is built on: the grid, its boundary, V_H and the coefficient."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import sparray

from lod_hpc.fields.tensors import eigenvalue_range
from lod_hpc.forms.cellwise import box_stiffness
from lod_hpc.forms.quadrature import LocalSpace
from lod_hpc.forms.stiffness import stiffness_forces, stiffness_matrix
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.shape import Shape
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Flags, Floats


class Polynomials:
    """V_H, which has `count` functions of this `degree` on each element."""

    def __init__(self, grid: Grid, degree: int) -> None:
        self.grid, self.degree = grid, degree
        self.count = len(grid.mesh.cell.exponents(degree))
        self._spaces: dict[Shape, LocalSpace] = {}

    def on(self, element: int) -> LocalSpace:
        """The quadrature and V_H on any element."""
        shape = self.grid.mesh.shape(element)
        if shape not in self._spaces:
            self._spaces[shape] = LocalSpace(shape, self.degree)
        return self._spaces[shape]

    @cached_property
    def root_volumes(self) -> Floats:
        """√|K| of the owned elements, which is the first moment of the function 1."""
        return np.sqrt([self.on(element).volume for element in self.grid.owned])


@dataclass(frozen=True, eq=False)
class Domain:
    """`coefficients` holds A in the fine cells of each of this rank's elements."""

    polynomials: Polynomials
    boundary: Boundary
    coefficients: Mapping[int, Floats] = field(repr=False)

    @property
    def grid(self) -> Grid:
        return self.polynomials.grid

    @property
    def mesh(self) -> CoarseMesh:
        return self.grid.mesh

    @property
    def partition(self) -> Partition:
        return self.grid.partition

    @property
    def ranks(self) -> Ranks:
        return self.grid.ranks

    @property
    def owned(self) -> range:
        return self.grid.owned

    def space(self, element: int) -> LocalSpace:
        """The quadrature and V_H on any element."""
        return self.polynomials.on(element)

    def stiffness(self, element: int) -> sparray:
        """A_K of an owned element."""
        assemble = box_stiffness if isinstance(self.mesh, BoxMesh) else stiffness_matrix
        return assemble(self.mesh.shape(element), self.coefficients[element])

    def forces(self, element: int, values: Floats) -> Floats:
        """A_K times nodal `values`, without the round-off of A_K itself."""
        return stiffness_forces(self.mesh.shape(element), self.coefficients[element], values)

    def energy(self, element: int, values: Floats) -> float:
        """a_K(u, u) for these nodal values."""
        return float((values - values.mean()) @ self.forces(element, values))

    def fixed(self, element: int) -> Flags:
        """Which of the element's nodes lie on a Dirichlet side."""
        fixed = np.zeros(self.mesh.lattice(element).size, bool)
        rim = self.boundary.fixed[self.mesh.rim_entities(element)]
        fixed[: len(rim)] = rim
        return fixed

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """A's smallest and largest eigenvalue anywhere. Collective."""
        found = np.reshape([eigenvalue_range(a) for a in self.coefficients.values()], (-1, 2))
        low, high = self.ranks.max((found * [-1, 1]).max(axis=0, initial=-np.inf))
        return -float(low), float(high)

    @cached_property
    def round_off(self) -> float:
        """A bound on the relative energy error from round-off in the matrices. Collective."""
        shapes = {self.mesh.shape(element) for element in self.owned}
        finest = self.ranks.max(max((1 / shape.spacing for shape in shapes), default=0))
        cells = finest * np.ptp(self.mesh.bounds, axis=0).max()
        return float(np.finfo(float).eps * self.extremes[1] / self.extremes[0] * cells**2)

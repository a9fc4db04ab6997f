"""The fine Q1 forms, on a kept mesh whose coordinates and coefficient are overwritten.

A new mesh costs as much as dozens of assemblies, so there is one for each lattice.
"""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from scipy.sparse import coo_array, csr_array

from lod_hpc.forms.meshes import firedrake_mesh
from lod_hpc.geometry.cells import Cell
from lod_hpc.geometry.lattice import Lattice
from lod_hpc.geometry.shape import Shape
from lod_hpc.support.arrays import Floats, Integers, positions_in


def numbered_mesh(cell: Cell, cells: Integers, dimension: int) -> Any:
    """A mesh on this rank alone whose coordinates are its nodes' numbers, to tell their order."""
    numbers = np.arange(cells.max() + 1.0)
    return firedrake_mesh(cell, cells, np.repeat(numbers[:, None], dimension, axis=1))


class Forms:
    """Assembly on a `numbered_mesh` of `cells`, or a submesh of it, in our own numbering."""

    def __init__(self, mesh: Any, cells: Integers) -> None:
        self.mesh, self._space = mesh, fd.FunctionSpace(mesh, "CG", 1)
        numbers = mesh.coordinates.dat.data_ro
        self.nodes = np.rint(numbers.reshape(len(numbers), -1)[:, 0]).astype(np.int64)
        corners = self.nodes[self._space.cell_node_map().values]
        self.cells = positions_in(np.sort(cells, axis=1), np.sort(corners, axis=1))
        self._coordinates: Floats | None = None
        self._stiffness: dict[tuple[tuple[int, ...], bool], tuple[Any, ...]] = {}
        self._weights: dict[int, tuple[Any, Any]] = {}
        self.rows = self.columns = np.empty(0, np.int64)

    def move(self, coordinates: Floats) -> None:
        """Put the nodes at `coordinates` [node, axis]."""
        if coordinates is not self._coordinates:
            data = self.mesh.coordinates.dat.data_wo
            data[:] = coordinates[self.nodes].reshape(data.shape)
            self._coordinates = coordinates

    def stiffness(self, coefficient: Floats, affine: bool) -> Floats:
        """The entries of (A∇u, ∇v) at `rows` and `columns`, for A as [cell, *value axes]."""
        key = (coefficient.shape[1:], affine)
        if key not in self._stiffness:
            self._stiffness[key] = self._prepare_stiffness(*key)
        values, order, assembler, matrix = self._stiffness[key]
        data = values.dat.data_wo
        data[:] = coefficient[order].reshape(data.shape)
        starts, columns, entries = assembler.assemble(tensor=matrix).petscmat.getValuesCSR()
        if not len(self.rows):
            self.rows, self.columns = np.repeat(self.nodes, np.diff(starts)), self.nodes[columns]
        return entries

    def quadrature(self, degree: int) -> tuple[csr_array, Integers]:
        """The nodal functions at the quadrature points [point, node], and each point's cell."""
        space = self._quadrature_space(degree)
        form = fd.TrialFunction(self._space) * fd.TestFunction(space) * fd.dx(degree=degree)
        matrix = fd.assemble(form, mat_type="aij").petscmat
        starts, columns, entries = matrix.getValuesCSR()
        matrix.destroy()
        entries /= np.repeat(np.add.reduceat(entries, starts[:-1]), np.diff(starts))
        cells = np.empty(space.dim(), np.int64)
        cells[space.cell_node_map().values] = self.cells[:, None]
        return csr_array((entries, self.nodes[columns].astype(np.int32), starts)), cells

    def weights(self, degree: int) -> Floats:
        """The weights of those points."""
        if degree not in self._weights:
            space = self._quadrature_space(degree)
            form = fd.TestFunction(space) * fd.dx(degree=degree)
            self._weights[degree] = get_assembler(form), fd.Cofunction(space.dual())
        assembler, weights = self._weights[degree]
        return assembler.assemble(tensor=weights).dat.data_ro.copy()

    def _quadrature_space(self, degree: int) -> Any:
        if self.mesh.ufl_cell().cellname == "hexahedron":
            # Firedrake has no quadrature element here, but this one's nodes are the Gauss points.
            return fd.FunctionSpace(self.mesh, "DQ", degree // 2, variant="spectral")
        element = fd.FiniteElement(
            "Quadrature", self.mesh.ufl_cell(), degree, quad_scheme="default"
        )
        return fd.FunctionSpace(self.mesh, element)

    def _prepare_stiffness(self, shape: tuple[int, ...], affine: bool) -> tuple[Any, ...]:
        if shape:
            space = fd.TensorFunctionSpace(self.mesh, "DG", 0, shape=shape)
        else:
            space = fd.FunctionSpace(self.mesh, "DG", 0)
        values = fd.Function(space)
        order = np.empty_like(self.cells)
        order[space.cell_node_map().values[:, 0]] = self.cells
        trial, test = fd.grad(fd.TrialFunction(self._space)), fd.grad(fd.TestFunction(self._space))
        flux = fd.elem_mult(values, trial) if len(shape) == 1 else values * trial
        exact = affine and not self.mesh.ufl_cell().is_simplex
        form = fd.inner(flux, test) * (fd.dx(degree=2) if exact else fd.dx)
        assembler = get_assembler(form, mat_type="aij")
        return values, order, assembler, assembler.allocate()


@cache
def forms_of(lattice: Lattice, dimension: int) -> Forms:
    """The forms on an element or, one dimension higher, on a facet."""
    return Forms(numbered_mesh(lattice.cell, lattice.cells, dimension), lattice.cells)


def stiffness_entries(shape: Shape, coefficient: Floats) -> Floats:
    """The entries of an element's A_K, at the `rows` and `columns` of its lattice's forms."""
    forms = forms_of(shape.lattice, shape.cell.dimension)
    forms.move(shape.nodes)
    return forms.stiffness(coefficient, shape.is_affine)


def stiffness_matrix(shape: Shape, coefficient: Floats) -> coo_array:
    """An element's A_K."""
    entries = stiffness_entries(shape, coefficient)
    forms = forms_of(shape.lattice, shape.cell.dimension)
    return coo_array((entries, (forms.rows, forms.columns)), (shape.lattice.size,) * 2)

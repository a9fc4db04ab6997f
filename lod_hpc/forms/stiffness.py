"""The fine Q1 forms, on a kept mesh whose coordinates and coefficient are overwritten.

A new mesh costs as much as dozens of assemblies, so there is one for each lattice. None of
this belongs on pyadjoint's tape, which may be running.
"""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from scipy.sparse import csr_array

from lod_hpc.forms.meshes import cellwise_space, firedrake_mesh
from lod_hpc.geometry.cells import Cell
from lod_hpc.geometry.lattice import Lattice
from lod_hpc.support.arrays import Floats, Integers, positions_in


def numbered_mesh(cell: Cell, cells: Integers, dimension: int) -> fd.MeshGeometry:
    """A mesh on this rank alone whose coordinates are its nodes' numbers, to tell their order."""
    numbers = np.arange(cells.max() + 1.0)
    return firedrake_mesh(cell, cells, np.repeat(numbers[:, None], dimension, axis=1))


class Forms:
    """Assembly on a `numbered_mesh` of `cells`, or a submesh of it, in our own numbering."""

    def __init__(self, mesh: fd.MeshGeometry, cells: Integers) -> None:
        self.mesh, self._space = mesh, fd.FunctionSpace(mesh, "CG", 1)
        numbers = mesh.coordinates.dat.data_ro
        self.nodes = np.rint(numbers.reshape(len(numbers), -1)[:, 0]).astype(np.int64)
        corners = self.nodes[self._space.cell_node_map().values]
        self.cells = positions_in(np.sort(cells, axis=1), np.sort(corners, axis=1))
        self._coordinates: Floats | None = None
        self._stiffness: dict[tuple[tuple[int, ...], bool], _Stiffness] = {}
        self._weights: dict[int, tuple[Any, Any]] = {}
        self.rows = self.columns = np.empty(0, np.int64)

    def move(self, coordinates: Floats) -> None:
        """Put the nodes at `coordinates` [node, axis]."""
        if coordinates is not self._coordinates:
            data = self.mesh.coordinates.dat.data_wo
            data[:] = coordinates[self.nodes].reshape(data.shape)
            self._coordinates = coordinates

    @stop_annotating()
    def stiffness(self, coefficient: Floats, affine: bool) -> Floats:
        """The entries of (A∇u, ∇v) at `rows` and `columns`, for A as [cell, *value axes]."""
        starts, columns, entries = self._form(coefficient, affine).matrix().getValuesCSR()
        if not len(self.rows):
            self.rows, self.columns = np.repeat(self.nodes, np.diff(starts)), self.nodes[columns]
        return entries

    @stop_annotating()
    def forces(self, coefficient: Floats, affine: bool, values: Floats) -> Floats:
        """(A∇u, ∇v) for each nodal function v, where u has the nodal `values`."""
        forces = np.empty(len(values))
        forces[self.nodes] = self._form(coefficient, affine).action(values[self.nodes])
        return forces

    @stop_annotating()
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

    @stop_annotating()
    def weights(self, degree: int) -> Floats:
        """The weights of those points."""
        if degree not in self._weights:
            space = self._quadrature_space(degree)
            form = fd.TestFunction(space) * fd.dx(degree=degree)
            self._weights[degree] = get_assembler(form), fd.Cofunction(space.dual())
        assembler, weights = self._weights[degree]
        return assembler.assemble(tensor=weights).dat.data_ro.copy()

    def _quadrature_space(self, degree: int) -> WithGeometry:
        if self.mesh.ufl_cell().cellname == "hexahedron":
            # Firedrake has no quadrature element here, but this one's nodes are the Gauss points.
            return fd.FunctionSpace(self.mesh, "DQ", degree // 2, variant="spectral")
        element = fd.FiniteElement(
            "Quadrature", self.mesh.ufl_cell(), degree, quad_scheme="default"
        )
        return fd.FunctionSpace(self.mesh, element)

    def _form(self, coefficient: Floats, affine: bool) -> "_Stiffness":
        key = (coefficient.shape[1:], affine)
        if key not in self._stiffness:
            self._stiffness[key] = _Stiffness(self._space, self.cells, *key)
        self._stiffness[key].assign(coefficient)
        return self._stiffness[key]


class _Stiffness:
    """(A∇u, ∇v) for one kind of coefficient, with its assemblers kept."""

    def __init__(
        self, space: WithGeometry, cells: Integers, shape: tuple[int, ...], affine: bool
    ) -> None:
        self._values = fd.Function(cellwise_space(space.mesh(), shape))
        self._order = np.empty_like(cells)
        self._order[self._values.function_space().cell_node_map().values[:, 0]] = cells
        trial, test = fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))
        flux = fd.elem_mult(self._values, trial) if len(shape) == 1 else self._values * trial
        exact = affine and not space.mesh().ufl_cell().is_simplex
        form = fd.inner(flux, test) * (fd.dx(degree=2) if exact else fd.dx)
        self._assembler = get_assembler(form, mat_type="aij")
        self._matrix = self._assembler.allocate()
        self._function, self._forces = fd.Function(space), fd.Cofunction(space.dual())
        self._acting = get_assembler(fd.action(form, self._function))

    def assign(self, coefficient: Floats) -> None:
        data = self._values.dat.data_wo
        data[:] = coefficient[self._order].reshape(data.shape)

    def matrix(self) -> PETSc.Mat:
        return self._assembler.assemble(tensor=self._matrix).petscmat

    def action(self, values: Floats) -> Floats:
        self._function.dat.data_wo[:] = values
        return self._acting.assemble(tensor=self._forces).dat.data_ro


@cache
def forms_of(lattice: Lattice, dimension: int) -> Forms:
    """The forms on an element or, one dimension higher, on a facet."""
    return Forms(numbered_mesh(lattice.cell, lattice.cells, dimension), lattice.cells)

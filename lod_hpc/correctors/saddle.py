"""The patch problem as the paper states it: [A Bᵀ; B 0] on the patch's fine submesh.

It is slow and plain, shares no algebra with the condensed form, and so serves as its judge.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from scipy.sparse import block_array, block_diag, coo_array, csr_array, diags_array

from lod_hpc.algebra.petsc import LinearSolver, Options, sequential_matrix
from lod_hpc.correctors.bubbles import with_moments
from lod_hpc.correctors.element import Element
from lod_hpc.correctors.patch import PatchProblem
from lod_hpc.forms.cellwise import pattern_of
from lod_hpc.forms.stiffness import Forms, numbered_mesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.numbering import Numbering
from lod_hpc.geometry.patches import Layout
from lod_hpc.support.arrays import Floats, offsets_of, ranges


class LocalMesh:
    """The fine mesh of the elements that this rank knows, from which patches are cut."""

    def __init__(self, mesh: CoarseMesh, elements: list[int]) -> None:
        numbering = Numbering(mesh.opened)
        numbers = [numbering.of(element) for element in elements]
        known = np.unique(np.concatenate(numbers))
        self.nodes = {e: np.searchsorted(known, n) for e, n in zip(elements, numbers, strict=True)}
        parts = [self.nodes[element][mesh.lattice(element).cells] for element in elements]
        offsets = offsets_of([len(part) for part in parts])
        self._cell_ranges = {e: offsets[i : i + 2] for i, e in enumerate(elements)}
        self._cells, self._dimension = np.concatenate(parts), mesh.dimension
        self._mesh = numbered_mesh(mesh.cell, self._cells, mesh.dimension)
        self._whole, self._labels = Forms(self._mesh, self._cells), 0

    def submesh(self, members: list[int]) -> Forms:
        """Forms on the members, whose nodes and cells are numbered member after member.

        A node that several members have goes by its first number.
        """
        first, last = np.array([self._cell_ranges[member] for member in members]).T
        chosen = ranges(first, last - first)
        marker = fd.Function(fd.FunctionSpace(self._mesh, "DG", 0))
        order = marker.function_space().cell_node_map().values[:, 0]
        marker.dat.data_wo[order] = np.isin(self._whole.cells, chosen)
        self._labels += 1
        self._mesh.mark_entities(marker, self._labels, label_name=f"patch {self._labels}")
        submesh = fd.Submesh(
            self._mesh, self._dimension, self._labels, label_name=f"patch {self._labels}"
        )
        forms = Forms(submesh, self._cells[chosen])
        nodes = np.concatenate([self.nodes[member] for member in members])
        distinct, first = np.unique(nodes, return_index=True)
        forms.nodes = first[np.searchsorted(distinct, forms.nodes)]
        return forms


class SaddleSolver:
    """Solves by LU factorisation, or as the `patch_` options say, on the `covered` elements."""

    def __init__(self, mesh: CoarseMesh, covered: list[int], options: Options) -> None:
        self._mesh, self._covered, self._options = mesh, covered, options
        self._local: LocalMesh | None = None
        self._layout: Layout | None = None
        self._members: list[int] = []
        self._solver: LinearSolver | None = None

    def solve(self, problem: PatchProblem) -> Floats:
        layout, start, members = problem.layout, problem.start, problem.patch.members.tolist()
        if layout is not self._layout or (any(self._mesh.periodic) and members != self._members):
            self._local = self._local or LocalMesh(self._mesh, self._covered)
            self._forms = self._local.submesh(members)
        if (layout, members) != (self._layout, self._members):
            self._layout, self._members = layout, members
            self._set_up(layout, problem.members)
        assert self._solver is not None

        element, first = problem.members[problem.place], self._offsets[problem.place]
        functions = with_moments(element.space, element.extra, start.states)
        forces = element.operator.matrix() @ functions.T
        if start.loads is not None:
            forces -= start.loads
        if start.balance is not None:
            forces[: element.rim] -= start.balance.T
        unknowns = self._unknown[first : first + element.lattice.size]
        loads = np.zeros((len(self._scale), len(functions)))
        loads[unknowns[unknowns >= 0]] = forces[unknowns >= 0]
        solutions = self._scale * self._solver.solve(self._scale * loads)
        return solutions[: layout.size].T.copy()

    def _set_up(self, layout: Layout, members: Sequence[Element]) -> None:
        # The unknowns: the layout's skeleton nodes, then the inner nodes, then the multipliers.
        self._offsets = offsets_of([member.lattice.size for member in members])
        self._unknown, size = np.empty(self._offsets[-1], np.int64), layout.size
        for place, member in enumerate(members):
            inner = size + np.arange(member.lattice.size - member.rim)
            self._unknown[slice(*self._offsets[place : place + 2])] = [*layout.of(place), *inner]
            size += len(inner)

        self._forms.move(np.concatenate([self._mesh.nodes(member) for member in self._members]))
        entries = self._forms.stiffness(
            np.concatenate([member.coefficient for member in members]),
            all(member.space.shape.is_affine for member in members),
        )
        masses = block_diag(
            [pattern_of(one.lattice).matrix(one.operator.mass_entries()) for one in members], "coo"
        )
        masses.eliminate_zeros()
        entries = np.append(entries, masses.data)
        rows = self._unknown[np.append(self._forms.rows, masses.row)]
        columns = self._unknown[np.append(self._forms.columns, masses.col)]
        free = (rows >= 0) & (columns >= 0)
        stiffness = coo_array((entries[free], (rows[free], columns[free])), (size, size)).tocsr()
        (kept,) = np.nonzero(self._unknown >= 0)
        select = coo_array(
            (np.ones(len(kept)), (kept, self._unknown[kept])), (self._offsets[-1], size)
        )
        moments = block_diag([member.moments for member in members], "csr") @ select

        # Scaled to unit diagonals, so that pivoting does not depend on the units of A.
        nodal = stiffness.diagonal() ** -0.5
        self._scale = np.append(nodal, (moments.power(2) @ nodal**2) ** -0.5)[:, None]
        scaling = diags_array(self._scale[:, 0])
        system = scaling @ block_array([[stiffness, moments.T], [moments, None]]) @ scaling
        zeros = coo_array((np.zeros(len(self._scale)), np.diag_indices(len(self._scale))))
        if self._solver is not None:
            self._solver.destroy()
        self._solver = LinearSolver(
            sequential_matrix(_with_entries(system.tocoo(), zeros)),
            self._options,
            {"mat_mumps_icntl_14": 200},
            definite=False,
        )


def _with_entries(first: coo_array, second: coo_array) -> csr_array:
    """The sum with its zeros kept: PETSc wants every diagonal entry stored."""
    places = np.hstack([first.coords, second.coords])
    return coo_array((np.append(first.data, second.data), tuple(places)), first.shape).tocsr()

"""The classical LOD (Målqvist and Peterseim), whose basis is (1 − C^ℓ) λ for the coarse hats λ.

The correctors lie in the kernel of I_H = E_H Π_H, where Π_H projects onto degree 1 on each element
and E_H averages at the free vertices. That kernel depends only on the moments of degree 1, so the
condensed elements serve as they are, with their moments as further unknowns.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from lod_hpc.algebra.dissection import Scratch
from lod_hpc.correctors.element import Element
from lod_hpc.correctors.patch import PatchProblem, PatchSolver, Start
from lod_hpc.correctors.starts import Functions, Starts
from lod_hpc.forms.quadrature import LocalSpace
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.methods.method import Method
from lod_hpc.support.arrays import Floats, Integers


class Lod(Method):
    """It has one basis function for each free vertex, which belongs to its first element."""

    name, degree, is_dual = "lod", 1, False

    def first_columns(self, mesh: CoarseMesh, boundary: Boundary, counts: Integers) -> Integers:
        return np.searchsorted(_free_vertices(mesh, boundary), mesh.first_entities)

    def starts(
        self, functions: Functions, numbers: Sequence[int], elements: Mapping[int, Element]
    ) -> Starts:
        has_basis = functions.first_columns is not None
        free = _free_vertices(functions.mesh, functions.boundary) if has_basis else np.empty(0, int)
        return {
            number: _hats(functions, number, elements[number], free)
            for number in numbers
            if has_basis or number in functions.lifts
        }

    def patch_solver(self, boundary: Boundary) -> PatchSolver:
        return _ConstrainedSolver(boundary)

    def functions(self, count: float) -> float:
        return 1

    def wide_functions(self, count: float) -> float:
        return 1


def _free_vertices(mesh: CoarseMesh, boundary: Boundary) -> Integers:
    """Their numbers as entities, in ascending order."""
    vertices = np.unique(mesh.entities[:, : len(mesh.cell.corners)])
    return vertices[~boundary.fixed[vertices]]


def _hats(functions: Functions, number: int, element: Element, free: Integers) -> Start:
    """The hats of an element's free corners, and the lifts: hats weighted with the data."""
    mesh, shape, rim = functions.mesh, element.space.shape, element.rim
    hats = shape.cell.hats(shape.reference).T
    vertices = mesh.entities[number, : len(hats)]
    places = np.searchsorted(free, vertices)
    is_free = places < np.searchsorted(free, vertices, side="right")
    own = np.unique(places[is_free])
    columns, data = functions.lifts.get(number, (np.empty(0, np.int64), np.empty((0, rim))))
    lifts, is_fixed = (
        data[:, : len(hats)] @ hats,
        functions.boundary.fixed[mesh.rim_entities(number)],
    )
    lifts[:, :rim] = np.where(is_fixed, data, lifts[:, :rim])
    nodal = np.vstack([((own[:, None] == places) & is_free) @ hats, lifts])
    return Start(np.hstack([nodal[:, :rim], nodal @ element.moments.T]), np.append(own, columns))


@lru_cache(maxsize=1024)
def _corner_values(space: LocalSpace) -> Floats:
    """Λ_j at the element's corners, [function, corner]."""
    return space.polynomials(space.shape.cell.corners.astype(float))


class _ConstrainedSolver:
    """Solves S t + Cᵀμ = f with C t = 0, by the Schur complement C S⁻¹ Cᵀ.

    C has a row for each free vertex of the patch's closure, which sums the values of Π_H t there.
    """

    def __init__(self, boundary: Boundary) -> None:
        self._fixed, self._scratch = boundary.fixed, Scratch()
        self._factorised: tuple[object, ...] = ()

    def solve(self, problem: PatchProblem) -> Floats:
        layout, start, element = problem.layout, problem.start, problem.members[problem.place]
        if self._factorised != (layout, *problem.members):
            self._factorised = (layout, *problem.members)
            self._set_up(problem)
        forces = element.energy @ start.states.T
        if start.loads is not None:
            forces -= element.interior.condense(start.loads)[0]
        values = np.zeros((layout.size + 1, forces.shape[1]))  # the last row is for fixed nodes
        np.add.at(values, layout.of(problem.place), forces)
        self._factors.solve_in_place(values)
        values -= self._responses @ np.linalg.solve(self._schur, self._rows.T @ values)
        return values[: layout.size].T

    def _set_up(self, problem: PatchProblem) -> None:
        layout, mesh, members = problem.layout, problem.patch.mesh, problem.members
        vertices = mesh.entities[problem.patch.members, : len(mesh.cell.corners)]
        distinct, places = np.unique(vertices, return_inverse=True)
        rows = np.zeros((layout.size + 1, len(distinct)))
        values = np.array([_corner_values(member.space) for member in members])
        moments = np.arange(layout.size - values[..., 0].size, layout.size)  # the last variables
        at = moments.reshape(len(members), -1, 1), places.reshape(len(members), 1, -1)
        np.add.at(rows, at, values)
        rows, blocks = rows[:, ~self._fixed[distinct]], [member.energy for member in members]
        compliances = np.zeros(rows.shape[1])
        if (layout.variables >= 0).all():
            # No node is held, so S may be singular. We add a spring, and a row that undoes it.
            place = int(np.argmax([block[0, 0] for block in blocks]))
            blocks[place], spring = blocks[place].copy(), blocks[place][0, 0]
            blocks[place][0, 0] += spring
            rows = np.column_stack([rows, np.arange(len(rows)) == layout.of(place)[0]])
            compliances = np.append(compliances, 1 / spring)
        self._factors = layout.dissection().factorise_blocks(blocks, self._scratch)
        responses = np.array(rows, order="C")
        self._factors.solve_in_place(responses)
        # A unit diagonal makes the pivots independent of the units and of the contrast.
        scale = np.einsum("ij,ij->j", rows, responses) ** -0.5
        self._rows, self._responses = rows * scale, responses * scale
        self._schur = self._rows.T @ self._responses - np.diag(compliances * scale**2)


METHOD = Lod()

"""The skeleton values from which functions start, before the patch problems correct them.

This is where the methods differ. sp-LOD starts from I_H, p-LOD from zero, and the adapted method
from local solutions around the vertices.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lod_hpc.algebra.dissection import Scratch
from lod_hpc.correctors.element import Element
from lod_hpc.correctors.patch import Start
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.support.arrays import Floats, Integers, join, ranges

# For elements at the Dirichlet boundary: the columns of lifts, and their values [lift, rim node].
Lifts = Mapping[int, tuple[Integers, Floats]]
_KEPT_LAYOUTS = 100


@dataclass(frozen=True)
class Functions:
    """The functions that need starts, each with its column.

    Element K has the basis functions from `first_columns[K]` up to `[K + 1]`, if there are any.
    A lift carries Dirichlet data into the domain with zero moments.
    """

    mesh: CoarseMesh
    boundary: Boundary
    first_columns: Integers | None
    lifts: Lifts

    def columns(self, members: Integers) -> Integers:
        """Those that have a moment or a Dirichlet value on one of `members`."""
        lifted = join([self.lifts[m][0] for m in members.tolist() if m in self.lifts], np.int64)
        if self.first_columns is None:
            return np.unique(lifted)
        firsts = self.first_columns[members]
        return np.union1d(ranges(firsts, self.first_columns[members + 1] - firsts), lifted)

    def given(self, number: int, element: Element, columns: Integers) -> Floats:
        """Their moments and Dirichlet values on one element, [column, state]."""
        states = np.zeros((len(columns), element.rim + element.count))
        if self.first_columns is not None:
            first = np.searchsorted(columns, self.first_columns[number])
            states[first : first + element.count, element.rim :] = np.eye(element.count)
        if number in self.lifts:
            lifted, values = self.lifts[number]
            states[np.searchsorted(columns, lifted), : element.rim] = values
        return states


def averaged_start(
    functions: Functions, number: int, count: int, means: Mapping[int, float] | None
) -> Start:
    """The start from I_H, which averages the element means at each vertex.

    The element has `count` moments. `means` has the mean of Λ_1 on it and its neighbours.
    Without them the basis starts from zero, as p-LOD's does.
    """
    mesh, fixed, first_columns = functions.mesh, functions.boundary.fixed, functions.first_columns
    hats = mesh.shape(number).rim_hats
    corners, rim = hats.shape
    columns, values = functions.lifts.get(number, (np.empty(0, np.int64), np.empty((0, rim))))
    # A lift has its data where that is given, and elsewhere the hats weighted with the data.
    lifts = np.zeros((len(columns), rim + count))
    lifts[:, :rim] = np.where(fixed[mesh.rim_entities(number)], values, values[:, :corners] @ hats)
    if first_columns is None:
        return Start(lifts, columns)

    # The patch is solved for the N moments and the hats, however many neighbours there are.
    own = np.zeros((count + corners, rim + count))
    own[:count, rim:], own[count:, :rim] = np.eye(count), hats
    stars = {
        corner: mesh.star(vertex)
        for corner, vertex in enumerate(mesh.cells[number])
        if means and not fixed[mesh.entities[number, corner]]
    }
    own_columns = first_columns[number] + np.arange(count)
    neighbours = first_columns[join(list(stars.values()), np.int64)]
    every = np.unique(np.concatenate([own_columns, neighbours, columns]))
    mixing = np.zeros((len(every), len(own) + len(columns)))
    mixing[np.searchsorted(every, own_columns), :count] = np.eye(count)
    mixing[len(every) - len(columns) :, len(own) :] = np.eye(len(columns))
    for corner, star in stars.items():
        weights = [means[member] / len(star) for member in star.tolist() if means]
        mixing[np.searchsorted(every, first_columns[star]), count + corner] = weights
    return Start(np.vstack([own, lifts]), every, mixing)


def adapted_starts(
    functions: Functions, numbers: Sequence[int], elements: Mapping[int, Element], balanced: bool
) -> dict[int, Start]:
    """The starts Σ_z hat_z u_z, where u_z has the least energy around the vertex z.

    Like I_H this reproduces constants, and it also stays flat along a channel. The forces of u_z
    cancel around z, so `balanced` loads leave them out, and no patch carries them to its edge.
    """
    mesh, starts, chosen = functions.mesh, {}, np.array(numbers, np.int64)
    around = mesh.neighbourhoods(chosen, 1)
    for number, near in zip(numbers, np.split(around.indices, around.indptr[1:]), strict=False):
        if len(columns := functions.columns(near)):
            states = functions.given(number, elements[number], columns)
            balance = np.zeros((len(columns), elements[number].rim)) if balanced else None
            starts[number] = Start(states, columns, balance=balance)

    layouts: dict[bytes, Layout] = {}
    scratch = Scratch()
    for vertex in np.unique(mesh.cells[chosen]):
        star = Patch(mesh, mesh.star(vertex), functions.boundary.fixed, free_rim=True)
        if not len(columns := functions.columns(star.members)):
            continue
        if star.key not in layouts:
            layouts = dict(list(layouts.items())[-_KEPT_LAYOUTS:]) | {star.key: Layout(star)}
        layout, members = layouts[star.key], star.members.tolist()
        energies = [elements[member].energy for member in members]
        forces = [_forces(elements[m], functions.given(m, elements[m], columns)) for m in members]
        # The last row takes what belongs to fixed nodes, and stands for them afterwards.
        values = np.zeros((layout.size + 1, len(columns)))
        for place, force in enumerate(forces):
            values[layout.of(place)] -= force
        values[:-1] = layout.dissection.factorise_blocks(energies, scratch).solve(values[:-1])
        values[-1] = 0
        for place, member in enumerate(members):
            if start := starts.get(member):
                hat = mesh.shape(member).rim_hats[(mesh.cells[member] == vertex).argmax()]
                rows, rim = np.searchsorted(start.columns, columns), len(hat)
                here = values[layout.of(place)]
                start.states[rows, :rim] += here.T * hat
                if start.balance is not None:
                    total = forces[place] + energies[place][:rim, :rim] @ here
                    start.balance[rows] += total.T * hat
    return starts


def _forces(element: Element, states: Floats) -> Floats:
    """The rim rows of S_K times `states`, most of which are zero, as [rim node, column]."""
    forces, (used,) = np.zeros((element.rim, len(states))), np.nonzero(states.any(axis=1))
    forces[:, used] = element.energy[: element.rim] @ states[used].T
    return forces

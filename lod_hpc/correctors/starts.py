"""The skeleton values from which functions start, before the patch problems correct them.

sp-LOD starts from I_H, p-LOD from zero, and the adapted method
from local solutions around the vertices.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lod_hpc.algebra.dissection import Scratch
from lod_hpc.algebra.scatter import add_at
from lod_hpc.correctors.element import Element
from lod_hpc.correctors.patch import Start
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.support.arrays import Floats, Integers, join, ranges

# For elements at the Dirichlet boundary: the columns of lifts, and their values [lift, rim node].
Lifts = Mapping[int, tuple[Integers, Floats]]
Starts = Mapping[int, Start]
_KEPT_LAYOUTS = 100


@dataclass(frozen=True)
class Functions:
    """The functions that need starts, each with its column.

    Element K has the basis functions from `first_columns[K]` up to `[K + 1]`, if there are any.
    A lift carries Dirichlet data into the domain with zero moments. `volume` gives |K|.
    """

    mesh: CoarseMesh
    boundary: Boundary
    first_columns: Integers | None
    lifts: Lifts
    volume: Callable[[int], float]

    def columns(self, members: Integers) -> Integers:
        """Those that have a moment or a Dirichlet value on one of `members`."""
        lifted = join([self.lifts[m][0] for m in members.tolist() if m in self.lifts], np.int64)
        if self.first_columns is None:
            return np.unique(lifted)
        firsts = self.first_columns[members]
        return np.union1d(ranges(firsts, self.first_columns[members + 1] - firsts), lifted)

    def given(self, number: int, element: Element) -> tuple[Integers, Floats]:
        """Those with moments or Dirichlet values on one element, and these as [state, column]."""
        lifted, values = self.lifts.get(number, (np.empty(0, np.int64), np.empty((0, element.rim))))
        first, count = 0, 0
        if self.first_columns is not None:
            first, count = self.first_columns[number], element.count
        states = np.zeros((element.rim + element.count, count + len(lifted)))
        states[element.rim :, :count] = np.eye(element.count, count)
        states[: element.rim, count:] = values.T
        return np.append(first + np.arange(count), lifted), states

    def forces(self, number: int, element: Element) -> tuple[Integers, Floats]:
        """The same functions, and the rim rows of S_K times their states."""
        rim = element.rim
        if number not in self.lifts and self.first_columns is not None:  # only unit moments
            return self.first_columns[number] + np.arange(element.count), element.energy[
                rim:, :rim
            ].T
        columns, states = self.given(number, element)
        return columns, element.energy[:rim] @ states


def averaged_starts(
    functions: Functions,
    numbers: Sequence[int],
    elements: Mapping[int, Element],
    averages_means: bool,
) -> Starts:
    """The starts from I_H, which averages the element means at each vertex.

    Unless it `averages_means`, only the lifts start from I_H, and the basis from zero.
    """
    return {
        number: _averaged_start(functions, number, elements[number].count, averages_means)
        for number in numbers
        if functions.first_columns is not None or number in functions.lifts
    }


def _averaged_start(functions: Functions, number: int, count: int, averages_means: bool) -> Start:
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
        if averages_means and not fixed[mesh.entities[number, corner]]
    }
    own_columns = first_columns[number] + np.arange(count)
    neighbours = first_columns[join(list(stars.values()), np.int64)]
    every = np.unique(np.concatenate([own_columns, neighbours, columns]))
    mixing = np.zeros((len(every), len(own) + len(columns)))
    mixing[np.searchsorted(every, own_columns), :count] = np.eye(count)
    mixing[len(every) - len(columns) :, len(own) :] = np.eye(len(columns))
    for corner, star in stars.items():
        means = np.array([functions.volume(member) ** -0.5 for member in star.tolist()])  # of Λ_1
        mixing[np.searchsorted(every, first_columns[star]), count + corner] = means / len(star)
    return Start(np.vstack([own, lifts]), every, mixing)


class AdaptedStarts(Starts):
    """The starts Σ_z hat_z u_z, where u_z has the least energy around the vertex z.

    Like I_H this reproduces constants, and it also stays flat along a channel. The forces of u_z
    cancel around z, so `balanced` loads leave them out, and no patch carries them to its edge.

    All starts together would outweigh the basis, so each is computed when it is looked up, and
    only the last is kept. The `columns` are known before.
    """

    def __init__(
        self,
        functions: Functions,
        numbers: Sequence[int],
        elements: Mapping[int, Element],
        balanced: bool,
    ) -> None:
        self._functions, self._elements, self._balanced = functions, elements, balanced
        around = functions.mesh.neighbourhoods(np.array(numbers, np.int64), 1)
        pairs = zip(numbers, np.split(around.indices, around.indptr[1:]), strict=False)
        self.columns = {n: found for n, near in pairs if len(found := functions.columns(near))}
        # By element and vertex, until they are used: the columns of u_z, and its rim values.
        self._around: dict[tuple[int, int], tuple[Integers, Floats]] = {}
        self._layouts: dict[bytes, Layout] = {}
        self._scratch = Scratch()
        self._last: dict[int, Start] = {}

    def __iter__(self) -> Iterator[int]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def __contains__(self, number: object) -> bool:
        return number in self.columns

    def __getitem__(self, number: int) -> Start:
        if number not in self._last:
            self._last = {number: self._blend(number)}
        return self._last[number]

    def _blend(self, number: int) -> Start:
        functions, columns, element = self._functions, self.columns[number], self._elements[number]
        states = np.zeros((element.rim + element.count, len(columns)))
        balance = np.zeros((element.rim, len(columns)))
        own, given = functions.given(number, element)
        places = np.searchsorted(columns, own)
        # The hats add up to 1, so the forces of the given values count once.
        states[:, places], balance[:, places] = given, functions.forces(number, element)[1]
        hats = functions.mesh.shape(number).rim_hats
        for vertex, hat in zip(functions.mesh.cells[number].tolist(), hats, strict=True):
            if (number, vertex) not in self._around:
                self._solve_around(vertex)
            if found := self._around.pop((number, vertex), None):
                (nodes,), places, values = hat.nonzero(), columns.searchsorted(found[0]), found[1]
                add_at(states, nodes, places, hat[nodes, None] * values[nodes])
                if self._balanced:
                    forces = element.energy[nodes, : element.rim] @ values
                    add_at(balance, nodes, places, hat[nodes, None] * forces)
        return Start(states.T, columns, balance=balance.T if self._balanced else None)

    def _solve_around(self, vertex: int) -> None:
        """Find u_z, and keep its values on the elements that have starts."""
        functions, elements, mesh = self._functions, self._elements, self._functions.mesh
        star = Patch(mesh, mesh.star(vertex), functions.boundary.fixed, free_rim=True)
        if not len(columns := functions.columns(star.members)):
            return
        if star.key not in self._layouts:
            recent = list(self._layouts.items())[-_KEPT_LAYOUTS:]
            self._layouts = dict(recent) | {star.key: Layout(star)}
        layout, members = self._layouts[star.key], star.members.tolist()
        # The last row stays zero, and stands for the fixed nodes.
        values = np.zeros((layout.size + 1, len(columns)))
        for place, member in enumerate(members):
            own, forces = functions.forces(member, elements[member])
            add_at(values, layout.of(place), columns.searchsorted(own), -forces)
        energies = [elements[member].energy for member in members]
        layout.dissection().factorise_blocks(energies, self._scratch).solve_in_place(values)
        for place, member in enumerate(members):
            if member in self.columns:
                self._around[member, vertex] = columns, values.take(layout.of(place), axis=0)


def columns_of(starts: Starts) -> Mapping[int, Integers]:
    """The columns of each start, without computing any."""
    if isinstance(starts, AdaptedStarts):
        return starts.columns
    return {number: start.columns for number, start in starts.items()}

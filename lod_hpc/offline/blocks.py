"""The sum over the patches: the values of the functions Σ_K (v_K − t_K) on the skeleton."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.algebra.scatter import Block, Pieces, Rows
from lod_hpc.correctors.patch import PatchProblem
from lod_hpc.correctors.starts import Starts, columns_of
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.patches import Patch
from lod_hpc.offline.elements import Elements
from lod_hpc.offline.plan import Plan
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of, ranges

Parts = Mapping[int, tuple[Integers, Floats]]


class Blocks(Sequence[Block]):
    """Continuous functions on the rims of some elements, with the `columns` that reach each.

    Each face, edge and vertex is one of the `pieces`, with the columns that reach all elements
    around it. In 3D that is a third of the values of the blocks, which are copies made on demand.
    They start at zero, but for the pieces whose values are `shared` with others. Given the numbers
    of `moments` of all elements, the blocks have the functions' moments too, after the rim values.
    """

    def __init__(
        self,
        mesh: CoarseMesh,
        columns: Mapping[int, Integers],
        moments: Integers | None = None,
        shared: Mapping[int, Floats] | None = None,
    ) -> None:
        self._mesh, self._numbers, self.columns = mesh, list(columns), list(columns.values())
        self._index = {number: index for index, number in enumerate(columns)}
        self._moments, numbers = moments, np.array(self._numbers, np.int64)
        entities = mesh.entities[numbers, : -1 if moments is None else None]
        self._entities, first, pieces = np.unique(entities.ravel(), True, True)
        self._pieces = pieces.reshape(entities.shape)
        # Of the elements around an entity, the first speaks for it.
        self._speaks = (first[pieces] == np.arange(len(pieces))).reshape(entities.shape)
        rows = np.arange(len(entities) + 1) * entities.shape[1]
        shape = (len(entities), len(first))
        around = csr_array((np.ones(len(pieces), bool), pieces, rows), shape).T.tocsr()
        heights = np.array(mesh.entity_sizes[self._entities])
        if moments is not None:
            heights[self._pieces[:, -1]] = moments[numbers]
        self.pieces = Pieces(heights, around, self.columns, shared or {})
        self._orders: dict[tuple[int, int], tuple[Integers, Integers]] = {}

    @classmethod
    def of(
        cls,
        mesh: CoarseMesh,
        numbers: Sequence[int],
        blocks: Sequence[Block],
        moments: Integers | None,
    ) -> Self:
        """Those with the given block on each of the elements `numbers`."""
        if isinstance(blocks, cls):
            return blocks
        columns = {n: block.columns for n, block in zip(numbers, blocks, strict=True)}
        total = cls(mesh, columns, moments)
        for number, block in zip(numbers, blocks, strict=True):
            total.add(number, block)
        return total

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, index: int) -> Block:  # type: ignore[override]
        return Block(self.columns[index], self.values(index, self.columns[index]).T)

    def values(self, index: int, columns: Integers, further_rows: int = 0) -> Floats:
        """Some `columns` on the `index`-th element, [rim node, column], above rows of zeros."""
        at = self._rows(index)
        return self.pieces.copy(at, columns, len(at.rows) + further_rows)

    def add(self, number: int, block: Block) -> None:
        """Add one element's block of continuous functions. All the others' must be added too."""
        at, speaks = self._rows(self._index[number]), self._speaks[self._index[number]]
        at = Rows(at.pieces[speaks], at.firsts[speaks], at.rows)
        self.pieces.add(at, block.columns, block.values.T)

    def subtract(self, patch: Patch, columns: Integers, values: Floats) -> None:
        """Subtract functions on a patch, [variable of its layout, column]."""
        is_first = patch.labels.ravel() == np.arange(patch.labels.size)
        entities = self._mesh.entities[patch.members, :-1].ravel()[is_first]
        heights = self._mesh.entity_sizes[entities]
        if self._moments is not None:
            entities = np.append(entities, self._mesh.entities[patch.members, -1])
            heights = np.append(heights, self._moments[patch.members])
        firsts = offsets_of(heights)[:-1]
        pieces = np.searchsorted(self._entities, entities)
        held = np.searchsorted(self._entities, entities, side="right") > pieces
        at = Rows(pieces[held], firsts[held], np.arange(len(values)))
        self.pieces.add(at, columns, values, -1.0)

    def by_entity(self, pieces: Integers | None = None) -> Parts:
        """The columns and the values [node, column] of all entities, or of these pieces."""
        chosen = range(len(self._entities)) if pieces is None else pieces.tolist()
        return {int(self._entities[piece]): self.pieces[piece] for piece in chosen}

    def add_by_entity(self, parts: Parts, scale: float = 1.0) -> None:
        """Add a multiple of what `by_entity` gave for some of our elements."""
        pieces = np.searchsorted(self._entities, list(parts)).tolist()
        for piece, (columns, values) in zip(pieces, parts.values(), strict=True):
            own_columns, own = self.pieces[piece]
            if np.array_equal(own_columns, columns):
                own += scale * values
            elif values.size:
                at = Rows(np.array([piece]), np.zeros(1, np.int64), np.arange(len(values)))
                self.pieces.add(at, columns, values, scale)

    def exchanged(
        self, taken: "Blocks", given: "Blocks", renumbered: Callable[[Integers], Integers]
    ) -> "Blocks":
        """These less `taken`, with their columns `renumbered` or dropped as -1, plus `given`.

        All are on the same elements. The pieces that do not change are shared, not copied.
        """
        columns = {n: renumbered(old) for n, old in zip(self._numbers, self.columns, strict=True)}
        covered = [index for index, here in enumerate(taken.columns) if len(here)]
        for index in covered:
            old = columns[self._numbers[index]]
            columns[self._numbers[index]] = np.union1d(old[old >= 0], given.columns[index])
        changed, shared = np.unique(self._pieces[covered]), dict(enumerate(self.pieces.values))
        for piece in changed.tolist():
            del shared[piece]
        total = Blocks(self._mesh, columns, shared=shared)
        for term, scale in ((self, 1.0), (taken, -1.0)):
            parts = dict(term.by_entity(changed))
            for entity, (old, values) in parts.items():
                if (new := renumbered(old)) is not old:
                    parts[entity] = new[new >= 0], values[:, new >= 0]
            total.add_by_entity(parts, scale)
        total.add_by_entity(given.by_entity(changed))
        return total

    def combine(self, index: int, places: Integers, weights: Floats) -> Floats:
        """The rim values of combinations on one element. See `Pieces.multiply`."""
        at = self._rows(index)
        rim = np.empty((len(at.rows), weights.shape[1]))
        rim[at.rows] = self.pieces.multiply(places, weights, at.pieces)
        return rim

    def height(self, number: int) -> int:
        """The rows of an element's block."""
        return len(self._rows(self._index[number]).rows)

    @cached_property
    def rows(self) -> Integers:
        """The row in `pieces` of each row of the blocks, element after element."""
        orders = [self._rows(index).rows for index in range(len(self))]
        starts, pieces = self.pieces.row_starts, self._pieces.ravel()
        heights = np.array([len(order) for order in orders], np.int64)
        rows = np.empty(heights.sum(), np.int64)
        places = join(orders, np.int64) + offsets_of(heights)[:-1].repeat(heights)
        rows[places] = ranges(starts[pieces], np.diff(starts)[pieces])
        return rows

    def _rows(self, index: int) -> Rows:
        """Where the block of an element has its pieces."""
        mesh, number = self._mesh, self._numbers[index]
        count = 0 if self._moments is None else int(self._moments[number])
        if (key := (int(mesh.kinds[number]), count)) not in self._orders:
            lattice = mesh.lattice(number)
            firsts = offsets_of(lattice.entity_sizes[:-1])[: self._pieces.shape[1]]
            order = np.argsort(firsts[lattice.entity_of_rim] + mesh.rim_offsets(number))
            self._orders[key] = firsts, np.append(order, lattice.rim + np.arange(count))
        return Rows(self._pieces[index], *self._orders[key])


def block_bytes(plan: Plan, count: float) -> float:
    """The bytes of the basis on the owned elements, if these have `count` basis functions."""
    mesh, own = plan.domain.mesh, plan.domain.partition.span
    members, reached = (mesh.patch_sizes(plan.layers + more, own) for more in (0, 1))
    columns = count * members + plan.scheme.wide_functions(count) * (reached - members)
    rims = np.array([lattice.rim for lattice in mesh.lattices])[mesh.lattice_index[own]]
    # A rim node belongs to two elements or more, so each stores under half of its rim's values.
    # Each of an element's 3^d entities also lists its columns, as 4-byte integers.
    return float(((8 * 0.45 * rims + 4 * 3**mesh.dimension) * columns).sum())


def sum_correctors(
    elements: Elements,
    starts: Starts,
    members: csr_array,
    correctors: Iterable[tuple[PatchProblem, Floats]],
    moments: Integers | None = None,
) -> Blocks:
    """The block of each owned element. `members` has each start's patch in a row. Collective."""
    own, halo = _empty_blocks(elements, starts, members, moments)
    waiting = dict.fromkeys(starts)

    def add_start(centre: int) -> None:
        own.add(centre, starts[centre].block(own.height(centre)))

    with elements.ranks.together():
        for problem, values in correctors:
            add_start(problem.centre)  # now, as it may be kept only until the next is needed
            del waiting[problem.centre]
            mixed = problem.start.mix(values).T
            for total in (own, *halo.values()):
                total.subtract(problem.patch, problem.start.columns, mixed)
        for centre in waiting:
            add_start(centre)
    outgoing = {rank: total.by_entity() for rank, total in halo.items()}
    for parts in elements.ranks.exchange(outgoing).values():
        own.add_by_entity(parts)
    return own


def sum_starts(elements: Elements, starts: Starts) -> Blocks:
    """The same without correctors, for starts on all owned elements. Collective."""
    with elements.ranks.together():
        total = Blocks(elements.grid.mesh, columns_of(starts))
        for number, start in starts.items():
            total.add(number, start.block(elements[number].rim))
    return total


def _empty_blocks(
    elements: Elements, starts: Starts, members: csr_array, moments: Integers | None
) -> tuple[Blocks, dict[int, Blocks]]:
    """Zeros with room for all that reach the owned elements, and each other rank's from here."""
    mesh, nothing = elements.grid.mesh, np.empty(0, np.int64)
    with elements.ranks.together():
        reaching = _reaching(list(columns_of(starts).values()), members)
    foreign = np.array([number for number in reaching if number not in elements.owned], np.int64)
    theirs = {
        rank: {number: reaching.pop(number) for number in foreign[at].tolist()}
        for rank, at in elements.grid.partition.split(foreign).items()
    }
    for found in elements.ranks.exchange(theirs).values():
        for number, columns in found.items():
            reaching[number] = np.union1d(reaching.get(number, nothing), columns)
    with elements.ranks.together():
        own = {number: reaching.get(number, nothing) for number in elements.owned}
        halo = {rank: Blocks(mesh, columns, moments) for rank, columns in theirs.items()}
        return Blocks(mesh, own, moments), halo


def _reaching(columns: list[Integers], members: csr_array) -> dict[int, Integers]:
    """For each element in a patch, the columns of all patches that cover it."""
    distinct, local = np.unique(join(columns, np.int64), return_inverse=True)
    covered, places = np.unique(members.indices, return_inverse=True)
    rows, shape = offsets_of(list(map(len, columns))), (len(columns), len(covered))
    covers = csr_array((np.ones(len(places), bool), places, members.indptr), shape).T.tocsr()
    reach = covers @ csr_array((np.ones(len(local), bool), local, rows), (shape[0], len(distinct)))
    reach.sort_indices()
    return dict(
        zip(covered.tolist(), np.split(distinct[reach.indices], reach.indptr[1:]), strict=False)
    )

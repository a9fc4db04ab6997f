"""The sum over the patches: rim values of the functions Σ_K (v_K − t_K), element by element."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.algebra.scatter import Block, BlockSum
from lod_hpc.correctors.patch import PatchProblem, Start
from lod_hpc.offline.elements import Elements
from lod_hpc.support.arrays import Floats, join, offsets_of


def sum_correctors(
    elements: Elements,
    starts: Mapping[int, Start],
    members: csr_array,
    correctors: Iterable[tuple[PatchProblem, Floats]],
) -> list[Block]:
    """The block of each owned element. `members` has each start's patch in a row. Collective."""
    with elements.ranks.together():
        blocks = _empty_blocks(elements, starts, members)
        for centre, start in starts.items():
            rows = np.searchsorted(blocks[centre].columns, start.columns)
            blocks[centre].values[rows] = start.mix(start.states[:, : elements[centre].rim])
        total = BlockSum(blocks)
        for problem, values in correctors:
            layout, part = problem.layout, Block(problem.start.columns, problem.start.mix(values))
            total.subtract(problem.patch.members, layout.offsets, layout.variables, part)
        del total  # which holds on to the blocks that are about to be sent
    return _sum_at_owners(elements, blocks)


def add_blocks(parts: list[Block], rim: int) -> Block:
    """The sum of blocks on one element."""
    if len(parts) == 1:
        return parts[0]
    columns = np.unique(join([part.columns for part in parts], np.int64))
    total = np.zeros((len(columns), rim))
    for part in parts:
        total[np.searchsorted(columns, part.columns)] += part.values
    return Block(columns, total)


def _empty_blocks(
    elements: Elements, starts: Mapping[int, Start], members: csr_array
) -> dict[int, Block]:
    """A block of zeros on each element that a patch covers, with room for all that reach it."""
    columns = join([start.columns for start in starts.values()], np.int64)
    rows = offsets_of([len(start.columns) for start in starts.values()])
    shape = (len(starts), columns.max(initial=0) + 1)
    reach = members.T.tocsr() @ csr_array((np.ones(len(columns), bool), columns, rows), shape)
    reach.sort_indices()
    blocks = {}
    for number in np.unique(members.indices).tolist():
        here = reach.indices[reach.indptr[number] : reach.indptr[number + 1]].astype(np.int64)
        blocks[number] = Block(here, np.zeros((len(here), elements[number].rim)))
    return blocks


def _sum_at_owners(elements: Elements, blocks: dict[int, Block]) -> list[Block]:
    foreign = np.array([number for number in blocks if number not in elements.owned], np.int64)
    outgoing = {
        rank: {number: blocks.pop(number) for number in foreign[at].tolist()}
        for rank, at in elements.grid.partition.split(foreign).items()
    }
    sources = [blocks, *elements.ranks.exchange(outgoing).values()]
    del outgoing
    return [
        add_blocks([held.pop(number) for held in sources if number in held], elements[number].rim)
        for number in elements.owned
    ]

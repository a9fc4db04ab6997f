"""The patch problems of all ranks, summed into the rim values of the corrected functions."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.algebra.scatter import subtract_from_blocks
from lod_hpc.correctors.seed import PatchSolver, Records, Seed
from lod_hpc.correctors.starts import Lifts, adapted_starts, averaged_starts
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.offline.elements import Elements
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of
from lod_hpc.support.profile import Profile


@dataclass
class Block:
    """On one element, the values [function, rim node] of the functions `columns`, ascending."""

    columns: Integers
    values: Floats


@dataclass
class Tally:
    """How many of this rank's patches were computed, and how many came from a checkpoint."""

    computed: int = 0
    restored: int = 0


@dataclass
class Corrector:
    """Solves patch problems with `layers` of oversampling. `records` hold those already solved."""

    elements: Elements
    layers: int
    solver: PatchSolver
    profile: Profile
    records: Sequence[Records] = ()
    tally: Tally = field(default_factory=Tally)

    def correct(self, seeds: Mapping[int, Seed]) -> list[Block]:
        """For each owned element, the block of the functions Σ_K (v_K − t_K). Collective."""
        elements, domain = self.elements, self.elements.domain
        members = domain.mesh.neighbourhoods(np.array(list(seeds), np.int64), self.layers)
        elements.require(np.unique(members.indices))
        with elements.ranks.together():
            blocks = _empty_blocks(elements, seeds, members)
            addresses = np.zeros((2, domain.mesh.size), np.uintp)
            for number, block in blocks.items():
                addresses[:, number] = block.values.ctypes.data, block.columns.ctypes.data
            for centre, seed in seeds.items():
                rows = np.searchsorted(blocks[centre].columns, seed.columns)
                blocks[centre].values[rows] = seed.mix(seed.states[:, : elements[centre].rim])
            for seed, patch, layout, values in self._correctors(seeds, members):
                subtract_from_blocks(
                    layout.starts, layout.variables, seed.columns, seed.mix(values),
                    addresses[:, patch.members],
                )  # fmt: skip
        return _sum_at_owners(elements, blocks)

    def _correctors(
        self, seeds: Mapping[int, Seed], members: csr_array
    ) -> Iterator[tuple[Seed, Patch, Layout, Floats]]:
        """Patches that are alike come one after the other, so only the last needs remembering."""
        domain = self.elements.domain
        groups: dict[bytes, dict[bytes, list[tuple[int, int, Patch]]]] = defaultdict(dict)
        identity = np.zeros(domain.mesh.size, np.uintp)
        identity[list(self.elements)] = list(map(id, self.elements.values()))
        for centre, around in zip(
            seeds, np.split(members.indices, members.indptr[1:]), strict=False
        ):
            patch = Patch(domain.mesh, around, domain.boundary.fixed)
            equal = groups[patch.key].setdefault(identity[patch.members].tobytes(), [])
            equal.append((patch.place_of(centre), centre, patch))
        jobs = (
            (*job, equal)
            for alike in groups.values()
            for equal in alike.values()
            for job in sorted(equal)
        )

        key, last = b"", None
        for place, centre, patch, equal in self.profile.track(jobs, "patches", len(seeds)):
            if patch.key != key:
                key, layout = patch.key, Layout(patch)
            seed = seeds[centre]
            values = next(
                (v for r in self.records if (v := r.recall(centre, seed)) is not None), None
            )
            if values is not None and values.shape == (len(seed.states), layout.size):
                self.tally.restored += 1
            else:
                if last and last[0] is equal and last[1] == place and _same(seed, last[2]):
                    values = last[3]
                elif layout.size:
                    values = self.solver.solve(patch, layout, self.elements, centre, seed)
                else:
                    values = np.empty((len(seed.states), 0))
                self.tally.computed += 1
                for records in self.records:
                    records.record(centre, seed, values)
            last = (equal, place, seed, values)
            yield seed, patch, layout, values


def starts(elements: Elements, method: str, lifts: Lifts, with_basis: bool) -> dict[int, Seed]:
    """The method's seeds for the `lifts` and, if wanted, for the basis. Collective."""
    domain = elements.domain
    first_columns = elements.first_columns if with_basis else None
    if method == "adapted":
        elements.require(domain.near)
    with domain.ranks.together():
        if method == "adapted":
            return adapted_starts(domain, elements, first_columns, lifts)
        return averaged_starts(domain, first_columns, lifts, stabilised=method == "splod")


def _same(first: Seed, second: Seed) -> bool:
    return first.loads is second.loads is None and np.array_equal(first.states, second.states)


def _empty_blocks(
    elements: Elements, seeds: Mapping[int, Seed], members: csr_array
) -> dict[int, Block]:
    """A block of zeros on each element that a patch covers, with room for all that reach it."""
    columns = join([seed.columns for seed in seeds.values()], np.int64)
    rows = offsets_of([len(seed.columns) for seed in seeds.values()])
    shape = (len(seeds), columns.max(initial=0) + 1)
    reach = members.T.tocsr() @ csr_array((np.ones(len(columns), bool), columns, rows), shape)
    reach.sort_indices()
    blocks = {}
    for number in np.unique(members.indices).tolist():
        here = reach.indices[reach.indptr[number] : reach.indptr[number + 1]].astype(np.int64)
        blocks[number] = Block(here, np.zeros((len(here), elements[number].rim)))
    return blocks


def _sum_at_owners(elements: Elements, blocks: dict[int, Block]) -> list[Block]:
    domain = elements.domain
    foreign = np.array([number for number in blocks if number not in domain.owned], np.int64)
    incoming = elements.ranks.exchange({
        rank: {number: blocks.pop(number) for number in foreign[at].tolist()}
        for rank, at in domain.partition.split(foreign).items()
    })  # fmt: skip
    result = []
    for number in domain.owned:
        parts = [source.pop(number) for source in (blocks, *incoming.values()) if number in source]
        if len(parts) != 1:
            columns = np.unique(join([part.columns for part in parts], np.int64))
            total = np.zeros((len(columns), elements[number].rim))
            for part in parts:
                total[np.searchsorted(columns, part.columns)] += part.values
            parts = [Block(columns, total)]
        result.append(parts[0])
    return result

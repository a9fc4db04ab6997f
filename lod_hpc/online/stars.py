"""Exact solves on the elements around each coarse vertex: the estimator's smoother."""

from collections.abc import Iterator

import numpy as np

from lod_hpc.algebra.dissection import Scratch
from lod_hpc.correctors.element import Element, MemoryBudget
from lod_hpc.geometry.numbering import Numbering
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.offline.elements import Elements
from lod_hpc.parallel.memory import spare
from lod_hpc.parallel.null_space import spring_for
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, join, offsets_of


class StarSolves:
    """From a local load to the sum of its solutions in the stars. Collective.

    The factors that do not fit in memory are computed again each time.
    """

    def __init__(self, domain: Domain, elements: Elements) -> None:
        self._domain, self._elements, self._scratch = domain, elements, Scratch()
        numbering = Numbering(domain.mesh, elements.counts)
        partition = Partition(domain.ranks, numbering.cuts(domain.partition.cuts))
        elements.require(domain.grid.near)
        with domain.ranks.together():
            numbers = {element: numbering.of(element) for element in domain.grid.near.tolist()}
            self._solves, unknowns = [], []
            budget = MemoryBudget(spare(domain.ranks))
            for members, layout in self._stars():
                blocks, dissection = [elements[m].energy for m in members], layout.dissection()
                if domain.is_singular and len(members) == domain.mesh.size:  # it has no outer rim
                    blocks[0] = _held(elements[members[0]])
                is_kept = budget.take(8 * dissection.factor_size)
                factors = dissection.factorise_blocks(blocks) if is_kept else None
                self._solves.append((dissection, blocks, factors))
                unknowns.append(np.empty(layout.size + 1, np.int64))
                unknowns[-1][layout.variables] = np.concatenate([numbers[m] for m in members])
        self._offsets = offsets_of([len(part) - 1 for part in unknowns])
        self._to_stars = Scatter(partition, join([part[:-1] for part in unknowns], np.int64))
        self._to_elements = Scatter(partition, join([numbers[e] for e in domain.owned], np.int64))

    def __call__(self, load: Floats) -> Floats:
        local = np.ascontiguousarray(self._to_stars.gather(self._to_elements.add(load)))
        parts = np.split(local, self._offsets[1:])
        with self._domain.ranks.together():
            for (dissection, blocks, kept), part in zip(self._solves, parts, strict=False):
                (kept or dissection.factorise_blocks(blocks, self._scratch)).solve_in_place(part)
        return self._to_elements.gather(self._to_stars.add(local))

    def _stars(self) -> Iterator[tuple[list[int], Layout]]:
        """The elements around each vertex whose first element is owned, with zero outer rim."""
        domain, layouts = self._domain, {}
        mesh, fixed = domain.mesh, domain.boundary.fixed
        for vertex in np.unique(mesh.cells[domain.partition.span]):
            if mesh.star(vertex).min() in domain.owned:
                star = Patch(mesh, mesh.star(vertex), fixed)
                counts = self._elements.counts[star.members]
                if (key := star.key + counts.tobytes()) not in layouts:
                    layouts[key] = Layout(star, counts)
                yield star.members.tolist(), layouts[key]


def _held(element: Element) -> Floats:
    """S_K with a spring on one rim node."""
    spring = spring_for(element.energy.diagonal()[: element.rim])
    return element.energy + np.diag(np.pad(spring, (0, element.count)))

"""Exact solves on the elements around each coarse vertex: the estimator's smoother."""

from collections.abc import Iterator

import numpy as np

from lod_hpc.geometry.numbering import Numbering
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.offline.elements import Elements
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, join, offsets_of


class StarSolves:
    """From a local load to the sum of its solutions in the stars. Collective."""

    def __init__(self, domain: Domain, elements: Elements) -> None:
        self._domain, self._elements = domain, elements
        numbering = Numbering(domain.mesh, elements.counts)
        partition = Partition(domain.ranks, numbering.cuts(domain.partition.cuts))
        elements.require(domain.grid.near)
        with domain.ranks.together():
            numbers = {element: numbering.of(element) for element in domain.grid.near.tolist()}
            self._factors, unknowns = [], []
            for members, layout in self._stars():
                blocks = [elements[member].energy for member in members]
                self._factors.append(layout.dissection.factorise_blocks(blocks))
                unknowns.append(np.empty(layout.size + 1, np.int64))
                unknowns[-1][layout.variables] = np.concatenate([numbers[m] for m in members])
        self._offsets = offsets_of([len(part) - 1 for part in unknowns])
        self._to_stars = Scatter(partition, join([part[:-1] for part in unknowns], np.int64))
        self._to_elements = Scatter(partition, join([numbers[e] for e in domain.owned], np.int64))

    def __call__(self, load: Floats) -> Floats:
        local = self._to_stars.gather(self._to_elements.add(load))
        for factors, part in zip(self._factors, np.split(local, self._offsets[1:]), strict=False):
            part[:] = factors.solve(part)
        return self._to_elements.gather(self._to_stars.add(local))

    def _stars(self) -> Iterator[tuple[list[int], Layout]]:
        """The elements around each vertex whose first element is owned, with zero outer rim."""
        domain, layouts = self._domain, {}
        mesh, fixed = domain.mesh, domain.boundary.fixed
        for vertex in np.unique(mesh.cells[domain.partition.span]):
            if mesh.star(vertex).min() in domain.owned:
                # A star that is the whole domain needs holding.
                floats = not domain.boundary.sides and len(mesh.star(vertex)) == mesh.size
                star = Patch(
                    mesh, mesh.star(vertex), np.arange(len(fixed)) == 0 if floats else fixed
                )
                counts = self._elements.counts[star.members]
                if (key := star.key + counts.tobytes()) not in layouts:
                    layouts[key] = Layout(star, counts)
                yield star.members.tolist(), layouts[key]

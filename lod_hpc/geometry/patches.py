"""Patches of coarse elements, and the numbering of the skeleton nodes that are free in them."""

import numpy as np

from lod_hpc.algebra.dissection import Dissection
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.table import Rows
from lod_hpc.support.arrays import Integers, offsets_of


class Patch:
    """A set of elements. Nodes are free unless `fixed`, or on the outer rim without `free_rim`.

    Patches with equal `key` have the same layout, as shifted patches of a box do.
    """

    def __init__(
        self, mesh: CoarseMesh, members: Integers, fixed: Rows, free_rim: bool = False
    ) -> None:
        self.mesh = mesh
        self.members, self.positions = mesh.arranged(members)
        entities = mesh.entities[self.members, :-1]
        distinct, first, inverse, count = np.unique(entities.ravel(), True, True, True)
        free = ~fixed[distinct] & (free_rim | (count == mesh.valence[distinct]))
        # An entity is called by the place where it first appears, which a shift keeps.
        self.labels = np.where(free, first, -1).astype(np.int32)[inverse].reshape(entities.shape)
        self.key = self.labels.tobytes() + mesh.kinds[self.members].tobytes()

    def place_of(self, element: int) -> int:
        """Where `element` stands among the members."""
        return int((self.members == element).argmax())


class Layout:
    """Member m has the variables `variables[offsets[m]:offsets[m + 1]]`, -1 for a node not free.

    These are its rim nodes and then, if `inner` is given, that many unknowns of its own.
    """

    def __init__(self, patch: Patch, inner: Integers | None = None) -> None:
        mesh, labels = patch.mesh, patch.labels
        self._positions = patch.positions
        is_first = labels.ravel() == np.arange(labels.size)
        first = offsets_of(is_first * mesh.entity_sizes[mesh.entities[patch.members, :-1]].ravel())
        self.size = int(first[-1])
        lists = []
        for place, member in enumerate(patch.members):
            label = labels[place][mesh.lattice(member).entity_of_rim]
            variables = np.where(label >= 0, first[label] + mesh.rim_offsets(member), -1)
            if inner is not None:
                variables = np.append(variables, self.size + np.arange(inner[place]))
                self.size += int(inner[place])
            lists.append(variables)
        self.offsets = offsets_of([len(variables) for variables in lists]).astype(np.int32)
        self.variables = np.concatenate(lists).astype(np.int32)
        self._dissections: dict[int | None, Dissection] = {}

    def of(self, place: int) -> Integers:
        """The variables of one member."""
        return self.variables[self.offsets[place] : self.offsets[place + 1]]

    def dissection(self, last: int | None = None) -> Dissection:
        """An order in which to eliminate the variables, with those of the member `last` last."""
        if last not in self._dissections:
            pattern = (self.size, self.offsets, self.variables, self._positions)
            self._dissections[last] = Dissection(*pattern, last=last)
        return self._dissections[last]

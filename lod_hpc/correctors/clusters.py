"""Eliminations that shifted patches share.

A 2D box is tiled with clusters of 2 × 2 elements. A cluster is condensed to its rim once, and
then stands for its elements in every patch that holds all four. In 3D that rim is so large that
nothing would be gained.
"""

from collections import OrderedDict
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from lod_hpc.algebra.dissection import Dissection, Factors, Scratch
from lod_hpc.correctors.element import Element
from lod_hpc.correctors.patch import PatchProblem
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.geometry.table import Rows
from lod_hpc.support.arrays import Floats, Integers, offsets_of
from lod_hpc.support.profile import Profile

KEPT_CLUSTERS = 100  # those of about 20 × 20 elements, which the order of the patches stays in
_LEAST_MEMBERS, _MOST_MEMBERS, _LEAST_RIM = 30, 200, 96  # for sharing to pay


def shares_eliminations(dimension: int, members: int, rim: int) -> bool:
    """Whether a patch of a box uses clusters."""
    return dimension == 2 and _LEAST_MEMBERS <= members <= _MOST_MEMBERS and rim >= _LEAST_RIM


class _Cluster:
    """The pattern of a cluster. Variable v is the node `nodes[v]` of its rims, end to end."""

    def __init__(self, whole: Patch, inside: Patch) -> None:
        layout = Layout(whole)
        variables, nodes = np.unique(layout.variables, return_index=True)
        nodes = nodes[variables >= 0]
        is_inner = Layout(inside).variables[nodes] >= 0
        order = np.argsort(is_inner, kind="stable")
        renamed = np.append(np.argsort(order), -1)[layout.variables]
        self.nodes, self.kept = nodes[order], int((~is_inner).sum())
        centres = whole.positions
        self.dissection = Dissection(layout.size, layout.offsets, renamed, centres, self.kept)


@dataclass
class _Tiling:
    """A patch as `clusters` and `singles`, with the `dissection` of its `outer` variables.

    A cluster comes with the places of its members, and its variables in the patch's layout.
    """

    clusters: list[tuple[_Cluster, list[int], Integers]]
    singles: list[int]
    outer: Integers
    dissection: Dissection


class ClusteredFactors:
    """The factors of a patch: those of its clusters, and the `outer` ones."""

    def __init__(self, tiling: _Tiling, inner: list[Factors], outer: Factors) -> None:
        self._tiling, self._inner, self._outer = tiling, inner, outer
        self.entries = outer.entries + sum(factors.entries for factors in inner)

    def solve_in_place(self, values: Floats) -> Floats:
        """Write the solutions over the loads, whose last row stands for nodes that are not free."""
        parts = list(zip(self._tiling.clusters, self._inner, strict=True))
        for (cluster, _, variables), factors in parts:
            if values[variables[cluster.kept :]].any():
                local = values[variables]
                factors.sweep(local, is_forward=True)
                values[variables] = local
        values[self._tiling.outer] = self._outer.solve_in_place(values[self._tiling.outer])
        values[-1] = 0
        for (cluster, _, variables), factors in parts:
            local = values[variables]
            factors.sweep(local, is_forward=False)
            values[variables[cluster.kept :]] = local[cluster.kept :]
        return values


class Clusters:
    """Factorises patches, and keeps the clusters that were used last."""

    def __init__(self, fixed: Rows, profile: Profile) -> None:
        self._fixed, self._profile = fixed, profile
        self._patterns: dict[bytes, _Cluster] = {}
        self._tilings: WeakKeyDictionary[Layout, dict[bytes, _Tiling]] = WeakKeyDictionary()
        self._kept: OrderedDict[tuple[object, ...], tuple[Factors, Floats]] = OrderedDict()

    def factorise(self, problem: PatchProblem, scratch: Scratch) -> ClusteredFactors | None:
        """The factors of the problem's patch, or None if clusters do not pay there."""
        mesh, members = problem.patch.mesh, problem.members
        if not isinstance(mesh, BoxMesh):
            return None
        if not shares_eliminations(mesh.dimension, len(members), members[0].rim):
            return None
        index, tilings = (
            mesh.unwrapped(problem.patch.members),
            self._tilings.setdefault(problem.layout, {}),
        )
        # Patches with one layout may differ in whether they reach the Dirichlet sides.
        fixed = self._fixed[mesh.entities[problem.patch.members, :-1]]
        if (key := (index[0] % 2).tobytes() + fixed.tobytes()) not in tilings:
            tilings[key] = self._tile(mesh, problem, index // 2)
        tiling = tilings[key]
        condensed = [
            self._condensed(cluster, [members[place] for place in places])
            for cluster, places, _ in tiling.clusters
        ]
        blocks = [schur for _, schur in condensed] + [members[p].energy for p in tiling.singles]
        self._profile.flops["patches"] += tiling.dissection.flops
        outer = tiling.dissection.factorise_blocks(blocks, scratch)
        return ClusteredFactors(tiling, [factors for factors, _ in condensed], outer)

    def _condensed(self, cluster: _Cluster, members: list[Element]) -> tuple[Factors, Floats]:
        if (key := (cluster, *members)) not in self._kept:
            if len(self._kept) >= KEPT_CLUSTERS:
                self._kept.popitem(last=False)
            self._kept[key] = cluster.dissection.condense_blocks([m.energy for m in members])
            self._profile.flops["patches"] += cluster.dissection.flops
        self._kept.move_to_end(key)
        return self._kept[key]

    def _tile(self, mesh: BoxMesh, problem: PatchProblem, tiles: Integers) -> _Tiling:
        layout, clusters, singles = problem.layout, [], []
        labels, is_outer = tiles @ [1, tiles[:, 0].max() + 1], np.ones(layout.size, bool)
        for label in np.unique(labels):
            places = np.flatnonzero(labels == label).tolist()
            if len(places) < 4:
                singles += places
                continue
            cluster = self._pattern(mesh, problem.patch.members[places])
            variables = np.concatenate([layout.of(place) for place in places])[cluster.nodes]
            is_outer[variables[cluster.kept :]] = False
            clusters.append((cluster, places, variables))
        cliques = [variables[: cluster.kept] for cluster, _, variables in clusters]
        cliques += [layout.of(place) for place in singles]
        renamed = np.append(np.cumsum(is_outer) - 1, -1)[np.concatenate(cliques)]
        # A single lies where its tile does, so that the cuts run between the tiles.
        centres = tiles[[places[0] for _, places, _ in clusters] + singles]
        starts, (outer,) = offsets_of(list(map(len, cliques))), np.nonzero(is_outer)
        return _Tiling(clusters, singles, outer, Dissection(len(outer), starts, renamed, centres))

    def _pattern(self, mesh: BoxMesh, members: Integers) -> _Cluster:
        whole, inside = (Patch(mesh, members, self._fixed, free) for free in (True, False))
        if (key := whole.key + inside.key) not in self._patterns:
            self._patterns[key] = _Cluster(whole, inside)
        return self._patterns[key]

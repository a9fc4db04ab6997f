"""Coarse meshes of any shape, each element refined uniformly."""

import warnings
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.geometry.cells import CELLS
from lod_hpc.geometry.lattice import lattice_of
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.mesh_data import MeshData
from lod_hpc.geometry.ordering import bisection_order, reading_order
from lod_hpc.geometry.shape import Shape
from lod_hpc.support.arrays import Floats, Integers, describe_point, join, positions_in


class UnstructuredMesh(CoarseMesh):
    """The mesh `data`, renumbered by position, with `refinement` fine cells along each edge.

    Each cell may list its corners in either sense. If the mesh `is_from_file`, a warning names
    parts that touch without sharing their nodes.

    Attributes:
        memberships: a row (element, tag) for each region that an element is in.
    """

    def __init__(self, data: MeshData, refinement: int, is_from_file: bool = False) -> None:
        cell = CELLS[data.cell_type]
        if data.vertices.shape[1] != cell.dimension:
            raise InputError(
                f"the mesh has {cell.name} cells in {data.vertices.shape[1]} dimensions. "
                "Surfaces and curves are not supported: use a flat mesh or a volume mesh."
            )
        if cell.is_simplex and refinement & (refinement - 1):
            raise InputError(
                f"a {cell.name} is refined by halving, so {refinement} fine cells per edge are "
                "not possible. Use a power of two."
            )
        self.data, self.refinement = data, refinement
        number = reading_order(data.vertices)
        cells = data.cells[:, np.argsort(cell.gmsh_order)]
        order = bisection_order(data.vertices[cells].mean(axis=1))
        super().__init__(
            data.vertices[np.argsort(number)],
            number[cells[order]],
            [lattice_of(cell, (refinement,) * cell.dimension)],
            np.zeros(len(cells), np.int64),
        )
        self.regions, self.region_names = data.regions[order], dict(data.region_names)
        further = np.column_stack(
            [np.argsort(order)[data.further_regions[:, 0]], data.further_regions[:, 1]]
        )
        self.memberships = np.vstack([np.column_stack([range(self.size), self.regions]), further])
        self._check_cells()
        self._name_sides(number)
        self._shapes: dict[bytes, Shape] = {}
        for notice in [*data.notices, *(self._seams() if is_from_file else ())]:
            warnings.warn(notice, LodWarning, stacklevel=2)

    def shape(self, element: int) -> Shape:
        corners = self.vertices[self.cells[element]] - self.origin(element)
        unit = 2.0 ** np.ceil(np.log2(1.1 * np.abs(corners).max()) - 42)
        key = np.append(np.rint(corners / unit) + 0.0, unit).tobytes()
        if key not in self._shapes:
            self._shapes[key] = Shape(self.lattices[0], corners)
        return self._shapes[key]

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        found, reference = np.full(len(points), -1), np.zeros(points.shape)
        (finite,) = np.nonzero(np.isfinite(points).all(axis=1))
        for batch in np.array_split(finite, len(finite) // 200_000 + 1):
            # SciPy's tree can recurse without end on points that coincide up to round-off.
            jitter = 1e-4 * self._radii.min() * np.random.default_rng(0).random(points[batch].shape)
            near = KDTree(points[batch] + jitter).query_ball_point(self.centres, self._radii)
            elements = np.repeat(np.arange(self.size), [len(hits) for hits in near])
            candidates = batch[join(near, np.int64)]
            local, inside = self._invert(elements, points[candidates])
            # Of the elements that share a point, the first gets it.
            hits, first = np.unique(candidates[inside], return_index=True)
            found[hits], reference[hits] = elements[inside][first], local[inside][first]
        return found, reference

    @cached_property
    def _radii(self) -> Floats:
        spokes = self.vertices[self.cells] - self.centres[:, None]
        return 1.001 * np.linalg.norm(spokes, axis=2).max(axis=1)

    def _invert(self, elements: Integers, points: Floats) -> tuple[Floats, np.ndarray]:
        """Reference coordinates by Newton's method, and whether they are inside the cell."""
        origins = self.vertices[self.cells[elements, 0]]
        corners, points = self.vertices[self.cells[elements]] - origins[:, None], points - origins
        local = np.tile(self.cell.corners.mean(axis=0), (len(points), 1))
        active = np.arange(len(points))
        for _ in range(30):
            here, around = local[active], corners[active]
            miss = points[active] - np.einsum("pc,pcx->px", self.cell.hats(here), around)
            jacobians = around.transpose(0, 2, 1) @ self.cell.hat_gradients(here)
            here = here + np.linalg.solve(jacobians, miss[:, :, None])[:, :, 0]
            # The map is invertible in the cell only.
            here = here if self.cell.is_simplex else here.clip(0, 1)
            moved = np.abs(here - local[active]).max(axis=1) > 1e-8
            local[active] = here
            if not len(active := active[moved]):
                break
        hats = self.cell.hats(local)
        miss = np.abs(points - np.einsum("pc,pcx->px", hats, corners)).max(axis=1)
        radii = self._radii[elements]
        allowed = 1e-8 + 8 * self.resolution.max() / radii
        return local, (hats.min(axis=1) >= -allowed) & (miss <= allowed * radii)

    def _check_cells(self) -> None:
        """Refuse a cell that is twisted, flat or folded over."""
        corners = self.vertices[self.cells] - self.centres[:, None]
        gradients = self.cell.hat_gradients(self.cell.corners.astype(float))
        volumes = np.linalg.det(np.einsum("ecx,pca->epxa", corners, gradients))
        sense = np.sign(volumes.sum(axis=1))
        least = 1e-12 * self._radii**self.dimension
        bad = (volumes * sense[:, None]).min(axis=1) <= least
        if not bad.any():
            bad = self._folded()
        if bad.any():
            raise InputError(
                f"the mesh has an inverted or degenerate {self.cell.name} at "
                f"{describe_point(self.centres[bad.argmax()])}. Repair its corners or their order."
            )

    def _folded(self) -> np.ndarray:
        """The elements that lie on the same side of a facet as their neighbour across it."""
        facets = self.entities[:, self.cell.facets]
        corners = np.array([self.cell.entities[entity] for entity in self.cell.facets])
        points = self.vertices[self.cells[:, corners]].reshape(facets.size, -1, self.dimension)
        _, first, inverse = np.unique(facets.ravel(), return_index=True, return_inverse=True)
        spans = (points[:, 1 : self.dimension] - points[:, :1])[first][inverse]
        inward = np.repeat(self.centres, len(corners), axis=0) - points.mean(axis=1)
        side = np.sign(np.linalg.det(np.concatenate([spans, inward[:, None]], axis=1)))
        clash = (np.abs(np.bincount(inverse, side)) > 1) | (np.bincount(inverse) > 2)
        count = clash[inverse].reshape(facets.shape).sum(axis=1)
        return (count > 0) & (count == count.max())

    def _seams(self) -> list[str]:
        """A notice if there is a cell right behind a facet of the boundary."""
        middles = self.vertices[self.facet_vertices].mean(axis=1)
        behind = self.locate(middles + 1e-5 * (middles - self.centres[self.facet_element]))[0]
        if not (touching := (behind >= 0) & (behind != self.facet_element)).any():
            return []
        return [
            f"parts of the mesh touch but share no nodes, at {touching.sum()} facets such as the "
            f"one at {describe_point(middles[touching.argmax()])}, so they count as boundary. "
            "Unless a crack is meant, merge the duplicate nodes with Gmsh's Coherence or "
            "BooleanFragments."
        ]

    def _name_sides(self, number: Integers) -> None:
        known = np.sort(self.facet_vertices, axis=1)
        names = {tag: name for name, tag in self.data.side_names.items()}
        self.aliases = self.geometric_sides()
        untagged = np.ones(len(known), bool)
        for tag, vertices in self.data.sides.items():
            facets = positions_in(known, np.sort(number[vertices], axis=1))
            facets = np.unique(facets[facets >= 0])
            if len(facets):
                self.aliases[tag] = self.aliases[names.get(tag, tag)] = facets
            if untagged[facets].any():
                self.sides[names.get(tag, tag)] = facets[untagged[facets]]
                untagged[facets] = False
        if untagged.any():
            self.sides["untagged"] = np.flatnonzero(untagged)

    def parts(self) -> Integers:
        return connected_components(self.stars.T @ self.stars, directed=False)[1]

"""From the mesh that a user gives to a coarse mesh, divided among the ranks."""

import os
from math import prod
from numbers import Integral
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.mg.mesh import HierarchyBase

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import GridField
from lod_hpc.files.gmsh import read_gmsh
from lod_hpc.geometry.box import Box, Counts, coarse_counts, fine_edges, periodic_axes
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.cells import CELLS
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.unstructured import UnstructuredMesh
from lod_hpc.offline import defaults, memory
from lod_hpc.offline.plan import Parameters
from lod_hpc.parallel.partition import balanced
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.problem.firedrake_meshes import mesh_data
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Floats

MeshLike: TypeAlias = Box | fd.MeshGeometry | HierarchyBase | str | os.PathLike[str]


def distribute(mesh: CoarseMesh, layers: int, ranks: Ranks) -> Grid:
    """Balance the time of condensing an element and of solving its patch, in flops. Collective."""
    counts, dimension = np.array([len(a.cells) for a in mesh.lattices], float), mesh.dimension

    def costs_of(span: slice) -> Floats:
        cells, members = counts[mesh.lattice_index[span]], mesh.patch_sizes(layers, span)
        # Nested dissection costs the cube of the separator, and the rest grows with the size.
        separator = (members * cells) ** (1 - 1 / dimension)
        dissection = [0, 12, 4][dimension - 1] * separator**3
        return 4e4 * dimension * cells + 1e7 + 2e5 * members + dissection

    return Grid(mesh, balanced(ranks, mesh.size, costs_of))


def refinement_of(hierarchy: HierarchyBase, refinement: Counts | None) -> int:
    """The fine cells per coarse edge, which a `refinement` must agree with."""
    factor = 2 ** ((len(hierarchy) - 1) * hierarchy.refinements_per_level)
    if refinement not in (None, factor):
        raise InputError(
            f"the hierarchy has {factor} fine cells per coarse edge, not {refinement}. "
            "Leave out refinement."
        )
    return factor


def box_mesh(
    box: Box, refinement: Counts | None, grid: GridField | None, asked: Parameters, ranks: Ranks
) -> BoxMesh:
    """The mesh of a box. `grid` is the coefficient's."""
    if box.coarse is None and refinement is not None:
        raise InputError("refinement needs a number of coarse elements. Give the box one.")
    edges, axes, given = fine_edges(box, refinement, grid)
    fine = [len(planes) - 1 for planes in edges]
    periodic = periodic_axes(box, axes)
    if box.coarse is None:
        counts = defaults.coarse_counts(
            edges, asked.degree, asked.method, asked.polynomials_in(len(edges))
        )
        coarse = tuple(max(n, 1 + wraps) for n, wraps in zip(counts, periodic, strict=True))
    else:
        coarse = coarse_counts(box, fine, axes, given)
    memory.check_sizes(
        prod(coarse), [f // c for f, c in zip(fine, coarse, strict=True)], ranks, True
    )
    return BoxMesh(edges, coarse, axes, periodic)


def unstructured_mesh(
    given: MeshLike, refinement: Counts | None, degree: int | None, ranks: Ranks
) -> UnstructuredMesh:
    """The mesh of a Gmsh file or of Firedrake."""
    data: Any = None
    if is_file := isinstance(given, str | os.PathLike):
        with ranks.together():
            data = None if ranks.rank else read_gmsh(given)
        data = ranks.comm.bcast(data)
    else:
        data = mesh_data(given)
    cell = CELLS[data.cell_type]
    refinement = defaults.refinement(cell, degree) if refinement is None else refinement
    if not isinstance(refinement, Integral) or int(refinement) < 1:
        raise InputError(f"refinement must be one whole number from 1 on, not {refinement!r}.")
    memory.check_sizes(len(data.cells), [int(refinement)] * cell.dimension, ranks)
    return UnstructuredMesh(data, int(refinement), is_from_file=is_file)

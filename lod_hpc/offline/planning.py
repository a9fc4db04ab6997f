"""From the user's arguments to a domain and settings: all that precedes the long work."""

import copy
import os
from collections.abc import Iterable
from dataclasses import replace
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
from firedrake.mg.mesh import HierarchyBase
from mpi4py import MPI

from lod_hpc.correctors.modes import contrast
from lod_hpc.errors import InputError
from lod_hpc.fields.grid import GridField
from lod_hpc.files.gmsh import read_gmsh
from lod_hpc.geometry.boundary import Boundary, Side
from lod_hpc.geometry.box import Box, Counts, coarse_counts, fine_edges
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.cells import CELLS
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.unstructured import UnstructuredMesh
from lod_hpc.offline import defaults, memory
from lod_hpc.offline.settings import Settings, check_count
from lod_hpc.parallel.partition import Partition, balanced_cuts
from lod_hpc.parallel.ranks import Ranks, ranks_of
from lod_hpc.problem.coefficient import sample_coefficient
from lod_hpc.problem.data import as_field, read_data
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.firedrake_meshes import mesh_data


def plan(
    given: Any,
    coefficient: Any,
    refinement: Counts | None,
    dirichlet_sides: Side | Iterable[Side],
    comm: MPI.Intracomm | None,
    degree: int | None,
    oversampling: int | str | None,
    **others: Any,
) -> tuple[Domain, Settings]:
    """Check the arguments of `MultiscaleSpace`, choose what they leave open, and sample A."""
    if degree is not None:
        check_count("degree", degree)
    fine_mesh = None
    if isinstance(given, HierarchyBase):
        given, fine_mesh, refinement = _ends_of(given, refinement)
    ranks = ranks_of(getattr(given, "comm", comm))
    if isinstance(given, Box):
        coefficient = read_data(coefficient, "coefficient", ranks, _dimension_of(given))
        grid = coefficient if isinstance(coefficient, GridField) else None
        mesh: CoarseMesh = _box_mesh(given, refinement, grid, degree, ranks)
    else:
        mesh = _unstructured_mesh(given, refinement, degree, ranks)

    degree = defaults.degree(mesh) if degree is None else degree
    oversampling = defaults.oversampling(mesh) if oversampling is None else oversampling
    settings = Settings(degree, oversampling, **others)
    _check_room(mesh, degree)
    boundary, partition = Boundary(mesh, dirichlet_sides), distribute(mesh, settings, ranks)
    field = as_field(coefficient, "coefficient", mesh, ranks)
    values = sample_coefficient(field, mesh, partition.owned, ranks)
    return Domain(mesh, boundary, degree, partition, values, fine_mesh), settings


def vary_domain(domain: Domain, degree: int | None, dirichlet_sides: Any) -> Domain:
    """`domain` with those of the two that are given."""
    if degree is not None and degree != domain.degree:
        check_count("degree", degree)
        _check_room(domain.mesh, degree)
        values = list(domain.coefficients.values())
        domain = Domain(
            domain.mesh, domain.boundary, degree, domain.partition, values, domain.fine_mesh
        )
    if dirichlet_sides is not None:
        domain = copy.copy(domain)
        domain.boundary = Boundary(domain.mesh, dirichlet_sides)
    return domain


def differences(domain: Domain, path: Any, coefficient: Any, dirichlet_sides: Any) -> list[str]:
    """Which of the given arguments would not make `domain`. Collective."""
    mesh, ranks, agrees = domain.mesh, domain.ranks, {}
    if path is not None:
        other = _unstructured_mesh(path, 1, None, ranks)
        pairs = [(other.vertices, mesh.vertices), (other.cells, mesh.cells)]
        agrees["mesh"] = all(np.array_equal(*pair) for pair in pairs)
    if coefficient is not None:
        values = sample_coefficient(
            domain.field(coefficient, "coefficient"), mesh, domain.owned, ranks
        )
        agrees["coefficient"] = all(
            new.shape == old.shape and np.allclose(new, old, rtol=1e-12, atol=0)
            for new, old in zip(values, domain.coefficients.values(), strict=True)
        )
    if dirichlet_sides is not None:
        facets = Boundary(mesh, dirichlet_sides).is_dirichlet
        agrees["dirichlet_sides"] = np.array_equal(facets, domain.boundary.is_dirichlet)
    return [name for name, same in agrees.items() if ranks.max(not same)]


def distribute(mesh: CoarseMesh, settings: Settings, ranks: Ranks) -> Partition:
    """Balance the time of condensing an element and of solving its patch, in flops."""
    cells = np.array([len(lattice.cells) for lattice in mesh.lattices], float)[mesh.lattice_index]
    members, dimension = mesh.patch_sizes(settings.layers(mesh)), mesh.dimension
    # Nested dissection costs the cube of the separator, and the rest grows with the size.
    separator = (members * cells) ** (1 - 1 / dimension)
    costs = 4e4 * dimension * cells + 1e7 + 2e5 * members + [0, 12, 4][dimension - 1] * separator**3
    return Partition(ranks, balanced_cuts(costs, ranks.size))


def local_contrast(domain: Domain) -> float:
    """The largest contrast inside one coarse element. Collective."""
    ratios = (contrast(domain.mesh.shape(e), values) for e, values in domain.coefficients.items())
    return float(domain.ranks.max(max(ratios, default=1.0)))


def settle(domain: Domain, settings: Settings, contrast: float) -> Settings:
    """Decide what is still `auto`."""
    if settings.method == "auto":
        method = "adapted" if contrast > defaults.CONTRAST_THRESHOLD else "splod"
        settings = replace(settings, method=method)
    if settings.coarse_solve == "auto":
        large = domain.ranks.size > 1 and memory.outgrows_root(domain.mesh, settings)
        settings = replace(settings, coarse_solve="distributed" if large else "root")
    return settings


def _ends_of(hierarchy: Any, refinement: Counts | None) -> tuple[Any, Any, int]:
    factor = 2 ** ((len(hierarchy) - 1) * hierarchy.refinements_per_level)
    if refinement not in (None, factor):
        raise InputError(
            f"the hierarchy has {factor} fine cells per coarse edge, not {refinement}. "
            "Leave out refinement."
        )
    return hierarchy[0], hierarchy[-1], factor


def _dimension_of(box: Box) -> int | None:
    listed = [v for v in (box.edges, box.fine, box.coarse, box.size) if isinstance(v, list | tuple)]
    return box.dimension or max(map(len, listed), default=None)


def _box_mesh(
    box: Box, refinement: Counts | None, grid: GridField | None, degree: int | None, ranks: Ranks
) -> BoxMesh:
    if box.coarse is None and refinement is not None:
        raise InputError("refinement needs a number of coarse elements. Give the box one.")
    edges, axes, given = fine_edges(box, refinement, grid)
    fine = [len(planes) - 1 for planes in edges]
    if box.coarse is None:
        coarse = defaults.coarse_counts(edges, degree)
    else:
        coarse = coarse_counts(box, fine, axes, given)
    memory.check_sizes(prod(coarse), [f // c for f, c in zip(fine, coarse, strict=True)], ranks)
    return BoxMesh(edges, coarse, axes)


def _unstructured_mesh(
    given: Any, refinement: Counts | None, degree: int | None, ranks: Ranks
) -> UnstructuredMesh:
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
    return UnstructuredMesh(data, int(refinement), is_oriented=is_file)


def _check_room(mesh: CoarseMesh, degree: int) -> None:
    least, cells = mesh.cell.least_refinement(degree), mesh.fewest_cells
    if cells >= least:
        return
    rule = f"p + {mesh.cell.least_refinement(0)} = {least}"
    cure = "fewer coarse elements or more fine cells"
    if not isinstance(mesh, BoxMesh):
        cure = f"{(least - 1).bit_length()} refinements (--refine) or more"
    raise InputError(
        f"degree {degree} on a {mesh.cell.name} needs at least {rule} fine cells per coarse edge, "
        f"and there are {cells}. Use {cure}" + (", or a lower degree." if degree else ".")
    )

"""Stored spaces. docs/storage.md describes the format."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from lod_hpc.algebra.scatter import Block
from lod_hpc.correctors.element import Element, MemoryBudget
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.geometry.lattice import facet_cells
from lod_hpc.offline import meshing, planning
from lod_hpc.offline.basis import Basis
from lod_hpc.offline.elements import KEPT_FACTORS, Elements, share_equal
from lod_hpc.offline.galerkin import check_indices
from lod_hpc.offline.model import CoarseModel
from lod_hpc.offline.plan import Parameters, Plan, layers_of
from lod_hpc.offline.stage import coarse_system
from lod_hpc.parallel.memory import check_more
from lod_hpc.parallel.ranks import ranks_of
from lod_hpc.problem.domain import Domain, Polynomials
from lod_hpc.problem.grid import Grid
from lod_hpc.problem.mass_terms import MassTerms
from lod_hpc.storage.container import Columns, Container, open_container, write_container
from lod_hpc.storage.identity import extensions
from lod_hpc.storage.meshes import flatten_mesh, restore_mesh
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of
from lod_hpc.support.version import VERSION

_PARAMETERS = ("degree", "oversampling", "method", "patch_solver")


def save_space(path: Path, model: CoarseModel) -> None:
    """Write the space. Collective."""
    domain, elements, blocks = model.plan.domain, model.elements, model.basis.blocks
    mesh_header, mesh_arrays = flatten_mesh(domain.mesh)
    shapes = domain.ranks.allgather(
        [values.shape[1:] for values in domain.coefficients.values()][:1]
    )
    described = model.plan.describe()
    header = {
        "lod_hpc_version": VERSION,
        **{name: described[name] for name in _PARAMETERS},
        "polynomials": domain.polynomials.kind,
        "dirichlet_sides": list(domain.boundary.names),
        "value_shape": next(shape for found in shapes for shape in found),
        "mesh": mesh_header,
        "revision": model.plan.asked.revision,
        "has_kept_patches": bool(domain.ranks.max(model.kept is None or len(model.kept))),
    }
    upper, held = model.system.upper(), _held_elements(model.plan)
    rows = model.basis.first_columns[held.start : held.stop + 1] - model.system.holders.owned.start
    columns: Columns = {
        "coefficient": ("<f8", list(domain.coefficients.values())),
        "extra_moments": ("<f8", [elements[number].extra for number in domain.owned]),
        "basis_columns": ("<i8", [block.columns for block in blocks]),
        "basis_values": ("<f8", [block.values for block in blocks]),
        "matrix_lengths": ("<i8", np.split(np.diff(upper.indptr), rows[1:])[:-1]),
        "matrix_columns": ("<i4", np.split(upper.indices, upper.indptr[rows[1:]])[:-1]),
        "matrix_values": ("<f8", np.split(upper.data, upper.indptr[rows[1:]])[:-1]),
    }
    arrays = {f"mesh/{name}": array for name, array in mesh_arrays.items()}
    if domain.terms.has_reaction or domain.terms.sides:
        header["robin_sides"] = list(domain.terms.sides)
        arrays |= {f"robin_sides/{i}": side for i, side in enumerate(domain.terms.sides.values())}
        columns = {**columns, **_term_columns(domain)}
    version = 2 if extensions(model.plan) else 1
    write_container(path, domain.ranks, header, arrays, columns, version)


def load_space(path: Path, asked: Parameters, comm: MPI.Intracomm | None) -> CoarseModel:
    """Read this rank's part. Elements are condensed again when a solve first needs them."""
    ranks = ranks_of(comm)
    with ranks.together(), open_container(path) as file:
        header = file.header
        mesh = restore_mesh(header["mesh"], file.arrays("mesh"))
        stored = {name: header[name] for name in _PARAMETERS}
        stored["polynomials"] = header.get("polynomials", "coordinate")
        asked = replace(asked, **stored, revision=header.get("revision", 1))
        boundary = Boundary(mesh, header["dirichlet_sides"])
    check_more(path.stat().st_size / ranks.size, ranks)
    grid = meshing.distribute(mesh, layers_of(mesh, header["oversampling"]), ranks)
    with ranks.together(), open_container(path) as file:
        owned, lattices = grid.owned, [mesh.lattice(number) for number in grid.owned]
        values = [a.reshape(-1, *header["value_shape"]) for a in file.records("coefficient", owned)]
        extras = file.records("extra_moments", owned)
        extras = [rows.reshape(-1, a.size) for rows, a in zip(extras, lattices, strict=True)]
        parts = zip(
            file.records("basis_columns", owned), file.records("basis_values", owned), strict=True
        )
        blocks = [Block(columns, rims.reshape(len(columns), -1)) for columns, rims in parts]
        terms = _read_terms(file, grid)

    coefficients, budget = dict(zip(owned, values, strict=True)), MemoryBudget(KEPT_FACTORS)
    domain = Domain(
        Polynomials(grid, header["degree"], stored["polynomials"]),
        boundary,
        coefficients,
        MassTerms.of(grid, *terms),
    )
    contrast, method = planning.local_contrast(grid, domain.floored), header["method"]
    plan = Plan(domain, asked, method, header["oversampling"], "auto", frozenset(), contrast)
    plan = planning.settled(plan)
    own = {
        number: Element(domain.operator(number, floored=True), budget, extra)
        for number, extra in zip(owned, extras, strict=True)
    }
    basis = Basis(plan, Elements(domain.polynomials, share_equal(own), budget), blocks)
    held = _held_elements(plan)
    with ranks.together(), open_container(path) as file:
        data, columns, lengths = (
            file.run(f"matrix_{n}", held)[0] for n in ("values", "columns", "lengths")
        )
        check_indices(basis.size, len(data))
        offsets = offsets_of(lengths).astype(columns.dtype)
        upper = csr_array((data, columns, offsets), (len(lengths), basis.size))
    system = coarse_system(plan, basis, upper)
    return CoarseModel(plan, basis, system, None if header.get("has_kept_patches") else {})


def _term_columns(domain: Domain) -> Columns:
    """By element: c in its cells, and H on its Robin facets end to end. Either may be empty."""
    robin: dict[int, list[Floats]] = {element: [] for element in domain.owned}
    for facet, values in domain.terms.robin.items():
        robin[int(domain.mesh.facet_element[facet])].append(values)
    return {
        "reaction": ("<f8", [domain.terms.reaction.get(e, np.empty(0)) for e in domain.owned]),
        "robin": ("<f8", list(map(join, robin.values()))),
    }


def _read_terms(
    file: Container, grid: Grid
) -> tuple[dict[int, Floats], dict[str, Integers], dict[int, Floats]]:
    """The arguments of `MassTerms.of`."""
    if (names := file.header.get("robin_sides")) is None:
        return {}, {}, {}
    mesh, sides = grid.mesh, {name: file.array(f"robin_sides/{i}") for i, name in enumerate(names)}
    facets = grid.own_facets(np.sort(join(list(sides.values()), np.int64)))
    places = zip(mesh.facet_element[facets], mesh.facet_entity[facets].tolist(), strict=True)
    ends = offsets_of(
        [len(facet_cells(mesh.lattice(element), entity)) for element, entity in places]
    )
    robin = np.split(file.run("robin", grid.owned)[0], ends[1:])
    reaction = dict(zip(grid.owned, file.records("reaction", grid.owned), strict=True))
    return reaction, sides, dict(zip(facets.tolist(), robin, strict=False))


def _held_elements(plan: Plan) -> range:
    """The elements whose rows of the coarse matrix this rank holds."""
    domain = plan.domain
    if plan.coarse_solve == "distributed":
        return domain.owned
    return range(domain.mesh.size if domain.ranks.rank else 0, domain.mesh.size)

"""Stored spaces. docs/storage.md describes the format."""

from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from lod_hpc import __version__
from lod_hpc.correctors.element import MemoryBudget
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.offline import memory, planning
from lod_hpc.offline.basis import Basis
from lod_hpc.offline.description import describe
from lod_hpc.offline.elements import Elements
from lod_hpc.offline.patches import Block
from lod_hpc.offline.settings import Settings
from lod_hpc.offline.stage import Offline
from lod_hpc.parallel.ranks import ranks_of
from lod_hpc.problem.domain import Domain
from lod_hpc.storage.container import Columns, open_container, write_container
from lod_hpc.storage.meshes import flatten_mesh, restore_mesh
from lod_hpc.support.arrays import offsets_of
from lod_hpc.support.profile import Profile

_PARAMETERS = ("degree", "oversampling", "method", "patch_solver")


def save_space(path: Path, offline: Offline) -> None:
    """Write the space. Collective."""
    domain, elements, blocks = offline.domain, offline.elements, offline.basis.blocks
    mesh_header, mesh_arrays = flatten_mesh(domain.mesh)
    shapes = domain.ranks.comm.allgather(
        [values.shape[1:] for values in domain.coefficients.values()][:1]
    )
    described = describe(domain, offline.settings)
    header = {
        "lod_hpc_version": __version__,
        **{name: described[name] for name in _PARAMETERS},
        "dirichlet_sides": list(domain.boundary.names),
        "value_shape": next(shape for found in shapes for shape in found),
        "mesh": mesh_header,
    }
    upper, held = offline.system.upper(), _held_elements(offline)
    rows = elements.first_columns[held.start : held.stop + 1] - offline.system.holders.owned.start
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
    write_container(path, domain.ranks, header, arrays, columns)


def load_space(
    path: Path,
    comm: MPI.Intracomm | None,
    profile: Profile,
    coarse_solve: str,
    solver_parameters: dict[str, Any],
) -> Offline:
    """Read this rank's part. Elements are condensed again when a solve first needs them."""
    ranks = ranks_of(comm)
    with ranks.together(), open_container(path) as file:
        header = file.header
        mesh = restore_mesh(header["mesh"], file.arrays("mesh"))
        stored = {name: header[name] for name in _PARAMETERS}
        settings = Settings(
            **stored, coarse_solve=coarse_solve, solver_parameters=solver_parameters
        )
        boundary = Boundary(mesh, header["dirichlet_sides"])
    memory.check_more(path.stat().st_size / ranks.size, ranks)
    partition = planning.distribute(mesh, settings, ranks)
    with ranks.together(), open_container(path) as file:
        owned, lattices = partition.owned, [mesh.lattice(number) for number in partition.owned]
        values = [a.reshape(-1, *header["value_shape"]) for a in file.records("coefficient", owned)]
        extras = file.records("extra_moments", owned)
        extras = [rows.reshape(-1, a.size) for rows, a in zip(extras, lattices, strict=True)]
        parts = zip(
            file.records("basis_columns", owned), file.records("basis_values", owned), strict=True
        )
        blocks = [Block(columns, rims.reshape(len(columns), -1)) for columns, rims in parts]

    domain = Domain(mesh, boundary, settings.degree, partition, values)
    elements = Elements(domain, MemoryBudget(memory.KEPT_FACTORS), extras)
    offline = Offline(elements, planning.settle(domain, settings, 1.0), profile)
    offline.basis, held = Basis(elements, blocks), _held_elements(offline)
    with ranks.together(), open_container(path) as file:
        data, columns, lengths = (
            file.run(f"matrix_{n}", held)[0] for n in ("values", "columns", "lengths")
        )
        starts = offsets_of(lengths).astype(columns.dtype)
        upper = csr_array((data, columns, starts), (len(lengths), offline.basis.size))
    offline.set_up_system(upper)
    return offline


def _held_elements(offline: Offline) -> range:
    """The elements whose rows of the coarse matrix this rank holds."""
    domain = offline.domain
    if offline.settings.coarse_solve == "distributed":
        return domain.owned
    return range(domain.mesh.size if domain.ranks.rank else 0, domain.mesh.size)

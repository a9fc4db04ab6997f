"""How much memory a space will take, counted before anything large is allocated."""

from collections.abc import Sequence
from math import prod

import numpy as np
import psutil

from lod_hpc.correctors.element import interior_bytes
from lod_hpc.errors import InputError
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.offline.settings import Settings
from lod_hpc.offline.system import solves_directly
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats
from lod_hpc.support.limits import free_memory

# What the build may spend on keeping the elements' factors. A second solve lifts this limit.
KEPT_FACTORS = 2.0**30
_INTERPRETER = 310e6  # Python with Firedrake, and its compiled forms
_ADAPTED_GROWTH = 1.6  # moments per element over those of sp-LOD
_ENTRY = 12  # bytes of an entry of a sparse matrix


class TooLarge(InputError):
    """The problem needs more memory than there is."""


def check_sizes(elements: int, counts: Sequence[int], ranks: Ranks) -> None:
    """Refuse, before there is a mesh, too many `elements` with `counts` fine cells per edge."""
    nodes = prod(count + 1 for count in counts)
    rim = nodes - prod(count - 1 for count in counts)
    share = max(elements / ranks.size, 1)
    least = 700.0 * nodes + 1000.0 * elements + share * (8.0 * nodes + 2.0 * rim**2)
    check_fit(_INTERPRETER + least, ranks, "at least")


def check_fit(needed: float, ranks: Ranks, how: str = "about") -> None:
    """Refuse if the ranks of any machine together need more than it has. Collective."""
    used, free = psutil.Process().memory_info().rss, free_memory()
    all_needed, all_used = ranks.machine.allreduce(np.array([needed, min(used, needed)]))
    with ranks.together():
        if all_needed - all_used > psutil.virtual_memory().available or needed - used > free:
            raise TooLarge(
                f"the problem needs {how} {all_needed / 1e9:.3g} GB of memory on a machine with "
                f"{ranks.machine.size} of the ranks, and {(free + all_used) / 1e9:.3g} GB "
                "are there. Use more machines, a smaller oversampling or degree, or fewer cells."
            )


def check_more(needed: float, ranks: Ranks) -> None:
    """Refuse if `needed` bytes do not fit beside those in use. Collective."""
    check_fit(psutil.Process().memory_info().rss + needed, ranks)


def spare(ranks: Ranks) -> float:
    """The bytes that this rank can take without crowding the others on its machine."""
    return free_memory() / (3 * ranks.machine.size)


def matrix_entries(mesh: CoarseMesh, settings: Settings) -> Floats:
    """The entries of the coarse matrix's upper triangle, by the element of their row."""
    count, layers = _moments(mesh, settings), settings.layers(mesh)
    near, further, furthest = (mesh.patch_sizes(2 * layers + more) for more in range(3))
    if settings.method == "adapted":
        return count**2 * furthest / 2
    if settings.method == "plod":
        return count**2 * near / 2
    return (count**2 * near + (2 * count - 1) * (further - near) + furthest - further) / 2


def outgrows_root(mesh: CoarseMesh, settings: Settings) -> bool:
    """Whether the coarse matrix is too large for one rank to hold and apply alone."""
    return _ENTRY * matrix_entries(mesh, settings).sum() > 400e6


def estimate(domain: Domain, settings: Settings) -> float:
    """This rank's peak bytes while it builds the space and solves once."""
    mesh, own = domain.mesh, domain.partition.span
    count, layers = _moments(mesh, settings), settings.layers(mesh)
    rims, nodes = np.array([(a.rim, a.size) for a in mesh.lattices], float)[mesh.lattice_index].T
    members, reached = mesh.patch_sizes(layers), mesh.patch_sizes(layers + 1)
    beyond = {"adapted": count, "splod": 1, "plod": 0}[settings.method]
    blocks = 8 * rims * (count * members + beyond * (reached - members))
    energies = 8 * (rims + count) ** 2
    halo = np.zeros(mesh.size, bool)
    halo[domain.near] = True
    halo = mesh.grown(halo, layers - 1)
    halo[own] = False

    interiors = np.array([interior_bytes(lattice, int(count)) for lattice in mesh.lattices])
    kept = min(interiors[mesh.lattice_index[own]].sum(), KEPT_FACTORS)
    shapes = {mesh.shape(element) for element in domain.owned}
    per_node = 8 * (count + 3**mesh.dimension * (mesh.dimension + 1))
    total = _INTERPRETER + 1000 * mesh.size + sum(per_node * s.lattice.size for s in shapes)
    total += sum(1200 * 3 ** (mesh.dimension - 2) * lattice.size for lattice in mesh.lattices)
    total += kept + (energies + blocks + 16 * nodes + 8e3)[own].sum() + energies[halo].sum()
    if total > 100 * free_memory():
        return total  # and even the layout of a patch might not fit
    seeds = 8 * (rims * mesh.patch_sizes(1) * beyond)[own].sum()
    patches = _patch_bytes(domain, settings, members) + seeds + 0.6 * blocks[halo].sum()
    return total + max(patches, _coarse_bytes(domain, settings))


def reference_bytes(domain: Domain) -> float:
    """This rank's share of the fine matrix and its Cholesky factors."""
    nodes = float(domain.fine_numbering.size)
    per_node = [300, 500 + 36 * np.log2(nodes), 2000 + 100 * nodes ** (1 / 3)]
    return nodes * per_node[domain.mesh.dimension - 1] / domain.ranks.size


def _moments(mesh: CoarseMesh, settings: Settings) -> float:
    count = len(mesh.cell.exponents(settings.degree))
    return count * (_ADAPTED_GROWTH if settings.method == "adapted" else 1.0)


def _patch_bytes(domain: Domain, settings: Settings, members: np.ndarray) -> float:
    """The factors and the workspace of this rank's largest patch."""
    if not domain.owned:
        return 0.0
    mesh, centre = domain.mesh, domain.owned[members[domain.partition.span].argmax()]
    around = mesh.neighbourhoods(np.array([centre]), settings.layers(mesh)).indices
    if settings.patch_solver == "saddle":
        return (
            4000.0
            * mesh.lattice(centre).size
            * (len(around) * mesh.dimension + len(domain.owned) / 4)
        )
    dissection = Layout(Patch(mesh, around, domain.boundary.fixed)).dissection
    return 8.0 * (dissection.factor_size + dissection.work_size)


def _coarse_bytes(domain: Domain, settings: Settings) -> float:
    """The matrix exists twice while PETSc copies it, and a direct solver adds its factors."""
    mesh, entries = domain.mesh, matrix_entries(domain.mesh, settings)
    size, own = _moments(mesh, settings) * mesh.size, entries[domain.partition.span].sum()
    factors = 8 * min(size**2, 12 * entries.sum()) if solves_directly(size, mesh.dimension) else 0
    if settings.coarse_solve == "distributed" and domain.ranks.size > 1:
        return 3 * _ENTRY * own + factors / domain.ranks.size
    return _ENTRY * 1.5 * own if domain.ranks.rank else 2 * _ENTRY * entries.sum() + factors

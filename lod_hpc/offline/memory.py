"""How much memory a space will take, counted before anything large is allocated."""

from collections.abc import Sequence
from math import prod

import numpy as np

from lod_hpc.correctors.element import interior_bytes
from lod_hpc.fine.solver import fine_bytes
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.offline.elements import KEPT_FACTORS
from lod_hpc.offline.plan import Plan
from lod_hpc.offline.system import solves_directly
from lod_hpc.parallel.memory import INTERPRETER, check_fit
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.arrays import Floats
from lod_hpc.support.limits import free_memory

_ADAPTED_GROWTH = 1.6  # moments per element over those of sp-LOD
_ENTRY = 12  # bytes of an entry of a sparse matrix
_ORDER, _TOPOLOGY = 80, 1000  # what every rank needs for each element of a box, and of a mesh


def check_sizes(elements: int, counts: Sequence[int], ranks: Ranks, is_box: bool = False) -> None:
    """Refuse, before there is a mesh, too many `elements` with `counts` fine cells per edge."""
    nodes = prod(count + 1 for count in counts)
    share = max(elements / ranks.size, 1)
    whole = _ORDER if is_box else _TOPOLOGY
    least = 700.0 * nodes + whole * elements + share * (1000 + 8.0 * nodes)
    check_fit(INTERPRETER + least, ranks, "at least")


def matrix_entries(plan: Plan) -> Floats:
    """The entries of the coarse matrix's upper triangle in the rows of each owned element."""
    mesh, own = plan.domain.mesh, plan.domain.partition.span
    count, layers = _moments(plan), plan.layers
    near, further, furthest = (mesh.patch_sizes(2 * layers + more, own) for more in range(3))
    if plan.method == "adapted":
        return count**2 * furthest / 2
    if plan.method == "plod":
        return count**2 * near / 2
    return (count**2 * near + (2 * count - 1) * (further - near) + furthest - further) / 2


def outgrows_root(plan: Plan) -> bool:
    """Whether the coarse matrix is too large for one rank to hold and apply alone. Collective."""
    return bool(_ENTRY * plan.domain.ranks.sum(matrix_entries(plan).sum()) > 400e6)


def estimate(plan: Plan) -> float:
    """This rank's peak bytes while it builds the space and solves once. Collective."""
    domain = plan.domain
    if plan.method == "fine":
        return INTERPRETER + fine_bytes(domain)
    mesh, own = domain.mesh, domain.partition.span
    count, layers, coarse = _moments(plan), plan.layers, _coarse_bytes(plan)
    by_lattice = np.array([(a.rim, a.size) for a in mesh.lattices], float)
    rims, nodes = by_lattice[mesh.lattice_index[own]].T
    members, reached = mesh.patch_sizes(layers, own), mesh.patch_sizes(layers + 1, own)
    beyond = {"adapted": count, "splod": 1, "plod": 0}[plan.method]
    blocks = (8 * rims * (count * members + beyond * (reached - members))).sum()
    energies = (8 * (rims + count) ** 2).sum()
    near = np.zeros(mesh.size, bool)
    near[domain.grid.near] = True
    # The elements of the halo, for each owned one.
    halo = np.count_nonzero(mesh.grown(near, layers - 1)) / len(rims) - 1 if len(rims) else 0

    interiors = np.array([interior_bytes(lattice, int(count)) for lattice in mesh.lattices])
    kept = min(interiors[mesh.lattice_index[own]].sum(), KEPT_FACTORS)
    shapes = {mesh.shape(element) for element in domain.owned}
    per_node = 8 * (count + 3**mesh.dimension * (mesh.dimension + 1))
    total = INTERPRETER + sum(per_node * s.lattice.size for s in shapes)
    total += (_ORDER if isinstance(mesh, BoxMesh) else _TOPOLOGY) * mesh.size
    total += sum(1200 * 3 ** (mesh.dimension - 2) * lattice.size for lattice in mesh.lattices)
    total += kept + (1 + halo) * energies + blocks + (16 * nodes + 9e3).sum()
    if total > 100 * free_memory():
        return total  # and even the layout of a patch might not fit
    starts = 8 * (rims * mesh.patch_sizes(1, own) * beyond).sum()
    patches = _patch_bytes(plan, members) + starts + 0.6 * halo * blocks
    return total + max(patches, coarse)


def _moments(plan: Plan) -> float:
    count = plan.domain.polynomials.count
    return count * (_ADAPTED_GROWTH if plan.method == "adapted" else 1.0)


def _patch_bytes(plan: Plan, members: np.ndarray) -> float:
    """The factors and the workspace of this rank's largest patch."""
    domain = plan.domain
    if not domain.owned:
        return 0.0
    mesh, centre = domain.mesh, domain.owned[members.argmax()]
    around = mesh.neighbourhoods(np.array([centre]), plan.layers).indices
    if plan.asked.patch_solver == "saddle":
        return (
            4000.0
            * mesh.lattice(centre).size
            * (len(around) * mesh.dimension + len(domain.owned) / 4)
        )
    dissection = Layout(Patch(mesh, around, domain.boundary.fixed)).dissection
    return 8.0 * (dissection.factor_size + dissection.work_size)


def _coarse_bytes(plan: Plan) -> float:
    """The matrix exists twice while PETSc copies it, and a direct solver adds its factors."""
    domain = plan.domain
    mesh, own = domain.mesh, matrix_entries(plan).sum()
    size, entries = _moments(plan) * mesh.size, domain.ranks.sum(own)
    factors = 8 * min(size**2, 12 * entries) if solves_directly(size, mesh.dimension) else 0
    if plan.coarse_solve == "distributed" and domain.ranks.size > 1:
        return 3 * _ENTRY * own + factors / domain.ranks.size
    return _ENTRY * 1.5 * own if domain.ranks.rank else 2 * _ENTRY * entries + factors

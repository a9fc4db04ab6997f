"""How much memory a space will take, counted before anything large is allocated."""

from collections.abc import Sequence
from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from lod_hpc.correctors.clusters import KEPT_CLUSTERS, shares_eliminations
from lod_hpc.correctors.element import Element, MemoryBudget, interior_bytes
from lod_hpc.fine.solver import fine_bytes
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.offline.elements import add_all_modes, kept_factors
from lod_hpc.offline.galerkin import check_indices
from lod_hpc.offline.plan import Plan
from lod_hpc.offline.system import solves_directly
from lod_hpc.parallel.memory import INTERPRETER, check_fit
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.arrays import Floats
from lod_hpc.support.limits import free_memory

_ADAPTED_GROWTH = 1.3  # moments per element over those of sp-LOD, where too little is at stake
_SAMPLES, _SAMPLED_BYTES = 48, 150e6  # the elements that are tried, if more than this is
_ENTRY = 12  # bytes of an entry of a sparse matrix
_ORDER, _TOPOLOGY = 150, 1000  # what every rank needs for each element of a box, and of a mesh
_COUNTS: WeakKeyDictionary[object, dict[object, Floats]] = WeakKeyDictionary()


def check_sizes(elements: int, counts: Sequence[int], ranks: Ranks, is_box: bool = False) -> None:
    """Refuse, before there is a mesh, too many `elements` with `counts` fine cells per edge."""
    nodes = prod(count + 1 for count in counts)
    share = max(elements / ranks.size, 1)
    whole = _ORDER if is_box else _TOPOLOGY
    least = 700.0 * nodes + whole * elements + share * (1000 + 8.0 * nodes)
    check_fit(INTERPRETER + least, ranks, "at least")


def matrix_entries(plan: Plan) -> Floats:
    """The entries of the coarse matrix's upper triangle by owned element. Collective."""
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


def check_matrix(plan: Plan) -> None:
    """Refuse a coarse matrix whose indices will not fit their integers. Collective."""
    domain, own = plan.domain, matrix_entries(plan).sum()
    size, entries = _moments(plan) * domain.mesh.size, domain.ranks.sum(own)
    with domain.ranks.together():
        check_indices(size, own if plan.coarse_solve == "distributed" else entries)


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
    # A rim node is stored once for two elements or more, with the columns that reach them all.
    columns = count * members + beyond * (reached - members)
    blocks = ((3.6 * rims + 12 * 3 ** (mesh.dimension - 1)) * columns).sum()
    energies = (8 * (rims + count) ** 2).sum()
    near = np.zeros(mesh.size, bool)
    near[domain.grid.near] = True
    # The elements of the halo, for each owned one.
    halo = np.count_nonzero(mesh.grown(near, layers - 1)) / len(rims) - 1 if len(rims) else 0

    interiors = np.array([interior_bytes(lattice, int(count)) for lattice in mesh.lattices])
    kept = min(interiors[mesh.lattice_index[own]].sum(), kept_factors(mesh.dimension))
    shapes = {mesh.shape(element) for element in domain.owned}
    per_node = 8 * (count + 3**mesh.dimension * (mesh.dimension + 1))
    total = INTERPRETER + sum(per_node * s.lattice.size for s in shapes)
    total += (_ORDER if isinstance(mesh, BoxMesh) else _TOPOLOGY) * mesh.size
    total += sum(1200 * 3 ** (mesh.dimension - 2) * lattice.size for lattice in mesh.lattices)
    total += kept + (1 + halo) * energies + blocks + (16 * nodes + 9e3).sum()
    if total > 100 * free_memory():
        return total  # and even the layout of a patch might not fit
    patches = _patch_bytes(plan, members) + 0.6 * halo * blocks
    if plan.method == "adapted":  # the shares of the vertices between solved and unsolved patches
        waiting = min(2 * len(rims) ** (1 - 1 / mesh.dimension), len(rims))
        patches += 4 * 4**mesh.dimension * count * rims.max(initial=0) * waiting
    return total + max(patches, coarse)


def _moments(plan: Plan) -> float:
    """Those of an average element. Modes are counted on a sample. Collective."""
    domain, count = plan.domain, plan.domain.polynomials.count
    if plan.method != "adapted" and not plan.slow_modes:
        return count
    mesh, reach = domain.mesh, min(2 * plan.layers + 3, domain.mesh.size)
    columns = count * min(reach**mesh.dimension, mesh.size)
    if 4 * mesh.size * columns * (mesh.lattices[0].rim + 3 * count) < _SAMPLED_BYTES:
        return count * _ADAPTED_GROWTH
    known = _COUNTS.setdefault(domain, {})
    if (
        key := (plan.method, plan.asked.revision, plan.slow_modes and plan.slow_modes.cut)
    ) not in known:
        # Steps of the golden ratio fall in with no period of the mesh.
        places = np.arange(1, min(_SAMPLES, mesh.size // 8 + 1) + 1) * (5**0.5 - 1) / 2 % 1
        sums = np.zeros(2)
        with domain.ranks.together():
            for number in (places * mesh.size).astype(int).tolist():
                if number in domain.owned:
                    values = domain.floored[number]
                    element = Element(domain.space(number), values, MemoryBudget(0))
                    add_all_modes(plan, number, element)
                    sums += element.count, 1
        known[key] = domain.ranks.sum(sums)
    return float(known[key][0] / known[key][1])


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
    layout, rim = Layout(Patch(mesh, around, domain.boundary.fixed)), mesh.lattice(centre).rim
    total = 8.0 * (layout.dissection().factor_size + layout.dissection().work_size)
    if isinstance(mesh, BoxMesh) and shares_eliminations(mesh.dimension, len(around), rim):
        total += 48.0 * rim**2 * min(KEPT_CLUSTERS, len(domain.owned) / 4 + len(around))
    return total


def _coarse_bytes(plan: Plan) -> float:
    """The matrix exists twice while PETSc copies it, and a direct solver adds its factors."""
    domain = plan.domain
    mesh, own = domain.mesh, matrix_entries(plan).sum()
    size, entries = _moments(plan) * mesh.size, domain.ranks.sum(own)
    factors = 8 * min(size**2, 12 * entries) if solves_directly(size, mesh.dimension) else 0
    if plan.coarse_solve == "distributed":  # and multigrid factorises groups of elements
        return 3 * _ENTRY * own + 2e4 * len(domain.owned)
    return _ENTRY * 1.5 * own if domain.ranks.rank else 2 * _ENTRY * entries + factors

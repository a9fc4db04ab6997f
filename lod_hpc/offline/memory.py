"""How much memory the offline stage will take: the sum of what each of its phases allocates."""

from collections.abc import Sequence
from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from lod_hpc.correctors.element import Element, MemoryBudget
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.offline.blocks import block_bytes
from lod_hpc.offline.coarse_solvers import ENTRY, Sizes
from lod_hpc.offline.elements import add_all_modes, element_footprint
from lod_hpc.offline.galerkin import check_indices
from lod_hpc.offline.patches import patch_bytes
from lod_hpc.offline.plan import Plan
from lod_hpc.offline.system import solver_for
from lod_hpc.parallel.memory import INTERPRETER, Footprint, check_fit
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.arrays import Floats
from lod_hpc.support.limits import free_memory

# Modes are counted on a sample of elements, unless the basis is so small that a guess will do.
_SAMPLES, _SAMPLED_BYTES, _GUESSED_GROWTH = 48, 150e6, 1.3
_ORDER, _TOPOLOGY = 150, 1000  # bytes on every rank for each element of a box, and of a mesh
_COUNTS: WeakKeyDictionary[object, dict[object, Floats]] = WeakKeyDictionary()


def footprint(plan: Plan) -> Footprint:
    """What this rank allocates to build the space and to solve once. Collective."""
    mesh, count, halo = plan.domain.mesh, _moments(plan), _halo(plan)
    basis, topology = (
        block_bytes(plan, _functions(plan)),
        _ORDER if isinstance(mesh, BoxMesh) else _TOPOLOGY,
    )
    total = element_footprint(plan, count, halo) + _coarse_footprint(plan)
    total += Footprint({"the coarse mesh": topology * mesh.size, "the basis": basis})
    if total.peak > 100 * free_memory():
        return total  # and even the layout of a patch might not fit
    # The sums for other ranks' elements have only the columns that come from this rank.
    return total + Footprint({}, {"the patches": patch_bytes(plan, count) + 0.6 * halo * basis})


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
    count, layers = _functions(plan), plan.layers
    near, further, furthest = (mesh.patch_sizes(2 * layers + more, own) for more in range(3))
    wide = plan.scheme.wide_functions(count)
    # Two functions meet over one more layer for each of them that is wide.
    return (
        count**2 * near
        + wide * (2 * count - wide) * (further - near)
        + wide**2 * (furthest - further)
    ) / 2


def outgrows_root(plan: Plan) -> bool:
    """Whether the coarse matrix is too large for one rank to hold and apply alone. Collective."""
    return bool(ENTRY * plan.domain.ranks.sum(matrix_entries(plan).sum()) > 400e6)


def check_matrix(plan: Plan) -> None:
    """Refuse a coarse matrix whose indices will not fit their integers. Collective."""
    domain, own = plan.domain, matrix_entries(plan).sum()
    size, entries = _functions(plan) * domain.mesh.size, domain.ranks.sum(own)
    with domain.ranks.together():
        check_indices(size, own if plan.coarse_solve == "distributed" else entries)


def _halo(plan: Plan) -> float:
    """The elements that this rank borrows, for each that it owns."""
    domain, near = plan.domain, np.zeros(plan.domain.mesh.size, bool)
    near[domain.grid.near] = True
    covered = np.count_nonzero(domain.mesh.grown(near, plan.layers - 1))
    return covered / len(domain.owned) - 1 if domain.owned else 0.0


def _functions(plan: Plan) -> float:
    """The number of basis functions of an average element. Collective."""
    return plan.scheme.functions(_moments(plan))


def _moments(plan: Plan) -> float:
    """The number of moments of an average element. Collective."""
    domain, count = plan.domain, plan.domain.polynomials.count
    if not (plan.scheme.has_own_moments or plan.slow_modes):
        return count
    mesh, reach = domain.mesh, min(2 * plan.layers + 3, domain.mesh.size)
    columns = count * min(reach**mesh.dimension, mesh.size)
    if 4 * mesh.size * columns * (mesh.lattices[0].rim + 3 * count) < _SAMPLED_BYTES:
        return count * _GUESSED_GROWTH
    known = _COUNTS.setdefault(domain, {})
    if (key := (plan.scheme, plan.slow_modes and plan.slow_modes.cut)) not in known:
        # Steps of the golden ratio fall in with no period of the mesh.
        places = np.arange(1, min(_SAMPLES, mesh.size // 8 + 1) + 1) * (5**0.5 - 1) / 2 % 1
        sums = np.zeros(2)
        with domain.ranks.together():
            for number in (places * mesh.size).astype(int).tolist():
                if number in domain.owned:
                    element = Element(domain.operator(number, floored=True), MemoryBudget(0))
                    add_all_modes(plan, number, element)
                    sums += element.count, 1
        known[key] = domain.ranks.sum(sums)
    return float(known[key][0] / known[key][1])


def _coarse_footprint(plan: Plan) -> Footprint:
    """The coarse matrix and its solver. Collective."""
    domain, is_distributed = plan.domain, plan.coarse_solve == "distributed"
    own, unknowns = matrix_entries(plan).sum(), _functions(plan) * domain.mesh.size
    entries = own if is_distributed else domain.ranks.sum(own)
    sizes = Sizes(plan, unknowns, entries)
    solver = solver_for(sizes)
    if not domain.ranks.rank or is_distributed:
        return Footprint({"the coarse matrix": ENTRY * entries}) + solver.footprint(sizes)
    sent = Footprint({}, {"the coarse matrix": 1.5 * ENTRY * own})
    return sent + solver.footprint(sizes) if solver.needs_all_ranks else sent

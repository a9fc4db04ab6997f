"""The starts and the patch problems of this rank's elements."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.correctors.clusters import KEPT_CLUSTERS, shares_eliminations
from lod_hpc.correctors.condensed import CondensedSolver
from lod_hpc.correctors.element import Element
from lod_hpc.correctors.patch import PatchProblem
from lod_hpc.correctors.reuse import Counted, Recorded, Records, ReusingEqual
from lod_hpc.correctors.saddle import SaddleSolver
from lod_hpc.correctors.starts import Functions, Lifts, Starts
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.offline.basis import first_columns, free_moments
from lod_hpc.offline.blocks import Blocks, sum_correctors
from lod_hpc.offline.elements import Elements
from lod_hpc.offline.plan import Plan
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile

_SADDLE_BYTES = 4000.0  # measured, for each node of a submesh with its LU factors


def make_starts(
    plan: Plan,
    elements: Elements,
    lifts: Lifts,
    with_basis: bool = True,
    numbers: Sequence[int] | None = None,
) -> Starts:
    """The starts of the lifts and the basis on the owned elements, or on `numbers`. Collective."""
    domain, numbers = plan.domain, plan.domain.owned if numbers is None else numbers
    columns = first_columns(plan, elements) if with_basis else None
    functions = Functions(
        domain.mesh, domain.boundary, columns, lifts, lambda n: domain.space(n).volume
    )
    if plan.scheme.is_adapted:
        elements.require(domain.grid.near)
    with domain.ranks.together():
        return plan.scheme.starts(functions, numbers, elements)


def patches_of(plan: Plan, elements: Elements, starts: Starts) -> csr_array:
    """The members of each start's patch as a row. Those of other ranks are fetched. Collective."""
    members = plan.domain.mesh.neighbourhoods(np.array(list(starts), np.int64), plan.layers)
    elements.require(np.unique(members.indices))
    return members


def solve_patches(
    plan: Plan,
    elements: Mapping[int, Element],
    starts: Starts,
    members: csr_array,
    profile: Profile,
    records: Sequence[Records] = (),
) -> Iterator[tuple[PatchProblem, Floats]]:
    """Each patch's problem, with its correctors t_K."""
    if not plan.scheme.has_correctors:
        return
    options, boundary = plan.asked.options("patch_"), plan.domain.boundary
    solver = plan.scheme.patch_solver(boundary) or CondensedSolver(boundary.fixed, options, profile)
    if plan.asked.patch_solver == "saddle":
        solver = SaddleSolver(plan.domain.mesh, sorted(elements), options)
    solver = Counted(ReusingEqual(solver), profile, "patches_computed")
    for kept in reversed(records):
        solver = Recorded(solver, kept, profile)
    for problem in profile.track(
        _problems(plan, elements, starts, members), "patches", len(starts)
    ):
        yield problem, solver.solve(problem)


def correct(
    plan: Plan,
    elements: Elements,
    starts: Starts,
    profile: Profile,
    records: Sequence[Records] = (),
) -> Blocks:
    """For each owned element, the block of the functions Σ_K (v_K − t_K). Collective."""
    members = patches_of(plan, elements, starts)
    correctors = solve_patches(plan, elements, starts, members, profile, records)
    return sum_correctors(elements, starts, members, correctors, free_moments(plan, elements))


def patch_bytes(plan: Plan, count: float) -> float:
    """What solving this rank's largest patch allocates, for elements with `count` moments."""
    domain, mesh, owned = plan.domain, plan.domain.mesh, len(plan.domain.owned)
    if not owned:
        return 0.0
    centre = domain.owned[mesh.patch_sizes(plan.layers, domain.partition.span).argmax()]
    members, lattice = (
        mesh.neighbourhoods(np.array([centre]), plan.layers).indices,
        mesh.lattice(centre),
    )
    total = 0.0
    if plan.scheme.is_adapted:
        # The elements on the front between solved and unsolved patches each hold rim values
        # from half of their 2^d vertices, with the functions of 2^d elements.
        front = min(2 * owned ** (1 - 1 / mesh.dimension), owned)
        total += front * 8 * lattice.rim / 2 * 4**mesh.dimension * count
    if plan.asked.patch_solver == "saddle":
        return total + _SADDLE_BYTES * lattice.size * (len(members) * mesh.dimension + owned / 4)
    dissection = Layout(Patch(mesh, members, domain.boundary.fixed)).dissection()
    if isinstance(mesh, BoxMesh) and shares_eliminations(mesh.dimension, len(members), lattice.rim):
        # A cluster has twice an element's rim, so its matrix and factors take 4 + 2 times rim².
        total += 8 * 6 * lattice.rim**2 * min(KEPT_CLUSTERS, owned / 4 + len(members))
    return total + 8.0 * (dissection.factor_size + dissection.work_size)


def _problems(
    plan: Plan, elements: Mapping[int, Element], starts: Starts, members: csr_array
) -> Iterator[PatchProblem]:
    """Neighbours come one after the other, as they share work, and so do equal patches."""
    domain = plan.domain
    groups: dict[tuple[bytes, tuple[Element, ...]], list[tuple[int, int, Patch]]] = defaultdict(
        list
    )
    for centre, around in zip(starts, np.split(members.indices, members.indptr[1:]), strict=False):
        patch = Patch(domain.mesh, around, domain.boundary.fixed)
        content = tuple(elements[member] for member in patch.members.tolist())
        groups[patch.key, content].append((patch.place_of(centre), centre, patch))
    order, layouts = list(groups), {}
    if plan.asked.patch_solver == "saddle":  # which cuts a submesh whenever the layout changes
        order.sort(key=lambda group: group[0])
    left = Counter(key for key, _ in order)
    for key, content in order:
        for _, centre, patch in sorted(groups.pop((key, content))):
            if key not in layouts:
                counts = np.array([member.count for member in content])
                layouts[key] = Layout(patch, None if plan.scheme.is_dual else counts)
            yield PatchProblem(centre, starts[centre], patch, layouts[key], content)
        left[key] -= 1
        if not left[key]:
            del layouts[key]

"""After a local change of A: only what depends on the changed elements is computed again.

The basis is a sum over the patches, and the coarse matrix a sum over the elements. So the old
terms that the change touches are computed once more and taken out, and the new ones are put in.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.correctors.element import Element
from lod_hpc.correctors.patch import PatchProblem, Start
from lod_hpc.offline.basis import Basis
from lod_hpc.offline.blocks import Blocks, sum_correctors
from lod_hpc.offline.elements import Elements, condense_elements
from lod_hpc.offline.galerkin import galerkin_matrix
from lod_hpc.offline.model import CoarseModel, KeptPatch
from lod_hpc.offline.patches import make_starts, patches_of, solve_patches
from lod_hpc.offline.plan import Plan
from lod_hpc.offline.stage import build_model, coarse_system
from lod_hpc.offline.system import holders_of
from lod_hpc.problem.dirichlet import side_lifts
from lod_hpc.support.arrays import Floats, Integers, offsets_of
from lod_hpc.support.profile import Profile

# A patch that is replaced is solved twice, so beyond this share a fresh build is clearly faster.
_MOST_REPLACED = 0.75
# The factor by which subtractions may have shrunk the coarse matrix's entries, and so cost digits.
_MOST_CANCELLATION = 1e3


def update_model(old: CoarseModel, plan: Plan, reuse: float, profile: Profile) -> CoarseModel:
    """The model of `plan`, which differs from `old`'s in A alone. Collective.

    A patch is kept if A has changed in it by less than `reuse`, up to a common factor.
    """
    domain, ranks = plan.domain, plan.domain.ranks
    with profile.phase("elements"):
        ready, changed = _unchanged_elements(old, plan, reuse * plan.scheme.is_dual)
        elements = condense_elements(plan, profile, ready, old.elements.budget)
    if old.kept is None or not plan.scheme.is_dual:
        return build_model(plan, profile, elements=elements)

    with profile.phase("starts"):
        reach = max(plan.layers, plan.scheme.is_adapted)  # its starts depend on the neighbours
        near = domain.mesh.neighbourhoods(ranks.concatenate(changed), reach).indices
        touched = sorted({*old.kept, *(n for n in np.unique(near).tolist() if n in domain.owned)})
        around = np.unique(domain.mesh.neighbourhoods(np.array(touched, np.int64), 1).indices)
        old_starts, starts = (
            make_starts(
                one, own, side_lifts(domain, own.first_columns[-1], around), numbers=touched
            )
            for one, own in ((old.plan, old.elements), (plan, elements))
        )
        with ranks.together():  # each is needed several times
            old_starts, starts = dict(old_starts), dict(starts)
    with profile.phase("patches"):
        members = patches_of(old.plan, old.elements, old_starts)
        patches_of(plan, elements, starts)
        before = _as_solved(old, old_starts, members)
        kept = _still_good(before, elements, reuse if reach == plan.layers else 0.0)
        replaced = [centre for centre in touched if centre not in kept]
    if ranks.sum(len(replaced)) > _MOST_REPLACED * domain.mesh.size:
        return build_model(plan, profile, elements=elements)

    with profile.phase("patches"):
        profile.counts["patches_kept"] += len(kept)
        withdrawn = _solved_again(old, {centre: before[centre] for centre in replaced}, old_starts)
        fresh = _solved(plan, elements, {centre: starts[centre] for centre in replaced}, profile)
        taken = sum_correctors(old.elements, old_starts, members, withdrawn)
        given = sum_correctors(elements, starts, members, fresh)
        basis, covered = _new_basis(old.basis, plan, elements, taken, given)
    with profile.phase("coarse_matrix"):
        upper, cancellation = _new_matrix(old, basis, covered, plan, profile)
    with profile.phase("coarse_factors"):
        system = coarse_system(plan, basis, upper)
        return CoarseModel(plan, basis, system, kept, cancellation)


def _unchanged_elements(
    old: CoarseModel, plan: Plan, reuse: float
) -> tuple[dict[int, Element], Integers]:
    """The elements that need no search for modes, and the numbers of those in which A differs."""
    ready, changed = {}, []
    with plan.domain.ranks.together():
        for number in plan.domain.owned:
            element, operator = old.elements[number], plan.domain.operator(number, floored=True)
            if operator.equals(element.operator):
                ready[number] = element
                continue
            changed.append(number)
            if reuse and _is_slight([operator.ratio_range(element.operator)], reuse):
                # Its patches can be kept only if it keeps its moments.
                ready[number] = Element(operator, old.elements.budget, element.extra)
    return ready, np.array(changed, np.int64)


def _is_slight(ratios: Sequence[tuple[float, float]], reuse: float) -> bool:
    lows, highs = zip(*ratios, strict=True)
    return max(highs) < min(lows) * (1 + reuse) ** 2


def _as_solved(
    old: CoarseModel, starts: Mapping[int, Start], members: csr_array
) -> dict[int, KeptPatch]:
    """What each patch was last solved with."""
    assert old.kept is not None
    patches, origin = {}, object()
    for centre, around in zip(starts, np.split(members.indices, members.indptr[1:]), strict=False):
        elements = {number: old.elements[number] for number in around.tolist()}
        patches[centre] = old.kept.get(centre) or KeptPatch(starts[centre], elements, origin)
    return patches


def _still_good(
    patches: Mapping[int, KeptPatch], elements: Elements, reuse: float
) -> dict[int, KeptPatch]:
    @cache
    def change(then: Element, now: Element) -> tuple[float, float]:
        if not np.array_equal(then.extra, now.extra):
            return 0.0, np.inf
        return now.operator.ratio_range(then.operator)

    return {
        centre: patch
        for centre, patch in patches.items()
        if reuse and _is_slight([change(a, elements[n]) for n, a in patch.members.items()], reuse)
    }


def _solved(
    plan: Plan, elements: Mapping[int, Element], starts: Mapping[int, Start], profile: Profile
) -> Iterator[tuple[PatchProblem, Floats]]:
    members = plan.domain.mesh.neighbourhoods(np.array(list(starts), np.int64), plan.layers)
    return solve_patches(plan, elements, starts, members, profile)


def _solved_again(
    old: CoarseModel, patches: Mapping[int, KeptPatch], starts: Mapping[int, Start]
) -> Iterator[tuple[PatchProblem, Floats]]:
    """The correctors that are in the old basis, under that basis's columns."""
    by_origin: dict[object, dict[int, KeptPatch]] = defaultdict(dict)
    for centre, patch in patches.items():
        by_origin[patch.origin][centre] = patch
    for group in by_origin.values():
        elements = {n: element for patch in group.values() for n, element in patch.members.items()}
        then = {c: replace(patch.start, columns=starts[c].columns) for c, patch in group.items()}
        yield from _solved(old.plan, elements, then, Profile())


def _renumbered(columns: Integers, old: Elements, new: Elements) -> Integers:
    """The new number of each old column, or -1 if its element now has fewer moments."""
    owners = np.searchsorted(old.first_columns, columns, side="right") - 1
    moved = columns - old.first_columns[owners] + new.first_columns[owners]
    is_lift = columns >= old.first_columns[-1]
    return np.where(is_lift | (moved < new.first_columns[owners + ~is_lift]), moved, -1)


def _new_basis(
    old: Basis, plan: Plan, elements: Elements, taken: Blocks, given: Blocks
) -> tuple[Basis, list[int]]:
    """Also the owned elements on which the basis has changed."""
    is_shifted = not np.array_equal(old.elements.first_columns, elements.first_columns)

    def renumbered(columns: Integers) -> Integers:
        return _renumbered(columns, old.elements, elements) if is_shifted else columns

    blocks = old.blocks.exchanged(taken, given, renumbered)
    covered = [n for n, here in zip(elements.owned, taken.columns, strict=True) if len(here)]
    return Basis(plan, elements, blocks), covered


def _new_matrix(
    old: CoarseModel, basis: Basis, covered: Sequence[int], plan: Plan, profile: Profile
) -> tuple[csr_array, float]:
    """This rank's rows of the upper triangle, and the cancellation that is in them."""
    ranks, holders = plan.domain.ranks, holders_of(basis, plan.coarse_solve)
    if 2 * ranks.sum(len(covered)) > plan.domain.mesh.size:
        return galerkin_matrix(basis, holders, profile), 1.0

    def renumbered(matrix: csr_array) -> csr_array:
        if np.array_equal(old.elements.first_columns, basis.elements.first_columns):
            return matrix
        numbers = _renumbered(np.arange(old.basis.size), old.elements, basis.elements)
        (remaining,) = np.nonzero(numbers >= 0)
        entries = (np.ones(len(remaining)), numbers[remaining], offsets_of(1 * (numbers >= 0)))
        moving = csr_array(entries, (old.basis.size, basis.size))
        return csr_array(moving[old.system.holders.span, holders.span].T @ matrix @ moving)

    before = renumbered(old.system.upper())
    taken = renumbered(galerkin_matrix(old.basis, old.system.holders, profile, numbers=covered))
    upper = csr_array(before - taken + galerkin_matrix(basis, holders, profile, numbers=covered))
    upper.sort_indices()
    shrinking = before.diagonal(holders.owned.start) / abs(upper.diagonal(holders.owned.start))
    cancellation = old.cancellation * float(ranks.max(shrinking.max(initial=1.0)))
    if not cancellation < _MOST_CANCELLATION:
        return galerkin_matrix(basis, holders, profile), 1.0
    return upper, cancellation

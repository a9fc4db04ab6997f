"""The offline stage: from a plan to the multiscale basis and its Galerkin system."""

from collections.abc import Sequence
from dataclasses import replace

from scipy.sparse import csr_array

from lod_hpc.correctors.reuse import Records
from lod_hpc.offline.basis import Basis, first_columns, free_moments
from lod_hpc.offline.blocks import sum_correctors, sum_starts
from lod_hpc.offline.elements import Elements, condense_elements
from lod_hpc.offline.galerkin import galerkin_matrix
from lod_hpc.offline.memory import check_matrix
from lod_hpc.offline.model import CoarseModel
from lod_hpc.offline.patches import make_starts, patches_of, solve_patches
from lod_hpc.offline.plan import Plan
from lod_hpc.offline.system import CoarseSystem, check_solvers, holders_of
from lod_hpc.problem.dirichlet import side_lifts
from lod_hpc.support.profile import Profile


def build_model(
    plan: Plan, profile: Profile, records: Sequence[Records] = (), elements: Elements | None = None
) -> CoarseModel:
    """The paper's method, in its condensed form. Collective."""
    check_matrix(plan)
    check_solvers(plan)
    with profile.phase("elements"):  # S_K, the energy of a state (rim values, moments) on K
        elements = condense_elements(plan, profile) if elements is None else elements

    with profile.phase("starts"):  # v_K, which is P_H b on K for the bubbles b
        lifts = side_lifts(plan.domain, first_columns(plan, elements)[-1])
        starts = make_starts(plan, elements, lifts)

    with profile.phase("patches"):  # t_K = C_K^ℓ v_K, and the basis Σ_K (v_K − t_K)
        members = patches_of(plan, elements, starts)
        correctors = solve_patches(plan, elements, starts, members, profile, records)
        blocks = sum_correctors(elements, starts, members, correctors, free_moments(plan, elements))
        basis = Basis(plan, elements, blocks)
        del starts, correctors

    with profile.phase("coarse_matrix"):  # Σ_K G_Kᵀ S_K G_K
        upper = galerkin_matrix(basis, holders_of(basis, plan.coarse_solve), profile)

    with profile.phase("coarse_factors"):
        return CoarseModel(plan, basis, coarse_system(plan, basis, upper))


def coarse_system(plan: Plan, basis: Basis, upper: csr_array) -> CoarseSystem:
    """Prepare solves with the coarse matrix, of which `upper` has this rank's rows. Collective."""
    holders, elements = holders_of(basis, plan.coarse_solve), basis.elements

    def uncorrected_matrix() -> csr_array:
        stabilised = plan if plan.scheme.has_constants else replace(plan, method="splod")
        stabilised = replace(stabilised, domain=plan.domain.with_stiff_sides_fixed())
        blocks = sum_starts(elements, make_starts(stabilised, elements, {}))
        return galerkin_matrix(Basis(plan, elements, blocks), holders, Profile())

    return CoarseSystem(plan, basis, upper, uncorrected_matrix)

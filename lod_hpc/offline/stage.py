"""The offline stage: from condensed elements to a basis and its factorised Galerkin system."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.correctors.condensed import CondensedSolver
from lod_hpc.correctors.saddle import SaddleSolver
from lod_hpc.correctors.seed import PatchSolver, Records
from lod_hpc.offline.basis import Basis
from lod_hpc.offline.elements import Elements
from lod_hpc.offline.galerkin import galerkin_matrix
from lod_hpc.offline.patches import Block, Corrector, Tally, starts
from lod_hpc.offline.settings import Settings
from lod_hpc.offline.system import CoarseSystem, holders_of
from lod_hpc.problem.dirichlet import side_lifts
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile


class Offline:
    """What solves need. It has no `basis` and `system` until it is built or restored."""

    basis: Basis
    system: CoarseSystem

    def __init__(self, elements: Elements, settings: Settings, profile: Profile) -> None:
        self.elements, self.settings, self.profile = elements, settings, profile
        self.domain, self.tally = elements.domain, Tally()

    def corrector(self, records: Sequence[Records] = ()) -> Corrector:
        """A fresh solver of patch problems, whose workspace goes with it."""
        options = self.settings.options("patch_")
        solver: PatchSolver = CondensedSolver(options)
        if self.settings.patch_solver == "saddle":
            solver = SaddleSolver(self.domain, options)
        layers = self.settings.layers(self.domain.mesh)
        return Corrector(self.elements, layers, solver, self.profile, records)

    def build(self, records: Sequence[Records]) -> None:
        """Solve the patch problems, and set up the coarse system. Collective."""
        elements, profile = self.elements, self.profile
        with profile.phase("starts"):
            lifts = side_lifts(self.domain, int(elements.first_columns[-1]))
            seeds = starts(elements, self.settings.method, lifts, with_basis=True)
        with profile.phase("patches"):
            corrector = self.corrector(records)
            self.basis = Basis(elements, corrector.correct(seeds))
            self.tally, profile.flops["patches"] = corrector.tally, corrector.solver.flops
            del corrector, seeds
        with profile.phase("coarse_matrix"):
            holders = holders_of(self.basis, self.settings.coarse_solve == "distributed")
            upper = galerkin_matrix(self.basis, holders, profile)
        with profile.phase("coarse_factors"):
            self.set_up_system(upper)

    def set_up_system(self, upper: csr_array) -> None:
        """Prepare solves with the coarse matrix, of which `upper` has this rank's rows."""
        holders = holders_of(self.basis, self.settings.coarse_solve == "distributed")
        self.system = CoarseSystem(
            self.basis, holders, upper, self.settings.options("coarse_"),
            lambda: galerkin_matrix(self._uncorrected(), holders, Profile()),
        )  # fmt: skip

    @cached_property
    def lift_coupling(self) -> Floats:
        """a(basis function, lift) as coarse vectors, one for each Dirichlet side. Collective."""
        with self.domain.ranks.together():
            lifts = self.basis.combine(self.basis.lift_weights(np.eye(self.basis.lifts)))
            forces = self.elements.apply(lifts)
        return self.basis.test(forces)[0]

    def _uncorrected(self) -> Basis:
        method = "adapted" if self.settings.method == "adapted" else "splod"
        seeds = starts(self.elements, method, {}, with_basis=True)
        rims = [seed.states[:, : self.elements[number].rim] for number, seed in seeds.items()]
        pairs = zip(seeds.values(), rims, strict=True)
        return Basis(self.elements, [Block(seed.columns, seed.mix(rim)) for seed, rim in pairs])

"""The offline stage: from condensed elements to a basis and its factorised Galerkin system."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from lod_hpc.arrays import Floats
from lod_hpc.coarse.basis import Basis
from lod_hpc.coarse.correction import Block, Corrector, Tally, starts
from lod_hpc.coarse.galerkin import galerkin_matrix
from lod_hpc.coarse.system import CoarseSystem, holders_of
from lod_hpc.correctors.condensed import CondensedSolver
from lod_hpc.correctors.saddle import SaddleSolver
from lod_hpc.correctors.seed import PatchSolver, Records
from lod_hpc.meter import Meter
from lod_hpc.parallel.elements import Elements
from lod_hpc.problem.dirichlet import side_lifts
from lod_hpc.settings import Settings


class Offline:
    """What solves need. It has no `basis` and `system` until it is built or restored."""

    basis: Basis
    system: CoarseSystem

    def __init__(self, elements: Elements, settings: Settings, meter: Meter) -> None:
        self.elements, self.settings, self.meter = elements, settings, meter
        self.domain, self.tally = elements.domain, Tally()

    def corrector(self, records: Sequence[Records] = ()) -> Corrector:
        """A fresh solver of patch problems, whose workspace goes with it."""
        options = self.settings.options("patch_")
        solver: PatchSolver = CondensedSolver(options)
        if self.settings.patch_solver == "saddle":
            solver = SaddleSolver(self.domain, options)
        layers = self.settings.layers(self.domain.mesh)
        return Corrector(self.elements, layers, solver, self.meter, records)

    def build(self, records: Sequence[Records]) -> None:
        """Solve the patch problems, and set up the coarse system. Collective."""
        elements, meter = self.elements, self.meter
        with meter.phase("starts"):
            lifts = side_lifts(self.domain, int(elements.first_columns[-1]))
            seeds = starts(elements, self.settings.method, lifts, with_basis=True)
        with meter.phase("patches"):
            corrector = self.corrector(records)
            self.basis = Basis(elements, corrector.correct(seeds))
            self.tally, meter.flops["patches"] = corrector.tally, corrector.solver.flops
            del corrector, seeds
        with meter.phase("coarse_matrix"):
            holders = holders_of(self.basis, self.settings.coarse_solve == "distributed")
            upper = galerkin_matrix(self.basis, holders, meter)
        with meter.phase("coarse_factors"):
            self.set_up_system(upper)

    def set_up_system(self, upper: csr_array) -> None:
        """Prepare solves with the coarse matrix, of which `upper` has this rank's rows."""
        holders = holders_of(self.basis, self.settings.coarse_solve == "distributed")
        self.system = CoarseSystem(
            self.basis, holders, upper, self.settings.options("coarse_"),
            lambda: galerkin_matrix(self._uncorrected(), holders, Meter()),
        )  # fmt: skip

    @cached_property
    def lift_coupling(self) -> Floats:
        """a(basis function, lift) as coarse vectors, one for each Dirichlet side. Collective."""
        with self.domain.team.together():
            lifts = self.basis.combine(self.basis.lift_weights(np.eye(self.basis.lifts)))
            forces = self.elements.apply(lifts)
        return self.basis.test(forces)[0]

    def _uncorrected(self) -> Basis:
        method = "adapted" if self.settings.method == "adapted" else "splod"
        seeds = starts(self.elements, method, {}, with_basis=True)
        rims = [seed.states[:, : self.elements[number].rim] for number, seed in seeds.items()]
        pairs = zip(seeds.values(), rims, strict=True)
        return Basis(self.elements, [Block(seed.columns, seed.mix(rim)) for seed, rim in pairs])

"""The offline stage of one space: run when it is first needed, from whatever work there is."""

from contextlib import ExitStack
from dataclasses import dataclass, field

from lod_hpc.correctors.reuse import KeptRecords, Records
from lod_hpc.offline import memory
from lod_hpc.offline.elements import Elements
from lod_hpc.offline.model import CoarseModel
from lod_hpc.offline.plan import Plan
from lod_hpc.offline.stage import build_model
from lod_hpc.offline.updating import update_model
from lod_hpc.parallel.memory import check_fit
from lod_hpc.storage.checkpoint import Checkpoint
from lod_hpc.support.profile import Profile


@dataclass
class Builder:
    """A `plan`, and its `model` once that is built. The rest is work that other spaces did."""

    plan: Plan
    profile: Profile
    model: CoarseModel | None = None
    elements: Elements | None = None
    correctors: KeptRecords = field(default_factory=KeptRecords)
    origin: CoarseModel | None = None  # which differs in A alone
    reuse: float = 0.0

    def build(self) -> CoarseModel:
        """The model. Collective when it is not built yet."""
        if self.model is not None:
            return self.model
        with self.profile.phase("offline"):
            if self.origin is None:
                self.model = self._from_scratch()
            else:
                self.model = update_model(self.origin, self.plan, self.reuse, self.profile)
        self.elements, self.origin = self.model.elements, None
        return self.model

    def _from_scratch(self) -> CoarseModel:
        plan, profile = self.plan, self.profile
        with ExitStack() as stack:
            with profile.phase("setup"):
                check_fit(memory.estimate(plan), plan.domain.ranks)
                records: list[Records] = [self.correctors] if plan.asked.keep_correctors else []
                if folder := plan.asked.checkpoint:
                    records.append(stack.enter_context(Checkpoint(folder, plan, profile)))
            return build_model(plan, profile, records, self.elements)

    def successor(self, plan: Plan, reuse: float = 0.0) -> "Builder":
        """The builder of a related plan, with the work that it can share."""
        old, successor = self.plan, Builder(plan, Profile(self.profile.shown))
        if _element_data(plan) != _element_data(old):
            return successor
        if plan.domain.coefficients is not old.domain.coefficients:
            if _patch_data(plan) == _patch_data(old):
                successor.origin, successor.reuse = self.model, reuse
        else:
            successor.elements = self.elements
            if plan.oversampling == old.oversampling and plan.domain is old.domain:
                successor.correctors = self.correctors
        return successor


def _element_data(plan: Plan) -> tuple[object, ...]:
    """All but A that the condensed elements depend on."""
    revision = plan.asked.revision if plan.method == "adapted" else None
    return plan.domain.polynomials, revision, id(plan.slow_modes)


def _patch_data(plan: Plan) -> tuple[object, ...]:
    """All but the elements that the basis depends on."""
    return plan.method, plan.layers, plan.domain.boundary, plan.coarse_solve

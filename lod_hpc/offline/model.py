"""What the offline stage makes."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lod_hpc.correctors.element import Element
from lod_hpc.correctors.patch import Start
from lod_hpc.offline.basis import Basis
from lod_hpc.offline.elements import Elements
from lod_hpc.offline.plan import Plan
from lod_hpc.offline.system import CoarseSystem


@dataclass(frozen=True)
class KeptPatch:
    """The data with which a patch was solved. Patches of one `origin` agree on their elements."""

    start: Start
    members: Mapping[int, Element]
    origin: object


@dataclass(frozen=True, eq=False)
class CoarseModel:
    """The basis and the Galerkin system of a plan: all that solves need.

    Attributes:
        kept: this rank's patches that were solved with an earlier A, or None if that is unknown.
        cancellation: by what factor updates may have magnified the coarse matrix's round-off.
    """

    plan: Plan
    basis: Basis
    system: CoarseSystem
    kept: Mapping[int, KeptPatch] | None = field(default_factory=dict)
    cancellation: float = 1.0

    @property
    def elements(self) -> Elements:
        return self.basis.elements

"""The parameters of a space, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from lod_hpc.algebra.petsc import Options
from lod_hpc.errors import InputError
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.support.choices import COARSE_SOLVES, METHODS, PATCH_SOLVERS, SOLVER_PREFIXES


@dataclass(frozen=True)
class Settings:
    """See `MultiscaleSpace` for their meaning."""

    degree: int
    oversampling: int | str
    method: str
    patch_solver: str = "condensed"
    coarse_solve: str = "auto"
    solver_parameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.oversampling != "ideal":
            check_count("oversampling", self.oversampling, ", or 'ideal'")
        names = {"method": METHODS, "patch_solver": PATCH_SOLVERS, "coarse_solve": COARSE_SOLVES}
        for name, choices in names.items():
            if getattr(self, name) not in choices:
                raise InputError(
                    f"unknown {name} {getattr(self, name)!r}. Use one of {', '.join(choices)}."
                )
        for prefix in SOLVER_PREFIXES:
            self.options(prefix).check()

    def layers(self, mesh: CoarseMesh) -> int:
        """ℓ. As many layers as there are elements cover any domain."""
        return mesh.size if self.oversampling == "ideal" else min(int(self.oversampling), mesh.size)

    def options(self, prefix: str) -> Options:
        """The user's PETSc options for one of the solvers."""
        return Options(prefix, self.solver_parameters)


def check_count(name: str, value: object, other: str = "") -> None:
    """Refuse anything but 0, 1, 2 and so on."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 0:
        raise InputError(f"{name} must be a whole number from 0 on{other}, not {value!r}.")

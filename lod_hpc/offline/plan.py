"""What is asked, and what is chosen: all that is known before the long work."""

from dataclasses import dataclass, field
from itertools import compress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from lod_hpc.algebra.petsc import Options, SolverParameters
from lod_hpc.correctors.slow_modes import SlowModes
from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import Layout
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.methods import REVISION, Method, method_named
from lod_hpc.offline import defaults
from lod_hpc.problem.domain import Domain
from lod_hpc.support.choices import (
    AXES,
    COARSE_SOLVES,
    METHODS,
    PATCH_SOLVERS,
    POLYNOMIALS,
    SOLVER_PREFIXES,
)


@dataclass(frozen=True)
class Parameters:
    """The arguments of `MultiscaleSpace`, checked. None and "auto" leave one open."""

    degree: int | None = None
    oversampling: int | str | None = None
    method: str = "auto"
    patch_solver: str = "condensed"
    coarse_solve: str = "auto"
    solver_parameters: SolverParameters = field(default_factory=dict)
    checkpoint: Path | None = None
    keep_correctors: bool = False
    polynomials: str | None = None
    revision: int = REVISION

    def __post_init__(self) -> None:
        if self.degree is not None:
            _check_count("degree", self.degree)
        if self.oversampling not in (None, "ideal"):
            _check_count("oversampling", self.oversampling, ", or 'ideal'")
        names: dict[str, tuple[str, ...]] = {
            "method": METHODS,
            "patch_solver": PATCH_SOLVERS,
            "coarse_solve": COARSE_SOLVES,
        }
        names |= {} if self.polynomials is None else {"polynomials": POLYNOMIALS}
        for name, choices in names.items():
            if getattr(self, name) not in choices:
                raise InputError(
                    f"unknown {name} {getattr(self, name)!r}. Use one of {', '.join(choices)}."
                )
        for prefix in SOLVER_PREFIXES:
            self.options(prefix).check(definite=(prefix, self.patch_solver) != ("patch_", "saddle"))

    @property
    def open(self) -> frozenset[str]:
        """Which of the degree, the oversampling and the method are left to lod-hpc."""
        names = ("degree", "oversampling", "method")
        return frozenset(name for name in names if getattr(self, name) in (None, "auto"))

    def polynomials_in(self, dimension: int) -> str:
        """The kind that was given. The paper's is the default, unless all is left to lod-hpc."""
        is_free = self.open >= {"degree", "method"}
        return self.polynomials or (defaults.polynomials(dimension) if is_free else "coordinate")

    def options(self, prefix: str) -> Options:
        """The user's PETSc options for one of the solvers."""
        return Options(prefix, self.solver_parameters)


@dataclass(frozen=True, eq=False)
class Plan:
    """A space before it is built.

    Attributes:
        domain: the mesh, its Dirichlet sides, V_H and the coefficient.
        asked: the parameters as they were given.
        method: the name that was given or chosen; likewise `oversampling` and `coarse_solve`.
        open: those of "coarse", "degree", "oversampling" and "method" that were chosen, not given.
        contrast: the largest contrast inside one coarse element.
        slow_modes: the further moments that a spectrum or a time-dependent problem needs.
        layout: the cells of the array or file that the coefficient came from, if any.
    """

    domain: Domain = field(repr=False)
    asked: Parameters = field(repr=False)
    method: str
    oversampling: int | str
    coarse_solve: str
    open: frozenset[str]
    contrast: float
    slow_modes: SlowModes | None = None
    layout: Layout | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        """Refuse what the method is not defined for, and leave open only what it can change."""
        scheme, polynomials, asked = self.scheme, self.domain.polynomials, self.asked
        fixed = {"degree": scheme.degree is not None, "oversampling": not scheme.has_correctors}
        object.__setattr__(self, "open", frozenset(n for n in self.open if not fixed.get(n)))
        if scheme.is_dual:
            return
        has_own_solver = asked.patch_solver == "saddle" or asked.options("patch_").given
        refused = {
            f"degree {polynomials.degree}": polynomials.degree != scheme.degree,
            "polynomials of total degree": polynomials.is_reduced,
            "another patch solver": has_own_solver,
            "slow modes, which eigenvalues and time-dependent problems need": self.slow_modes,
        }
        for name in filter(refused.get, refused):
            raise InputError(
                f"the method {self.method} has one basis function for each coarse vertex, and "
                f"cannot take {name}. Leave that out, or use another method."
            )
        if not scheme.first_columns(self.domain.mesh, self.domain.boundary, np.empty(0, int))[-1]:
            raise InputError(
                f"the method {self.method} has no basis function here, as all coarse vertices "
                "lie on Dirichlet sides. Use more coarse elements."
            )

    @property
    def scheme(self) -> Method:
        """The method of that name, in the revision that the space was begun with."""
        return method_named(self.method, self.asked.revision)

    @property
    def degree(self) -> int:
        """p."""
        return self.domain.polynomials.degree

    @property
    def layers(self) -> int:
        """ℓ as a number."""
        return layers_of(self.domain.mesh, self.oversampling) * self.scheme.has_correctors

    @property
    def is_ideal(self) -> bool:
        """Whether every patch is the whole domain."""
        return bool(self.domain.mesh.patch_sizes(self.layers).min() == self.domain.mesh.size)

    @property
    def dimension(self) -> int:
        """d."""
        return self.domain.mesh.dimension

    @property
    def fewest_cells(self) -> int:
        """The fine cells along the shortest edge of any element."""
        return self.domain.mesh.fewest_cells

    @property
    def round_off(self) -> float:
        """A bound on the relative energy error from round-off in the matrices. Collective."""
        return self.domain.round_off

    @property
    def options(self) -> Options:
        """The user's PETSc options for the Galerkin system: `coarse_`, or `reference_` if fine."""
        return self.asked.options("coarse_" if self.scheme.is_multiscale else "reference_")

    def describe(self) -> dict[str, Any]:
        """The grids and the parameters, as plain values."""
        mesh = self.domain.mesh
        grids: dict[str, Any] = {"refinement": mesh.lattices[0].counts[0]}
        if isinstance(mesh, BoxMesh):
            grids = {"fine": list(mesh.fine), "coarse": list(mesh.coarse)}
        if any(mesh.periodic):
            grids["periodic"] = list(compress(AXES, mesh.periodic))
        return {
            "dimension": mesh.dimension,
            "axes": list(mesh.axis_names),
            "cell": mesh.cell.name,
            "elements": mesh.size,
            **grids,
            "size": np.ptp(mesh.bounds, axis=0).tolist(),
            "degree": int(self.degree),
            "polynomials": self.domain.polynomials.kind,
            "oversampling": "ideal" if self.oversampling == "ideal" else int(self.oversampling),
            "method": self.method,
            "patch_solver": self.asked.patch_solver,
            "coarse_solve": self.coarse_solve,
            **({"has_reaction": True} if self.domain.terms.has_reaction else {}),
            **({"robin_sides": list(self.domain.terms.sides)} if self.domain.terms.sides else {}),
            **({"has_zeros": True} if self.domain.has_zeros else {}),
        }


def layers_of(mesh: CoarseMesh, oversampling: int | str) -> int:
    """As many layers as there are elements cover any domain."""
    return mesh.size if oversampling == "ideal" else min(int(oversampling), mesh.size)


def _check_count(name: str, value: object, other: str = "") -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 0:
        raise InputError(f"{name} must be a whole number from 0 on{other}, not {value!r}.")

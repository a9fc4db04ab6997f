"""A solution, and what can be said about its error."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Generic, TypeVar

import firedrake as fd
from pyadjoint import stop_annotating

from lod_hpc.discretisation import Discretisation
from lod_hpc.errors import LodWarning
from lod_hpc.fine.answer import Answer, Estimate, Problem
from lod_hpc.fine.balance import Losses, balance_of
from lod_hpc.fine.function import Errors, FineFunction, interpolate
from lod_hpc.flow import export
from lod_hpc.flow.bound import ErrorBound, error_bound
from lod_hpc.flow.flux import Flux
from lod_hpc.flow.wells import refuse_derivatives
from lod_hpc.gradients.block import Recording
from lod_hpc.gradients.sensitivity import Quantity, gradient_norm, sensitivity
from lod_hpc.problem.data import Data
from lod_hpc.support.arrays import Floats

Space = TypeVar("Space")
_LARGE_ERROR = 0.05
_DERIVATIVES_ERROR = 0.005  # in energy. A derivative has about the sum of two solutions' errors.
_FLAT = 1e-4  # the share of the energy norm below which the gradient counts as zero
_ROUND_OFF = 1e-6
_CURES = {
    "oversampling": "Give a --tolerance, or use a larger --oversampling{other_method}.",
    "reuse": "Patches were kept from an earlier coefficient: lower --reuse, or give a --tolerance.",
    "resolution": "Give a --tolerance, or use a larger --degree or more coarse elements.",
    "iterations": "Give a --tolerance, or change the options that start with reference_.",
    "round-off": "Use --method fine, or lower the coefficient's contrast with a floor.",
}


class Solution(FineFunction, Generic[Space]):
    """The result of `MultiscaleSpace.solve`. No later change of the user's data affects it.

    Attributes:
        space: the space that it was solved in.
        cg_steps: the steps on the fine problem by which `improved` has changed it.
        wells: for each `Well`, its `rate`, its `pressure` and its `inflow` by layer.
    """

    def __init__(self, space: Space, discretisation: Discretisation, answer: Answer) -> None:
        super().__init__(domain := discretisation.plan.domain, answer.on)
        self._balance = balance_of(domain, answer, self.on)
        self.space, self.cg_steps, self._scale = space, answer.steps, self._balance.scale
        self._improvements: tuple[tuple[float, int], ...] = ()
        self._answer, self._discretisation, self.wells = answer, discretisation, answer.wells
        self._profile = discretisation.profile
        self._reference: FineFunction | None = None

    def __repr__(self) -> str:
        energy = self._balance.energy
        return f"Solution({self.name!r}, energy={energy:.6g}, cg_steps={self.cg_steps})"

    @property
    def energy(self) -> float:
        """a(u, u), with the reaction and the Robin sides."""
        self._warn_if_taped()
        return self._balance.energy

    @property
    def boundary_flux(self) -> dict[str, float]:
        """The net outflow through each side. With `absorbed` they sum to the sources."""
        self._warn_if_taped()
        return self._balance.outflow

    @property
    def absorbed(self) -> float:
        """The integral of c u, which the reaction takes up."""
        self._warn_if_taped()
        return self._balance.absorbed

    def coefficients(self) -> Floats:
        """The coefficient of each basis function, in the order of the coarse matrix's rows."""
        self._warn_if_taped()
        return self.domain.ranks.concatenate(self._answer.coefficients)

    def reference(self) -> FineFunction:
        """The fine solution of the same problem."""
        if self._reference is None:
            self._reference = self._discretisation.solve_fine(self._answer.problem)
            if isinstance(self.recording, Recording):
                self._reference.recording = replace(self.recording, solve=Discretisation.solve_fine)
        return self._reference

    def errors(self, reference: Data | None = None) -> Errors:
        """The relative errors against `reference`, by default the fine solution.

        On a Robin side with an ambient value G, the size of the reference is that of u − G.
        """
        domain, conditions = self.domain, self._answer.problem.conditions
        other = interpolate(domain, self.reference() if reference is None else reference, self.on)
        if not domain.ranks.max(len(conditions.ambient)):
            return super().errors(other)
        rise = FineFunction(domain, lambda element: other.on(element) - conditions.level)
        size = Losses(domain, conditions, other.on).size(rise.norms().energy ** 2)
        energy, l2 = (self - other).norms()
        return Errors(energy / (size or 1), l2 / (other.norms().l2 or 1))

    def estimate(self) -> Estimate:
        """The error against the fine solution, without solving for that.

        One above 5%, or one that round-off may have spoilt, comes with a `LodWarning`.
        """
        estimate = self._estimate
        if not estimate.is_reliable:
            message = "at this contrast, round-off spoils the solution and its error estimate."
            warnings.warn(f"{message} {_CURES['round-off']}", LodWarning, stacklevel=2)
        elif not estimate.error <= _LARGE_ERROR:
            message = f"the estimated error is {estimate.error:.0%} in energy."
            warnings.warn(f"{message} {self._cure(estimate.limited_by)}", LodWarning, stacklevel=2)
        return estimate

    def improved(self, tolerance: float, most_steps: int = 100) -> Solution[Space]:
        """This solution after as many of the estimator's steps as bring it below `tolerance`.

        The result is no longer in the multiscale space. Its `estimate` says what was reached.
        """
        with self._profile.phase("estimate"):
            answer = self._answer.improved(tolerance / self._scale, most_steps)
        better = self
        if answer is not self._answer:
            better = Solution(self.space, self._discretisation, answer)
        Solution._follow(better, self, (tolerance, most_steps))
        return better

    @cached_property
    def flux(self) -> fd.Function:
        """A flux σ ≈ −A∇u that balances the source in every fine cell, and meets the Neumann data.

        It is a Raviart–Thomas function of lowest order on the fine mesh.
        """
        self._warn_if_taped()
        return export.as_function(self._flux)

    def face_fluxes(self) -> tuple[Floats, ...]:
        """On a box, the flow of that flux through each face, in the positive direction.

        There is one array [z, y, x] for each axis, x first, with one more entry along that axis.
        """
        self._warn_if_taped()
        return export.as_arrays(self._flux)

    def velocities(self) -> dict[int, Floats]:
        """That flux at the centres of the fine cells, as [cell, axis] for this rank's elements."""
        self._warn_if_taped()
        return {element: self._flux.velocities(element) for element in self._flux.faces.spans}

    def error_bound(self) -> ErrorBound:
        """A guaranteed upper bound on the relative energy error against the exact solution.

        Unlike `estimate`, it includes the error of the fine grid. It takes A, c and H to be
        constant in each fine cell, and the other data to be smooth there.
        """
        return self._bound

    @cached_property
    def _flux(self) -> Flux:
        with self._profile.phase("flux"):
            return Flux(FineFunction(self.domain, self._answer.on), self._answer.problem)

    @cached_property
    def _bound(self) -> ErrorBound:
        flux = self._flux
        with self._profile.phase("bound"):
            return error_bound(flux)

    def sensitivity(self, quantity: Quantity = "energy") -> Floats:
        """The derivative of one number with respect to A in each cell, by one adjoint solve.

        The result has the shape of the array or file that A came from, and otherwise that of the
        fine cells: [z, y, x] on a box, and rows (x, y[, z], derivative) on a mesh. It is NaN where
        A is zero.

        Args:
            quantity: "energy", a side's name or number for its `boundary_flux`, or a point for the
                value there.
        """
        refuse_derivatives(self._answer.problem)

        def solve(problem: Problem) -> FineFunction:
            return self._likewise(self._discretisation, problem).for_derivatives()

        with stop_annotating():
            u, layout = self.for_derivatives(), self._discretisation.plan.layout
            return sensitivity(u, self._answer.problem, quantity, solve, layout)

    def for_derivatives(self) -> FineFunction:
        """This solution, improved to an estimated error of 0.5% if it is less accurate."""
        if not self._discretisation.plan.scheme.is_multiscale:
            return self
        scale = self._scale
        if self.domain.terms:  # whose energy may be far larger than that of the gradient
            size = self._answer.energy**0.5
            slope = gradient_norm(FineFunction(self.domain, self._answer.on))
            scale = max(scale, size / max(slope, _FLAT * size)) if size else scale
        with self._profile.phase("estimate"):
            answer = self._answer.improved(_DERIVATIVES_ERROR / scale, 100)
            estimate = answer.estimate()
        # An estimate that is mere round-off may be far off, and the solution still good enough.
        is_exact = max(scale * estimate.error, self._discretisation.plan.round_off) < _ROUND_OFF
        is_close = estimate.is_reliable and scale * estimate.error < 2 * _DERIVATIVES_ERROR
        if not (is_close or is_exact):
            message = "a derivative rests on a solution that may be wrong by more than 1%."
            warnings.warn(f"{message} {self._cure(estimate.limited_by)}", LodWarning, stacklevel=2)
        return FineFunction(self.domain, answer.on)

    def _follow(self, origin: Solution[Space], improvement: tuple[float, int]) -> None:
        """Take the place of `origin`. Adjoint solutions and replays get the same `improvement`."""
        self.name, self._reference = origin.name, origin._reference
        self._improvements = (*origin._improvements, improvement)
        if isinstance(origin.recording, Recording):
            self.recording = replace(origin.recording, solve=self._likewise)

    def _likewise(self, discretisation: Discretisation, problem: Problem) -> Solution[Space]:
        """The solution of another problem, found and improved as this one was."""
        found = Solution(self.space, discretisation, discretisation.solve([problem])[0])
        for improvement in self._improvements:
            found = found.improved(*improvement)
        return found

    def _cure(self, limit: str) -> str:
        """What would lower the error of this space in particular. Collective."""
        plan, model = self._discretisation.plan, self._discretisation.model
        has_kept = model is not None and (model.kept is None or bool(model.kept))
        if limit == "oversampling" and self.domain.ranks.max(has_kept):
            return _CURES["reuse"]
        return _CURES[limit].format(
            other_method=" or --method adapted" * (not plan.scheme.is_adapted)
        )

    @cached_property
    def _estimate(self) -> Estimate:
        with self._profile.phase("estimate"):
            found, scale = self._answer.estimate(), self._scale
        return replace(found, error=scale * found.error, by_element=scale * found.by_element)

"""Heat or a wave in one space: the ordinary differential equation, and the frames from it.

The solution is u_H = P y + Σ g(t) z. Each z carries what the space cannot of one term of the
data: Dirichlet values, and the local response to wells and rough sources. It is orthogonal to the
space in the mass, so no derivative of g enters the equation for y.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lod_hpc.applications.pencil import Pencil, quietly
from lod_hpc.applications.transient.forcing import Forcing, Loading
from lod_hpc.fine.function import FineFunction
from lod_hpc.problem.sources import Source
from lod_hpc.support.arrays import Floats

# Weights of the values at t, t − dt, ... in a first and in a second derivative.
_BACKWARD = {0: [1.0], 1: [1.5, -2.0, 0.5], 2: [2.0, -5.0, 4.0, -1.0]}
_WELL_RESOLVED = 2e-3  # a smooth source with a larger error gets correctors


class Response(NamedTuple):
    """For one loading: its fine loads b, its part z, Pᵀ(b − Az), and z at the probes."""

    source: Source
    part: FineFunction | None
    load: Floats
    probed: Floats


class Frame(NamedTuple):
    """A reconstructed `function` ũ.

    Attributes:
        correction: the energy norm of ũ − u_H.
        shift: the same in the norm of the mass, relative to ũ.
        inertia: ρ times the highest time derivative of u_H.
        pace: the norm of that derivative in the mass.
    """

    function: FineFunction
    correction: float
    shift: float
    inertia: Source
    pace: float


class Motion:
    """The equation of this `order` in time, with steps of length `step`. All is collective."""

    def __init__(
        self, pencil: Pencil, forcing: Forcing, order: int, step: float, probes: Floats
    ) -> None:
        self.pencil, self.forcing, self._order, self._step = pencil, forcing, order, step
        self._space, self._probes = pencil.space, probes
        rows = [pencil.restrict(self._space.operators.point_load(point)) for point in probes]
        self._probe_rows = np.reshape(rows, (len(probes), pencil.own))
        self.responses = [self._respond(term.loading, 1.0, True) for term in forcing.terms]
        self._rest = lru_cache(2)(
            lambda time: self._respond(forcing.rest(time), forcing.pulse(time), False)
        )

    def load(self, time: float) -> Floats:
        """F(t)."""
        return sum((g * one.load for g, one in self._at(time)), np.zeros(self.pencil.own))

    def probe(self, time: float, y: Floats) -> Floats:
        """u_H at the probes."""
        if not len(self._probes):
            return np.empty(0)
        values = self.pencil.dot(self._probe_rows, y)
        return sum((g * one.probed for g, one in self._at(time)), values)

    def function(self, time: float, vector: Floats, derivative: int = 0) -> FineFunction:
        """A time derivative of u_H, from the same derivative of y."""
        step = self._step if time else -self._step  # at the start, look ahead
        weights: dict[FineFunction, float] = {}
        for back, weight in enumerate(_BACKWARD[derivative]):
            for factor, one in self._at(max(time - back * step, 0.0)):
                if one.part is not None:
                    weights[one.part] = weights.get(one.part, 0.0) + factor * weight
        scaled = [weight / step**derivative for weight in weights.values()]
        return combination([1.0, *scaled], [self.pencil.expand(vector), *weights])

    def frame(self, time: float, y: Floats, highest: Floats) -> Frame:
        """Solve −div(A∇ũ) = f − ρ∂ₜu_H from u_H on, or the same with ∂ₜₜ for a wave."""
        pencil, coarse = self.pencil, self.function(time, y)
        derivative = self.function(time, highest, self._order)
        inertia, pace = pencil.mass @ derivative, pencil.mass.gram([derivative])[0, 0] ** 0.5
        if pencil.is_fine and coarse.domain.round_off < 1e-4:
            return Frame(coarse, 0.0, 0.0, inertia, pace)
        residual = -1.0 * inertia - pencil.stiffness @ coarse
        for factor, one in self._at(time):
            residual += factor * one.source
        correction = pencil.correction(residual)
        change = pencil.without_mean(correction)
        function = combination([1.0, 1.0], [coarse, change])
        moved, whole = pencil.mass.gram([change, function]).diagonal()
        shift = (moved / whole) ** 0.5 if whole > 0 else 0.0
        return Frame(function, max(correction.energy, 0.0) ** 0.5, shift, inertia, pace)

    def _at(self, time: float) -> list[tuple[float, Response]]:
        time *= 1 - 1e-10  # so that a jump at the end of a step belongs to the next
        pairs = zip(self.forcing.terms, self.responses, strict=True)
        terms = [(float(term.factor(time)), one) for term, one in pairs]
        return [*terms, (1.0, self._rest(time))] if self.forcing.has_rest else terms

    def _respond(self, loading: Loading, scale: float, is_kept: bool) -> Response:
        pencil = self.pencil
        source, beside = loading.read(self._space.plan.domain)
        source, part = scale * source, None
        if loading.dirichlet or (is_kept and not pencil.is_fine):
            part = self._part(loading, pencil.balanced(source, pencil.total(beside)), is_kept)
        if part is None:
            load, probed = pencil.restrict(source + beside), np.zeros(len(self._probes))
        else:
            load = pencil.restrict(source + beside - pencil.stiffness @ part)
            probed = part.at(self._probes) if len(self._probes) else np.empty(0)
        return Response(source + beside, part, load, probed)

    def _part(self, loading: Loading, source: Source, is_kept: bool) -> FineFunction | None:
        """The steady solution less its projection, or None if the space needs no help."""
        space, is_rough = self._space, source.is_rough
        if is_kept and not (is_rough or self.pencil.is_fine):
            with quietly():
                estimate = space.solve(self.pencil.balanced(source)).estimate()
            is_rough = estimate.limited_by == "resolution" and estimate.error > _WELL_RESOLVED
        if not (is_rough or loading.dirichlet or loading.neumann or loading.wells):
            return None
        steady = space.solve(
            source,
            dirichlet=loading.dirichlet,
            neumann=loading.neumann,
            wells=loading.wells,
            correct_source=is_rough,
        )
        return combination([1.0, -1.0], [steady, self.pencil.expand(self.pencil.project(steady))])


def combination(weights: Sequence[float], functions: Sequence[FineFunction]) -> FineFunction:
    """Σ weight × function, computed now so that it keeps none of them alive. Collective."""
    domain, pairs = functions[0].domain, list(zip(weights, functions, strict=True))
    with domain.ranks.together():
        values = {e: np.sum([w * f.on(e) for w, f in pairs], axis=0) for e in domain.owned}
    return FineFunction(domain, values.__getitem__)

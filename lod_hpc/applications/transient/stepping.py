"""PETSc's TS for M y′ + K y = F(t) and for M y″ + K y = F(t).

By default the first is stepped by BDF2, which is L-stable. The second is stepped as a system in
(y, y′) by the trapezoidal rule, which conserves the energy. Each step solves once with K + σM.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from types import SimpleNamespace
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from lod_hpc.applications.transient.scheme import Scheme
from lod_hpc.applications.transient.timegrid import Piece, TimeGrid
from lod_hpc.errors import InputError, LodError, SolverError
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import Ranks

# No option of another solver has this prefix, so none reaches the SNES, KSP or PC inside the TS.
_PREFIX = "lod_hpc_steps_"


class Unstable(SolverError):
    """The steps have made the solution grow without bound."""

    def __init__(self, scheme: str, time: float) -> None:
        super().__init__(
            f"the time scheme {scheme} is unstable before t = {time:g}. Use more steps, or change "
            "the options that start with ts_."
        )


class Equation(Protocol):
    """What the steps need of the equation. A vector is this rank's part of it, as an array."""

    ranks: Ranks

    def load(self, time: float) -> Floats:
        """F(t)."""

    def stiffness_times(self, vector: Floats) -> Floats: ...
    def mass_times(self, vector: Floats) -> Floats: ...
    def solve_mass(self, load: Floats) -> Floats: ...
    def solve(self, shift: float, load: Floats) -> Floats:
        """(K + `shift` M)⁻¹ `load`."""


class _Jacobian:
    """The matrix `factor` × (K + `mass_shift` M), for PETSc, which never needs its entries."""

    mass_shift, factor = 0.0, 1.0

    def renew(self, shift: float) -> None:
        self.mass_shift, self.factor = shift, 1.0

    def scale(self, matrix: PETSc.Mat, factor: float) -> None:
        self.factor *= factor


class Stepper:
    """Steps from the `state` [y] or [y, y′] at t = 0. All methods are collective."""

    def __init__(self, equation: Equation, state: Floats, scheme: Scheme) -> None:
        self._equation, self._scheme, self._order = equation, scheme, len(state)
        self._last: tuple[Floats, Floats] | None = None
        self._span, self._factors, comm = (0.0, 0.0), _Jacobian(), equation.ranks.public
        self._ts = ts = PETSc.TS().create(comm)
        ts.setOptionsPrefix(_PREFIX)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.getSNES().setType("ksponly")
        solver = ts.getSNES().getKSP()
        solver.setType("preonly")
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(SimpleNamespace(apply=self._solve))
        self._options = OptionsManager(scheme.options, _PREFIX)
        with self._reporting(InputError):
            ts.setFromOptions()
        if scheme.name not in ("bdf", "cn"):
            # Some take their derivatives from the last residual, which only a monitor brings about.
            ts.getSNES().setMonitor(lambda *_: None)
        self._is_second_order = scheme.name == "alpha2"
        parts = state if self._is_second_order else [state.ravel()]
        self._vectors = [PETSc.Vec().createWithArray(part.copy(), comm=comm) for part in parts]
        self._residual = self._vectors[0].duplicate()
        self._jacobian = PETSc.Mat().createPython((self._residual.sizes,) * 2, self._factors, comm)
        self._jacobian.setUp()
        if self._is_second_order:
            ts.setI2Function(self._second_order_residual, self._residual)
            ts.setI2Jacobian(lambda *given: self._factors.renew(given[6]), self._jacobian)
            ts.setSolution2(*self._vectors)
        elif scheme.is_explicit:
            ts.setEquationType(PETSc.TS.EquationType.EXPLICIT)
            ts.setRHSFunction(self._explicit_rate, self._residual)
        else:
            ts.setIFunction(self._implicit_residual, self._residual)
            ts.setIJacobian(lambda *given: self._factors.renew(given[4]), self._jacobian)

    def run(self, grid: TimeGrid, watch: Callable[[Floats], None]) -> None:
        """Take all steps of the `grid`, give the state after each to `watch`, and free the TS."""
        ts = self._ts
        ts.setPostStep(lambda ts: watch(self._state()))
        for piece in grid.pieces:
            self._advance(piece)
        for part in (ts, self._jacobian, self._residual, *self._vectors):
            part.destroy()

    def _advance(self, piece: Piece) -> None:
        """A count of steps ends the piece, and not its time, which round-off would miss."""
        ts, name, (start, stop, steps, restarts) = self._ts, self._scheme.name, piece
        self._span = start + 1e-12 * (start or stop), stop * (1 - 1e-12)
        ts.setTime(start)
        ts.setTimeStep(piece.step)
        ts.setMaxSteps(steps + ts.getStepNumber() * (name != "glle"))  # which counts from 0 anew
        if restarts:
            ts.restartStep()
        with self._reporting(SolverError):
            ts.solve(self._vectors[0])
        if self._equation.ranks.max(not np.abs(self._state()).max(initial=0) < 1e150):
            raise Unstable(name, stop)
        if abs(ts.getTime() - stop) > 0.1 * piece.step:
            raise SolverError(
                f"the time scheme {name} stopped at t = {ts.getTime():g} in place of {stop:g}. "
                "Change the options that start with ts_."
            )

    def _state(self) -> Floats:
        return np.array([vector.array_r for vector in self._vectors]).reshape(self._order, -1)

    def _solve(self, pc: PETSc.PC, residual: PETSc.Vec, change: PETSc.Vec) -> None:
        """Solve with the Jacobian, as PETSc's preconditioner. For waves, y′ is eliminated."""
        equation, shift = self._equation, self._factors.mass_shift
        load = residual.array_r / self._factors.factor
        if self._order == 1 or self._is_second_order:
            change.array_w[:] = equation.solve(shift, load)
            return
        first, second = load.reshape(2, -1)
        y = equation.solve(shift**2, second + shift * self._inertia(first))
        change.array_w[:] = np.concatenate([y, shift * y - first])

    def _implicit_residual(
        self, ts: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        values, rates = (
            state.array_r.reshape(self._order, -1),
            rate.array_r.reshape(self._order, -1),
        )
        balance = self._inertia(rates[-1]) + self._forces(time, values[0])
        out.array_w[:] = np.concatenate([*(rates[:-1] - values[1:]), balance])

    def _second_order_residual(self, ts: PETSc.TS, time: float, *vectors: PETSc.Vec) -> None:
        y, _, acceleration, out = vectors
        out.array_w[:] = self._inertia(acceleration.array_r) + self._forces(time, y.array_r)

    def _explicit_rate(self, ts: PETSc.TS, time: float, state: PETSc.Vec, out: PETSc.Vec) -> None:
        y, *rates = state.array_r.reshape(self._order, -1)
        out.array_w[:] = np.concatenate([*rates, self._equation.solve_mass(-self._forces(time, y))])

    def _inertia(self, rate: Floats) -> Floats:
        """M times it. Products are most of a step's work, and TS often asks for that with zero."""
        is_zero = not self._equation.ranks.max(rate.any())
        return rate if is_zero else self._equation.mass_times(rate)

    def _forces(self, time: float, y: Floats) -> Floats:
        """K y − F(t), with F from this side of a jump. TS often asks twice for the same y."""
        if self._last is None or self._equation.ranks.max((self._last[0] != y).any()):
            self._last = y.copy(), self._equation.stiffness_times(y)
        return self._last[1] - self._equation.load(min(max(time, self._span[0]), self._span[1]))

    @contextmanager
    def _reporting(self, kind: type[LodError]) -> Iterator[None]:
        """With the options inserted, and with PETSc's errors in one line."""
        try:
            with self._options.inserted_options():
                yield
        except PETSc.Error as error:
            if error.__cause__ is not None:  # ours, from inside a callback
                raise error.__cause__ from None
            lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
            cause = "; ".join(line for line in lines[1:] if line and "() at " not in line)
            raise kind(
                f"the time scheme failed: {cause or lines[0]}. Check the options that start "
                "with ts_."
            ) from None


def check_scheme(scheme: Scheme, ranks: Ranks) -> None:
    """Refuse now a scheme that fails on y′ + y = t or y″ + y = t, or gets it wrong. Collective."""
    if scheme.is_default:
        return
    states: list[Floats] = []
    grid = TimeGrid(tuple(Piece(*span, 10, not span[0]) for span in pairwise([0.0, 0.2, 0.5])))
    try:
        Stepper(_Unit(ranks), np.ones((scheme.order, 1)), scheme.silent()).run(grid, states.append)
    except SolverError as error:
        raise InputError(str(error)) from None
    exact = 2 * np.exp(-0.5) - 0.5 if scheme.order == 1 else np.cos(0.5) + 0.5
    if len(states) != grid.steps or not abs(states[-1][0, 0] - exact) < 0.02:
        raise InputError(
            f"the time scheme {scheme.name} does not solve a trial problem with these options. "
            "Change the options that start with ts_."
        )


class _Unit:
    """K = M = 1 and F = t, on each rank."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    def load(self, time: float) -> Floats:
        return np.array([time])

    def stiffness_times(self, vector: Floats) -> Floats:
        return vector.copy()

    mass_times = solve_mass = stiffness_times

    def solve(self, shift: float, load: Floats) -> Floats:
        return load / (1 + shift)

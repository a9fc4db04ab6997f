"""PETSc's TS for M y′ + K y = F(t) and for M y″ + K y = F(t).

The first is stepped by BDF2, which is L-stable. The second is stepped as a system in (y, y′) by
the trapezoidal rule, which conserves the energy. Either takes one solve with K + σM a step.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from lod_hpc.algebra.petsc import SolverParameters
from lod_hpc.errors import InputError, LodError, SolverError
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.arrays import Floats


class Matrices(Protocol):
    """What the steps need of a pencil."""

    K: PETSc.Mat
    M: PETSc.Mat
    ranks: Ranks

    def times(self, matrix: PETSc.Mat, vector: Floats) -> Floats: ...
    def solve(self, shift: float, load: Floats) -> Floats: ...
    def solve_mass(self, load: Floats) -> Floats: ...


class _Jacobian:
    """The matrix `factor` × (K + `mass_shift` M), for PETSc, which never needs its entries."""

    mass_shift, factor = 0.0, 1.0

    def renew(self, shift: float) -> None:
        self.mass_shift, self.factor = shift, 1.0

    def scale(self, matrix: PETSc.Mat, factor: float) -> None:
        self.factor *= factor


class Stepper:
    """Steps of length `step` from the `state` [y] or [y, y′] at t = 0. All methods are collective.

    `watch` gets t and y after each step. `parameters` are options that start with `ts_`.
    """

    def __init__(
        self,
        pencil: Matrices,
        load: Callable[[float], Floats],
        state: Sequence[Floats],
        step: float,
        parameters: SolverParameters,
        watch: Callable[[float, Floats], None] = lambda time, y: None,
    ) -> None:
        self._pencil, self._load, self._order = pencil, load, len(state)
        self._last: tuple[Floats, Floats] | None = None
        self._step, self._factors, comm = step, _Jacobian(), pencil.ranks.public
        self._ts = ts = PETSc.TS().create(comm)
        ts.setType("bdf" if self._order == 1 else "cn")
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setTimeStep(step)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.getSNES().setType("ksponly")
        solver = ts.getSNES().getKSP()
        solver.setType("preonly")
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(SimpleNamespace(apply=self._solve))
        options = {"ts_adapt_type": "none"} | _checked(parameters)
        self._options = OptionsManager({name[3:]: value for name, value in options.items()}, "ts_")
        with self._reporting(InputError):
            ts.setFromOptions()
        self.scheme = ts.getType()
        if self.scheme not in ("bdf", "cn"):
            # Some take their derivatives from the last residual, which only a monitor brings about.
            ts.getSNES().setMonitor(lambda *_: None)
        self._is_second_order = self.scheme == "alpha2"
        if self._is_second_order and self._order == 1:
            raise InputError("alpha2 is a scheme for waves. Use another -ts_type, such as alpha.")
        parts = state if self._is_second_order else [np.concatenate(state)]
        self._vectors = [PETSc.Vec().createWithArray(part.copy(), comm=comm) for part in parts]
        self._residual = self._vectors[0].duplicate()
        self._jacobian = PETSc.Mat().createPython((self._residual.sizes,) * 2, self._factors, comm)
        self._jacobian.setUp()
        if self._is_second_order:
            ts.setI2Function(self._second_order_residual, self._residual)
            ts.setI2Jacobian(lambda *given: self._factors.renew(given[6]), self._jacobian)
            ts.setSolution2(*self._vectors)
        elif ts.isImplicit():
            ts.setIFunction(self._implicit_residual, self._residual)
            ts.setIJacobian(lambda *given: self._factors.renew(given[4]), self._jacobian)
        else:
            ts.setEquationType(PETSc.TS.EquationType.EXPLICIT)
            ts.setRHSFunction(self._explicit_rate, self._residual)
        own = len(state[0])
        ts.setPostStep(lambda ts: watch(ts.getTime(), ts.getSolution().array_r[:own]))

    def advance(self, time: float) -> list[Floats]:
        """The state at this later time."""
        ts = self._ts
        ts.setMaxTime(time)
        with self._reporting(SolverError):
            ts.solve(self._vectors[0])
        whole = np.concatenate([vector.array_r for vector in self._vectors])
        has_failed = not np.abs(whole).max(initial=0) < 1e150
        state = np.split(whole, self._order)
        is_unstable = self._pencil.ranks.max(has_failed) or self._is_explosive(state[0])
        if is_unstable or ts.getTime() < time * (1 - 1e-9):
            cause = "is unstable" if is_unstable else "stopped early"
            raise SolverError(
                f"the time scheme {self.scheme} {cause}, at t = {ts.getTime():g}. Use more "
                "steps, or change the options that start with ts_."
            )
        return state

    def highest_derivative(self, time: float, y: Floats) -> Floats:
        """y′ for heat and y″ for waves, from the equation itself."""
        return self._pencil.solve_mass(-self._forces(time, y))

    def destroy(self) -> None:
        """Free PETSc's objects."""
        for part in (self._ts, self._jacobian, self._residual, *self._vectors):
            part.destroy()

    def _is_explosive(self, y: Floats) -> bool:
        """Whether an explicit scheme has filled y with modes that are too fast for its step."""
        pencil = self._pencil
        if self._ts.isImplicit():
            return False
        energy, mass = pencil.ranks.sum([y @ pencil.times(a, y) for a in (pencil.K, pencil.M)])
        return bool(energy > mass * (1.9 / min(self._step, self._ts.getTimeStep())) ** self._order)

    def _solve(self, pc: PETSc.PC, residual: PETSc.Vec, change: PETSc.Vec) -> None:
        """Solve with the Jacobian, as PETSc's preconditioner. For waves, y′ is eliminated."""
        pencil, shift = self._pencil, self._factors.mass_shift
        load = residual.array_r / self._factors.factor
        if self._order == 1 or self._is_second_order:
            change.array_w[:] = pencil.solve(shift, load)
            return
        first, second = np.split(load, 2)
        y = pencil.solve(shift**2, second + shift * self._inertia(first))
        change.array_w[:] = np.concatenate([y, shift * y - first])

    def _implicit_residual(
        self, ts: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        values, rates = (np.split(vector.array_r, self._order) for vector in (state, rate))
        balance = self._inertia(rates[-1]) + self._forces(time, values[0])
        out.array_w[:] = np.concatenate([*map(np.subtract, rates, values[1:]), balance])

    def _second_order_residual(self, ts: PETSc.TS, time: float, *vectors: PETSc.Vec) -> None:
        y, _, acceleration, out = vectors
        out.array_w[:] = self._inertia(acceleration.array_r) + self._forces(time, y.array_r)

    def _explicit_rate(self, ts: PETSc.TS, time: float, state: PETSc.Vec, out: PETSc.Vec) -> None:
        y, *rates = np.split(state.array_r, self._order)
        out.array_w[:] = np.concatenate([*rates, self.highest_derivative(time, y)])

    def _inertia(self, rate: Floats) -> Floats:
        """M times it. Products are most of a step's work, and TS often asks for that with zero."""
        is_zero = not self._pencil.ranks.max(rate.any())
        return rate if is_zero else self._pencil.times(self._pencil.M, rate)

    def _forces(self, time: float, y: Floats) -> Floats:
        """K y − F(t). TS often asks twice for the same y."""
        if self._last is None or self._pencil.ranks.max(not np.array_equal(self._last[0], y)):
            self._last = y.copy(), self._pencil.times(self._pencil.K, y)
        return self._last[1] - self._load(time)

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


def check_scheme(order: int, parameters: SolverParameters, ranks: Ranks) -> None:
    """Refuse now, on one equation, a scheme that would fail after the long work. Collective."""
    if parameters:
        quiet = {k: v for k, v in _checked(parameters).items() if k.endswith("_type")}
        stepper = Stepper(_Unit(ranks), lambda time: np.ones(1), [np.ones(1)] * order, 0.1, quiet)
        try:
            stepper.advance(0.1)
        except SolverError as error:
            raise InputError(str(error)) from None
        stepper.destroy()


class _Unit:
    """K = M = 1 on each rank."""

    K = M = None

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    def times(self, matrix: PETSc.Mat, vector: Floats) -> Floats:
        return vector.copy()

    def solve(self, shift: float, load: Floats) -> Floats:
        return load / (1 + shift)

    def solve_mass(self, load: Floats) -> Floats:
        return load


def _checked(parameters: SolverParameters) -> dict[str, Any]:
    flat = flatten_parameters(dict(parameters))
    if stray := [name for name in flat if not name.startswith("ts_")]:
        raise InputError(
            f"the solver parameter '{stray[0]}' is not the time scheme's. Start it with ts_, or "
            "give it to the space."
        )
    if spans := {"ts_max_time", "ts_init_time", "ts_dt", "ts_time_step"} & set(flat):
        raise InputError(f"-{spans.pop()} would move the frames. Use --end and --steps.")
    return flat

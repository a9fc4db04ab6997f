"""`heat` and `wave`: size the space for the data's pace, run, and raise it while that is needed."""

import warnings

from numpy.typing import ArrayLike

from lod_hpc.algebra.petsc import SolverParameters
from lod_hpc.applications import sizing
from lod_hpc.applications.pencil import pencil_footprint
from lod_hpc.applications.transient.evolution import MARGIN, Evolution, Run, Schedule, Task
from lod_hpc.applications.transient.forcing import Forcing, Pulse
from lod_hpc.errors import LodWarning, SolverError
from lod_hpc.problem.conditions import Wells
from lod_hpc.problem.data import Data
from lod_hpc.problem.dirichlet import BoundaryData
from lod_hpc.problem.sources import SourceData
from lod_hpc.space import MultiscaleSpace

# Estimates by the order in time, at which the reconstruction is right to 1e-3 and to 1e-2.
_DEFAULT_GOAL = {1: 1.5e-2, 2: 2e-2}
_LARGE_ERROR = 0.05
_MOST_RUNS, _MOST_RUNS_BY_DEFAULT = 6, 3


def heat(
    space: MultiscaleSpace,
    source: SourceData = 0.0,
    *,
    end: float,
    steps: int | None = None,
    initial: Data = 0.0,
    density: Data = 1.0,
    pulse: Pulse = 1.0,
    dirichlet: BoundaryData = None,
    neumann: BoundaryData = None,
    wells: Wells | None = None,
    frames: int = 1,
    probes: ArrayLike = (),
    tolerance: float | None = None,
    solver_parameters: SolverParameters | None = None,
    progress: bool = False,
) -> Evolution:
    """Solve ρ∂ₜu − div(A∇u) = f from t = 0 to `end`. All ranks must call it together.

    Give a space with `build=False`: it then gets the slow modes that the data needs. One that is
    built, or whose degree, oversampling and method are all given, is used as it is.

    Args:
        source: f, as in `MultiscaleSpace.solve`. It, `dirichlet` and `neumann` may also be
            formulas in t, or functions with a last argument named t.
        steps: their number, by default one that suits the data.
        initial: u at t = 0, in any form that a coefficient takes; likewise the `density` ρ.
        pulse: a formula or a function in t that multiplies the source and the wells.
        frames: the number of evenly spaced output times, the last at `end`.
        probes: points whose value is kept at every step.
        tolerance: raise the space until each frame's estimated error is below this.
        solver_parameters: PETSc options that start with `ts_`, which replace the scheme.
        progress: show the progress of the steps on stderr.
    """
    forcing = Forcing(space.plan.domain, end, source, pulse, dirichlet, neumann, wells)
    schedule = Schedule(steps, frames, probes, solver_parameters or {}, progress)
    return evolve(space, Task(space, forcing, [initial], density, schedule), tolerance)


def wave(
    space: MultiscaleSpace,
    source: SourceData = 0.0,
    *,
    end: float,
    steps: int | None = None,
    initial: Data = 0.0,
    velocity: Data = 0.0,
    density: Data = 1.0,
    pulse: Pulse = 1.0,
    dirichlet: BoundaryData = None,
    neumann: BoundaryData = None,
    wells: Wells | None = None,
    frames: int = 1,
    probes: ArrayLike = (),
    tolerance: float | None = None,
    solver_parameters: SolverParameters | None = None,
    progress: bool = False,
) -> Evolution:
    """Solve ρ∂ₜₜu − div(A∇u) = f, with ∂ₜu = `velocity` at t = 0. See `heat` for the rest."""
    forcing = Forcing(space.plan.domain, end, source, pulse, dirichlet, neumann, wells)
    schedule = Schedule(steps, frames, probes, solver_parameters or {}, progress)
    return evolve(space, Task(space, forcing, [initial, velocity], density, schedule), tolerance)


def evolve(space: MultiscaleSpace, task: Task, tolerance: float | None) -> Evolution:
    """Run the task in this space, or in larger ones as far as they are needed and allowed."""
    sizing.check_tolerance(tolerance)
    is_free, goal = not sizing.is_given(space), tolerance or _DEFAULT_GOAL[task.order]
    most_runs = _MOST_RUNS if tolerance else _MOST_RUNS_BY_DEFAULT if is_free else 1

    def larger(run: Run, is_last: bool) -> MultiscaleSpace | None:
        worst, is_blind = run.result.estimated_errors.max(), _is_blind(run, task)
        if not run.result.space.is_multiscale or (worst <= goal and not is_blind):
            return None
        if tolerance is None and task.order == 2 and run.vibration > 0.7 * worst:
            return None  # no coarse space holds that
        return _raised(run, task, tolerance, is_last)

    run, _ = sizing.enlarge(_first_space(space, task, tolerance), task.run, larger, most_runs)
    _judge(run, task, tolerance)
    return run.result


def estimate_memory(
    space: MultiscaleSpace, task: Task, tolerance: float | None, reference: bool
) -> int:
    """About the largest rank's peak bytes in `evolve`, with the frames written."""
    space = _first_space(space, task, tolerance)
    more = (1 + reference) * task.further_bytes(space)
    needed = space.footprint(reference) + pencil_footprint(space, task.medium)
    return int(space.ranks.max(needed.peak + more))


def _first_space(space: MultiscaleSpace, task: Task, tolerance: float | None) -> MultiscaleSpace:
    if sizing.is_given(space):
        return space
    is_tight = tolerance and tolerance < 1e-3 and space.parameters["dimension"] < 3
    changes = sizing.more_layers(space) if is_tight else {}
    return sizing.resolving(space, task.medium, MARGIN[task.order] * task.rate, **changes)


def _is_blind(run: Run, task: Task) -> bool:
    """Whether modes that the space lacks can outlast their cause, unseen by the estimate.

    Crowded elements lack only modes of single nodes on their rims, which neighbours mostly hold.
    """
    is_slow = run.missing < task.rate * (1 if task.order == 1 else 3)
    return is_slow and not sizing.is_crowded(run.result.space, run.missing)


def _raised(run: Run, task: Task, tolerance: float | None, is_last: bool) -> MultiscaleSpace | None:
    """The next space to try, if there is any."""
    space, is_open = run.result.space, "method" in run.result.space.plan.open
    is_shaken = task.order == 2 and run.vibration > 10 * (tolerance or 1)
    if is_open and tolerance and (is_last or is_shaken):
        return sizing.on_fine_mesh(space, "nearly all fine unknowns")
    lack = "resolution" if _is_blind(run, task) else run.limited_by()
    if lack == "oversampling" and tolerance is None and space.plan.dimension == 3:
        return None  # a further layer is too dear to be taken unasked
    cut = MARGIN[task.order] * task.rate
    return sizing.larger_space(space, task.medium, lack, cut, run.missing)


def _judge(run: Run, task: Task, tolerance: float | None) -> None:
    """Raise if the tolerance is not met, and warn of a large error."""
    result, message = run.result, ""
    worst, space = result.estimated_errors.max(), result.space
    where = f"{worst:.0%}" if worst > _LARGE_ERROR else f"{worst:.2e}"
    where += f" in energy at t = {result.times[result.estimated_errors.argmax()]:g}"
    cure = "Loosen it, or use --method fine" if tolerance else "Give a --tolerance"
    if space.method == "fine":
        cure = "Round-off is the cause: lower the coefficient's contrast with a floor"
    if task.order == 2 and run.vibration > 0.7 * worst:
        cure = (
            "Most of it is fine vibration from initial values or sudden loads, which no coarse "
            "space holds. Use a smooth --pulse, or --method fine"
        )
    if _is_blind(run, task):
        message = (
            f"the space cannot resolve changes this fast, as it lacks a local mode at λ = "
            f"{run.missing:.3g}, so the error may be above the estimated {where}. {cure}."
        )
    elif not worst <= (tolerance or _LARGE_ERROR):
        message = f"the estimated error reaches {where}. {cure}."
    if message and tolerance:
        raise SolverError(f"the tolerance {tolerance:g} is not met: {message}")
    if message:
        warnings.warn(message, LodWarning, stacklevel=4)

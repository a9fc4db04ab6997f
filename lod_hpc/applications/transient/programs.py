"""`heat` and `wave`: size the space for the data, run, and enlarge it while that is needed."""

from functools import partial

from numpy.typing import ArrayLike

from lod_hpc.applications import sizing
from lod_hpc.applications.pencil import pencil_footprint
from lod_hpc.applications.transient.evolution import Evolution
from lod_hpc.applications.transient.simulation import (
    OVERSHOOT,
    PROBE_GOAL,
    SPACE_GOAL,
    Run,
    simulate,
)
from lod_hpc.applications.transient.task import Settings, Task
from lod_hpc.applications.transient.verdict import judge, lacks_slow_modes, total_error
from lod_hpc.space import MultiscaleSpace
from lod_hpc.toolkit import BoundaryData, Data, Forcing, Pulse, SolverParameters, SourceData, Wells

_MOST_SPACES, _MOST_SPACES_BY_DEFAULT = 6, 3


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
    ambient: BoundaryData = None,
    wells: Wells | None = None,
    frames: int = 1,
    probes: ArrayLike = (),
    tolerance: float | None = None,
    mass: str = "auto",
    solver_parameters: SolverParameters | None = None,
    progress: bool = False,
) -> Evolution:
    """Solve ρ∂ₜu − div(A∇u) = f from t = 0 to `end`. All ranks must call it together.

    Give a space with `build=False`: it then gets the slow modes that the data needs. One that is
    built, or whose degree, oversampling and method are all given, is used as it is.

    Args:
        source: f, as in `MultiscaleSpace.solve`. It, `dirichlet`, `neumann` and `ambient` may
            also be formulas in t, or functions with a last argument named t.
        steps: the number of equal steps. By default they are chosen so that their error is below
            that of the space, or below the tolerance.
        initial: u at t = 0, in any form that a coefficient takes; likewise the `density` ρ.
        pulse: a formula or a function in t that multiplies the source and the wells' given rates.
            A `Well` under pressure control keeps its pressure.
        frames: the number of evenly spaced output times, the last at `end`.
        probes: points whose value is kept at every step.
        tolerance: enlarge the space until the estimated error of each frame and of each probe is
            below this. The error of given `steps` does not count.
        mass: "consistent", "lumped", or "auto" to lump it if the solution would overshoot.
        solver_parameters: PETSc options that start with `ts_`, which replace the scheme.
        progress: show the progress of the steps on stderr.
    """
    forcing = Forcing(
        space, end, source, pulse, wells, dirichlet=dirichlet, neumann=neumann, ambient=ambient
    )
    settings = Settings(steps, frames, probes, tolerance, mass, solver_parameters or {}, progress)
    return evolve(space, Task(space, forcing, [initial], density, settings))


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
    ambient: BoundaryData = None,
    wells: Wells | None = None,
    frames: int = 1,
    probes: ArrayLike = (),
    tolerance: float | None = None,
    solver_parameters: SolverParameters | None = None,
    progress: bool = False,
) -> Evolution:
    """Solve ρ∂ₜₜu − div(A∇u) = f, with ∂ₜu = `velocity` at t = 0. See `heat` for the rest.

    Its `wells` are points with rates, and have no bore.
    """
    forcing = Forcing(
        space, end, source, pulse, wells, dirichlet=dirichlet, neumann=neumann, ambient=ambient
    )
    settings = Settings(steps, frames, probes, tolerance, "auto", solver_parameters or {}, progress)
    return evolve(space, Task(space, forcing, [initial, velocity], density, settings))


def evolve(space: MultiscaleSpace, task: Task) -> Evolution:
    """Run the task in this space, or in larger ones as far as they are needed and allowed."""
    most = (
        _MOST_SPACES if task.tolerance else 1 if sizing.is_given(space) else _MOST_SPACES_BY_DEFAULT
    )
    is_lumped = task.mass == "lumped"

    def run(space: MultiscaleSpace) -> Run:
        nonlocal is_lumped
        first = simulate(task, space, is_lumped)
        overshoot = max(first.overshoot, first.probe_overshoot)
        if overshoot <= OVERSHOOT or is_lumped or task.mass != "auto":
            return first
        second = simulate(task, space, True)
        # If lumping does not help, the space or the steps are the cause, and the mass stays.
        is_lumped = max(second.overshoot, second.probe_overshoot) < overshoot / 2 or (
            second.overshoot <= OVERSHOOT < first.overshoot
        )
        return second if is_lumped else first

    last, _ = sizing.enlarge(_first_space(space, task), run, partial(_larger, task), most)
    judge(last, task)
    return last.result


def estimate_memory(space: MultiscaleSpace, task: Task, reference: bool) -> int:
    """About the largest rank's peak bytes in `evolve`, with the frames written."""
    space = _first_space(space, task)
    needed = (
        space.footprint(reference) + pencil_footprint(space, task.medium) + task.footprint(space)
    )
    if reference and space.is_multiscale:
        fine = space.vary(method="fine", build=False)
        needed += pencil_footprint(fine, task.medium) + task.footprint(fine)
    return int(space.ranks.max(needed.peak))


def _first_space(space: MultiscaleSpace, task: Task) -> MultiscaleSpace:
    if sizing.is_given(space):
        return space
    is_tight = task.tolerance and task.tolerance < 1e-4 and space.plan.dimension < 3
    changes = sizing.more_layers(space) if is_tight else {}
    return sizing.resolving(space, task.medium, task.cut, **changes)


def _larger(task: Task, run: Run, is_last: bool) -> MultiscaleSpace | None:
    """The next space to try, if one is needed and would help."""
    space, tolerance = run.result.space, task.tolerance
    frames, probes = run.result.estimated_errors.max(), run.probe_errors.max(initial=0)
    if tolerance:  # of which the steps may take a third
        is_met = total_error(run, task) <= tolerance or max(frames, probes) < tolerance / 2
    else:
        is_met = frames <= SPACE_GOAL[task.order] and probes <= PROBE_GOAL
    is_bounded = run.overshoot <= OVERSHOOT or run.overshoot > 30 * frames  # or not for the space
    is_slow = lacks_slow_modes(run, task)
    if not space.is_multiscale or (is_met and is_bounded and not is_slow):
        return None
    if run.is_vibration and not tolerance and not is_slow:
        return None  # no coarse space holds that
    is_hopeless = is_last or (run.is_vibration and frames > 10 * (tolerance or 1))
    if "method" in space.plan.open and is_hopeless and (tolerance or not is_bounded):
        return sizing.on_fine_mesh(space, "nearly all fine unknowns")
    lack = "resolution" if is_slow else run.limited_by()
    if lack == "oversampling" and not tolerance and space.plan.dimension == 3:
        return None  # a further layer is too dear to be taken unasked
    return sizing.larger_space(space, task.medium, lack, task.cut, run.missing)

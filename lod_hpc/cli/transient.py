"""`lod-hpc heat` and `lod-hpc wave`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from lod_hpc.cli import values
from lod_hpc.cli.eigen import DENSITY
from lod_hpc.cli.flags import Flag
from lod_hpc.cli.job import Command, Job
from lod_hpc.cli.messages import release_warnings
from lod_hpc.cli.summary import Line, Report, counted, supported
from lod_hpc.errors import InputError
from lod_hpc.support.choices import SERIES_SUFFIXES

if TYPE_CHECKING:
    from lod_hpc.applications.transient.evolution import Task


def work(job: Job) -> Report:
    """Step to the end, and write the frames and the probes."""
    from lod_hpc.applications.transient.programs import evolve

    flags, tolerance, task = job.flags, job.request.tolerance, _task(job)
    job.ignore("projected-load")
    release_warnings()
    result = evolve(job.space, task, tolerance)
    report: Report = {
        "rhs": _source(job)[0],
        "pulse": flags.pulse,
        "end": task.end,
        "steps": result.steps,
        "scheme": result.scheme,
        "times": result.times.tolist(),
        "energy": result.frames[-1].norms().energy ** 2,
        "probes": result.probes.tolist(),
        "probe_values": result.probe_values[-1].tolist(),
    }
    if result.energies is not None:
        report["wave_energies"] = result.energies.tolist()
    if tolerance is not None:
        report["tolerance"] = tolerance
    if not flags.no_estimate:
        report["estimated_errors"] = result.estimated_errors.tolist()
        report["estimated_error"] = report["estimated_errors"][-1]
    if flags.reference:
        errors = result.errors()
        report["energy_errors"] = [error.energy for error in errors]
        report["energy_error"], report["l2_error"] = errors[-1]
    job.write(result, reference=result.reference() if flags.reference else ())
    job.save(result.space)
    return report | job.describe([result.space])


def memory(job: Job) -> int:
    """With the space that the data needs, and the frames."""
    from lod_hpc.applications.transient.programs import estimate_memory

    tolerance, reference = job.request.tolerance, bool(job.flags.reference)
    return estimate_memory(job.space, _task(job), tolerance, reference)


def _task(job: Job) -> "Task":
    from lod_hpc.applications.transient.evolution import Schedule, Task
    from lod_hpc.applications.transient.forcing import Forcing

    flags, fields, space = job.flags, job.request.fields, job.space
    if (end := values.number("end", flags.end, float)) is None:
        raise InputError(f"{flags.command} needs the time at which to stop. Give --end.")
    probes: Any = values.points("probe", flags.probe or [])
    if not probes and (tables := [name for name in job.outputs if name.lower().endswith(".csv")]):
        raise InputError(f"{tables[0]} would hold the probes, and there are none. Give a --probe.")
    steps, frames = (values.number(name, getattr(flags, name), int) for name in ("steps", "frames"))
    schedule = Schedule(steps, 1 if frames is None else frames, probes, flags.scheme, progress=True)
    pulse = 1.0 if flags.pulse is None else flags.pulse
    forcing = Forcing(space.plan.domain, end, _source(job)[1], pulse, **job.request.conditions)
    starts = [fields.get(name, 0.0) for name in ("initial", "velocity") if name in flags]
    return Task(space, forcing, starts, fields.get("density", 1.0), schedule)


def _source(job: Job) -> tuple[str, Any]:
    """The default source of `solve` acts only where nothing else would."""
    request = job.request
    if len(job.flags.rhs or []) > 1:
        raise InputError(f"{job.flags.command} takes one --rhs. Give the sum as one formula.")
    is_driven = request.conditions["wells"] or request.has_boundary_data
    if not job.flags.rhs and (is_driven or request.fields.keys() - {"density"}):
        return "0", 0.0
    return request.sources(job.space.parameters["dimension"])[0]


def lines(report: Report) -> Iterator[Line]:
    """The summary's lines on the steps, and on the last frame."""
    pulse = "" if report["pulse"] is None else f", with the pulse {report['pulse']}"
    yield "source", report["rhs"] + pulse
    frames = counted(len(report["times"]), "frame")
    yield "steps", f"{report['steps']:,} by {report['scheme']} to t = {report['end']:g}, {frames}"
    error = report.get("energy_error", report.get("estimated_error"))
    digits = max(error or 0, 1e-4)  # as the steps have an error too
    for point, value in zip(report["probes"], report["probe_values"], strict=True):
        place = ", ".join(f"{x:g}" for x in point)
        yield "probe", f"{supported(value, digits)} at ({place}) in the end"
    yield "energy", f"{supported(report['energy'], digits)} in the last frame"
    if "tolerance" in report:
        yield "tolerance", f"{report['tolerance']:g} met in each frame"
    if "estimated_error" in report:
        last, worst = report["estimated_error"], max(report["estimated_errors"])
        others = f" (up to {worst:.2e} in earlier frames)" * (worst > last)
        yield "estimated error", f"{last:.2e} in energy{others}"
    if "energy_error" in report:
        yield "error", f"{report['energy_error']:.2e} in energy, {report['l2_error']:.2e} in L²"
    if error is not None:
        yield "", "The time step's own error is not included. To see it, double --steps."


def _command(name: str, derivative: str, *starts: Flag) -> Command:
    flags = [
        Flag("end", "T", "the time at which to stop"),
        Flag("steps", "N", "time steps (default: to suit the data)"),
        Flag("initial", "U", "u at t = 0, in any form that --coefficient takes (default: 0)"),
        *starts,
        DENSITY,
        Flag(
            "pulse",
            "G",
            "a formula in t that multiplies --rhs and the wells. --rhs and boundary data may use "
            "t too, and --rhs is 0 by default if anything else drives the solution",
        ),
        Flag("frames", "N", "evenly spaced output times (default: 1). --output may be .gif"),
        Flag("probe", "X,Y[,Z]", "a point to follow at every step, for .csv and .png", True),
    ]
    purpose = f"solve rho {derivative} - div(A grad u) = f"
    return Command(
        name,
        purpose,
        work,
        lines,
        flags,
        memory=memory,
        suffixes=SERIES_SUFFIXES,
        unused=["projected-load"],
    )


HEAT = _command("heat", "u_t")
WAVE = _command("wave", "u_tt", Flag("velocity", "V", "u_t at t = 0, likewise (default: 0)"))

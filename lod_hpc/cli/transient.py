"""`lod-hpc heat` and `lod-hpc wave`."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from lod_hpc.cli import values
from lod_hpc.cli.eigen import DENSITY
from lod_hpc.cli.flags import Flag
from lod_hpc.cli.job import Command, Job
from lod_hpc.cli.messages import release_warnings
from lod_hpc.cli.summary import Line, Report, counted, side_name, supported
from lod_hpc.errors import InputError
from lod_hpc.geometry.well import Well
from lod_hpc.support.choices import SERIES_SUFFIXES

if TYPE_CHECKING:
    from lod_hpc.applications.transient.task import Task


def work(job: Job) -> Report:
    """Step to the end, and write the frames and the probes."""
    from lod_hpc.applications.transient.programs import evolve

    flags, task = job.flags, _task(job)
    job.ignore("projected-load")
    release_warnings()
    result = evolve(job.space, task)
    report: Report = {
        "rhs": _source(job)[0] + ", confined to what conducts" * _is_confined(job),
        "pulse": flags.pulse,
        "end": task.end,
        "steps": result.steps,
        "scheme": result.scheme,
        "mass": result.mass,
        "times": result.times.tolist(),
        "energy": result.frames[-1].norms().energy ** 2,
        "probes": result.probes.tolist(),
        "probe_values": [None if math.isnan(u) else u for u in result.probe_values[-1].tolist()],
        "boundary_flux": result.frames[-1].boundary_flux,
        "boundary_fluxes": [frame.boundary_flux for frame in result.frames],
    }
    if result.wells:
        report["well_times"] = result.probe_times.tolist()
        report["wells"] = [
            last._asdict()
            | history._asdict()
            | {"inflow": last.inflow.tolist()}
            | {"rates": history.rates.tolist(), "pressures": history.pressures.tolist()}
            for last, history in zip(result.frames[-1].wells, result.wells, strict=True)
        ]
    if result.energies is not None:
        report["wave_energies"] = result.energies.tolist()
    if result.balance is not None:
        *totals, lost_by = result.balance
        report["heat_balance"] = dict(
            zip(("stored", "supplied", "lost"), (one.tolist() for one in totals), strict=True)
        )
        report["heat_balance"]["lost_by"] = {name: heat.tolist() for name, heat in lost_by.items()}
    if task.tolerance is not None:
        report["tolerance"] = task.tolerance
    if not flags.no_estimate:
        report["estimated_errors"] = result.estimated_errors.tolist()
        report["estimated_error"] = report["estimated_errors"][-1]
        report["estimated_time_error"] = result.estimated_time_error
        report["estimated_probe_errors"] = result.estimated_probe_errors.tolist()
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

    return estimate_memory(job.space, _task(job), bool(job.flags.reference))


def _task(job: Job) -> "Task":
    from lod_hpc.applications.transient.task import Settings, Task
    from lod_hpc.toolkit import Forcing

    flags, fields, space = job.flags, job.request.fields, job.space
    if (end := values.number("end", flags.end, float)) is None:
        raise InputError(f"{flags.command} needs the time at which to stop. Give --end.")
    probes: Any = values.points("probe", flags.probe or [])
    tables = [name for name in job.outputs if name.lower().endswith(".csv")]
    if tables and not (probes or any(isinstance(w, Well) for w in job.request.conditions["wells"])):
        raise InputError(f"{tables[0]} would hold the probes, and there are none. Give a --probe.")
    steps, frames = (values.number(name, getattr(flags, name), int) for name in ("steps", "frames"))
    frames, mass = 1 if frames is None else frames, getattr(flags, "mass", None) or "auto"
    settings = Settings(steps, frames, probes, job.request.tolerance, mass, flags.scheme, True)
    pulse = 1.0 if flags.pulse is None else flags.pulse
    data = job.request.conditions
    forcing = Forcing(space, end, _source(job)[1], pulse, confine=_is_confined(job), **data)
    starts = [fields.get(name, 0.0) for name in ("initial", "velocity") if name in flags]
    return Task(space, forcing, starts, fields.get("density", 1.0), settings)


def _source(job: Job) -> tuple[str, Any]:
    """The default source of `solve` acts only where nothing else would."""
    request = job.request
    if len(job.flags.rhs or []) > 1:
        raise InputError(f"{job.flags.command} takes one --rhs. Give the sum as one formula.")
    is_driven = request.conditions["wells"] or request.has_boundary_data
    if not job.flags.rhs and (is_driven or request.fields.keys() - {"density"}):
        return "0", 0.0
    return request.sources(job.space.parameters["dimension"])[0]


def _is_confined(job: Job) -> bool:
    """As in `solve`, zeros of A confine the default source unasked."""
    is_asked = job.flags.confine_rhs if job.flags.rhs else _source(job)[0] != "0"
    return bool(is_asked and job.space.plan.domain.has_zeros)


def lines(report: Report) -> Iterator[Line]:
    """The summary's lines on the steps, and on the last frame."""
    pulse = "" if report["pulse"] is None else f", with the pulse {report['pulse']}"
    yield "source", report["rhs"] + pulse
    frames = counted(len(report["times"]), "frame")
    frames += ", with a lumped mass" * (report["mass"] == "lumped")
    yield "steps", f"{report['steps']:,} by {report['scheme']} to t = {report['end']:g}, {frames}"
    error = report.get("energy_error", report.get("estimated_error", 0))
    digits = max(error + report.get("estimated_time_error", 1e-4), 1e-6)
    estimates = report.get("estimated_probe_errors", [None] * len(report["probes"]))
    for point, value, estimate in zip(
        report["probes"], report["probe_values"], estimates, strict=True
    ):
        place = ", ".join(f"{x:.10g}" for x in point)
        remark = f", estimated error {estimate:.1e} of its range" if estimate else ""
        if value is None:
            yield "probe", f"no value at ({place}), where nothing conducts"
        else:
            yield "probe", f"{value:.6g} at ({place}) in the end{remark}"
    for number, well in enumerate(report.get("wells", ()), start=1):
        state = f"rate {well['rate']:.6g}, pressure {well['pressure']:.6g} in the end"
        yield f"well {number}", f"{state}, estimated error {well['estimated_error']:.1e}"
        yield "", f"its history depends on the grid for {well['settling_time']:.2g} after a change"
    yield "energy", f"{supported(report['energy'], digits)} in the last frame"
    if flows := {side: flow for side, flow in report["boundary_flux"].items() if flow}:
        texts = (
            f"{side_name(side, report)} {supported(flow, digits)}" for side, flow in flows.items()
        )
        yield "outflow", f"{', '.join(texts)} in the last frame"
    if balance := report.get("heat_balance"):
        amounts = {name: balance[name][-1] for name in ("stored", "supplied", "lost")}
        yield (
            "heat",
            ", ".join(f"{supported(heat, digits)} {name}" for name, heat in amounts.items()),
        )
    yield from _error_lines(report)


def _error_lines(report: Report) -> Iterator[Line]:
    if "tolerance" in report:
        is_whole = report.get("estimated_time_error", 0) <= report["tolerance"]
        but = "" if is_whole else ", but for the error of the given steps"
        yield "tolerance", f"{report['tolerance']:g} met in each frame and probe{but}"
    if "estimated_error" in report:
        last, worst = report["estimated_error"], max(report["estimated_errors"])
        others = f" (up to {worst:.2e} in earlier frames)" * (worst > last)
        yield "estimated error", f"{last:.2e} in energy from the space{others}"
        yield "", f"{report['estimated_time_error']:.2e} from the time steps"
    if "energy_error" in report:
        errors = f"{report['energy_error']:.2e} in energy, {report['l2_error']:.2e} in L²"
        yield "error", f"{errors}, against the same steps on the fine mesh"


def _command(name: str, derivative: str, *own: Flag) -> Command:
    flags = [
        Flag("end", "T", "the time at which to stop"),
        Flag(
            "steps",
            "N",
            "equal time steps (default: as many as bring their error below the space's)",
        ),
        Flag("initial", "U", "u at t = 0, in any form that --coefficient takes (default: 0)"),
        *own,
        *DENSITY,
        Flag(
            "pulse",
            "G",
            "a formula in t that multiplies --rhs and the wells' rates. --rhs and boundary data "
            "may use t too, and --rhs is 0 by default if anything else drives the solution",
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


HEAT = _command(
    "heat",
    "u_t",
    Flag("mass", "auto|consistent|lumped", "auto (default) lumps it if u would overshoot"),
)
WAVE = _command("wave", "u_tt", Flag("velocity", "V", "u_t at t = 0, likewise (default: 0)"))

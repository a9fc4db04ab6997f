"""`lod-hpc helmholtz`."""

import cmath
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import lod_hpc
from lod_hpc.cli import values
from lod_hpc.cli.eigen import DENSITY
from lod_hpc.cli.flags import Flag
from lod_hpc.cli.job import Command, Job
from lod_hpc.cli.messages import release_warnings
from lod_hpc.cli.solve import describe_conditions
from lod_hpc.cli.summary import Line, Report, counted, side_name, supported
from lod_hpc.errors import InputError
from lod_hpc.support.choices import PHASOR_SUFFIXES

if TYPE_CHECKING:
    from lod_hpc.applications.helmholtz.program import Task

_UNUSED = ("projected-load",)
_MOST_FREQUENCIES, _MOST_PROBE_LINES = 100_000, 20


def work(job: Job) -> Report:
    """Solve for each frequency and each source, and write the outputs."""
    import numpy as np  # late, so that a missing stack is reported and not a traceback

    flags, tolerance = job.flags, job.request.tolerance
    job.ignore(*_UNUSED)
    texts, task = _task(job)
    release_warnings()
    by_default = not (flags.json or flags.reference)
    estimates = (flags.estimate or by_default or tolerance) and not flags.no_estimate
    response = task.run(tolerance, False if flags.no_estimate else bool(estimates) or None)
    job.save(response.space)
    probe_values = response.probe_values.reshape(*response.counts, len(response.probes))
    steps, results = np.reshape(response.steps, response.counts), []
    for key in np.ndindex(response.counts):
        result = _results(response.field(*key), bool(estimates), flags.reference)
        result |= {"probe_values": [*map(_pair, probe_values[key])], "cg_steps": int(steps[key])}
        results.append(
            {"rhs": texts[key[1]], **result, **({"tolerance": tolerance} if tolerance else {})}
        )
    job.write(response, reference=response.reference() if flags.reference else ())
    report: Report = results[0] if len(results) == 1 else {"solutions": results}
    boundary = describe_conditions(job, list(results[0]["boundary_flux"]), response.space)
    report["boundary"] = boundary | dict.fromkeys(response.absorbing_sides, "absorbing")
    report |= {"frequencies": response.frequencies.tolist(), "probes": response.probes.tolist()}
    report |= {"projected_load": False}
    report |= job.describe([response.space])
    return report | ({"coarse_dofs": response.unknowns} if response.space.is_multiscale else {})


def memory(job: Job) -> int:
    """With the space that the highest frequency needs, and the factors."""
    return _task(job)[1].estimate_memory(job.request.tolerance, bool(job.flags.reference))


def _task(job: Job) -> tuple[list[str], "Task"]:
    """The text of each source, and the task. The default source acts only where no other does."""
    from lod_hpc.applications.helmholtz.program import Task

    flags, request = job.flags, job.request
    probes: Any = values.points("probe", flags.probe or [])
    points: Any = values.points("point-source", flags.point_source or [])
    if not probes and (tables := [name for name in job.outputs if name.lower().endswith(".csv")]):
        raise InputError(f"{tables[0]} would hold the probes, and there are none. Give a --probe.")
    if flags.rhs or not (points or request.conditions["wells"] or request.has_boundary_data):
        given = request.sources_in(job.space)
    else:
        given = [] if points else [("0", 0.0)]
    texts = [text for text, _ in given] + [f"a point at {x}" for x in flags.point_source or []]
    sources, frequencies = [source for _, source in given], _frequencies(flags.frequency or [])
    task = Task(
        job.space,
        sources,
        frequencies,
        flags.absorbing or (),
        request.fields.get("density", 1.0),
        points,
        probes,
        request.conditions,
        has_axes=(len(frequencies) > 1, len(texts) > 1),
    )
    return texts, task


def _frequencies(texts: list[str]) -> list[float]:
    if not texts:
        raise InputError("helmholtz needs an angular frequency. Give --frequency.")
    found: list[float] = []
    for text in texts:
        form, parts = "a positive number, or FIRST:LAST:COUNT", text.split(":")
        ends = [values.number("frequency", part, float, form) or 0 for part in parts[:2]]
        count = values.number("frequency", parts[2], int, form) if len(parts) == 3 else 1
        is_valid = len(parts) == 1 or (len(parts) == 3 and 2 <= (count or 0) <= _MOST_FREQUENCIES)
        if not is_valid or min(ends) <= 0:
            form += f" with a count from 2 to {_MOST_FREQUENCIES:,}"
            raise InputError(f"--frequency cannot use '{text}'. Give {form}.")
        gaps = (count or 1) - 1
        found += [ends[0] + (ends[-1] - ends[0]) * i / gaps for i in range(gaps)] + ends[-1:]
    return found


def _results(field: "lod_hpc.Phasor", estimates: bool, reference: bool) -> Report:
    results: Report = {"frequency": field.frequency, "energy": field.energy}
    results["boundary_flux"] = {side: _pair(flux) for side, flux in field.boundary_flux.items()}
    if estimates:
        estimate = field.estimate()
        results |= {"estimated_error": estimate.error, "limited_by": estimate.limited_by}
    if reference:
        results["energy_error"], results["l2_error"] = field.errors()
    return results


def _pair(value: complex) -> list[float] | None:
    """JSON has no complex numbers, and no NaN for a place that zeros of A leave out."""
    return None if cmath.isnan(value) else [float(value.real), float(value.imag)]


def lines(report: Report) -> Iterator[Line]:
    """The summary's lines: the sides, and the details of one solution or a line on each."""
    for side, condition in report["boundary"].items():
        yield f"side {side_name(side, report)} ", condition
    for solution in report.get("solutions", []):
        source = f"source {solution['rhs']}, " * (
            len(report["solutions"]) > len(report["frequencies"])
        )
        facts = ", ".join(f"{name} {text}" for name, text in _accuracy(solution, ""))
        yield f"ω = {solution['frequency']:.6g} ", source + facts
    if "solutions" not in report:
        yield "frequency", f"ω = {report['frequency']:.10g}"
        yield "source", report["rhs"]
        error = report.get("energy_error", report.get("estimated_error"))
        for point, pair in [*zip(report["probes"], report["probe_values"], strict=True)][
            :_MOST_PROBE_LINES
        ]:
            place, digits = ", ".join(f"{x:g}" for x in point), error and max(error, 1e-5)
            if pair is None:
                yield "probe", f"no value at ({place}), which zeros cut off"
            else:
                amplitude, angle = cmath.polar(complex(*pair))
                size, phase = supported(amplitude, digits, 6), math.degrees(angle)
                yield "probe", f"amplitude {size}, phase {phase:.1f}° at ({place})"
        yield from _accuracy(report, " in the norm of a + ω² mass")


def _accuracy(solution: Report, norm: str) -> Iterator[Line]:
    error = solution.get("energy_error", solution.get("estimated_error"))
    yield "energy", supported(solution["energy"], error)
    if "tolerance" in solution:
        yield "tolerance", f"{solution['tolerance']:g} met"
    if solution["cg_steps"]:
        yield "improved", f"by {counted(solution['cg_steps'], 'iteration')} on the fine mesh"
    if "estimated_error" in solution:
        yield "estimated error", f"{solution['estimated_error']:.2e}{norm}"
    if "energy_error" in solution:
        yield "error", f"{solution['energy_error']:.2e}{norm}, {solution['l2_error']:.2e} in L²"


_FLAGS = [
    Flag("frequency", "W", "the angular frequency, or FIRST:LAST:COUNT for a sweep", True),
    Flag("absorbing", "SIDE", "a side that lets waves out, or all. Others are then no-flow", True),
    *DENSITY,
    Flag("point-source", "X,Y[,Z]", "a further source, of unit strength at this point", True),
    Flag("probe", "X,Y[,Z]", "a point at which each solution is reported, also to .csv", True),
]
COMMAND = Command(
    "helmholtz",
    "solve -div(A grad u) + c u - omega^2 rho u = f",
    work,
    lines,
    _FLAGS,
    memory=memory,
    suffixes=PHASOR_SUFFIXES,
    unused=_UNUSED,
)

"""A report, for people."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

Line = tuple[str, str]
_LIMITS = {
    "oversampling": "limited by ℓ: raise --oversampling",
    "resolution": "limited by p and H: raise --degree or --coarse",
}


def summarise(report: Mapping[str, Any]) -> str:
    """The same facts as the JSON has, one topic a line."""
    lines = [*_problem(report)]
    if "estimated_memory_bytes" in report:
        ranks = _counted(report["ranks"], "rank")
        lines.append(
            (
                "memory",
                f"about {report['estimated_memory_bytes'] / 1e9:.2f} GB per rank, on {ranks}",
            )
        )
    else:
        for solution in report.get("solutions", [report] if "energy" in report else []):
            lines += _solution(solution, report["boundary"])
        lines += [*_effective(report), *_eigenvalues(report), *_costs(report)]
    return "\n".join(f"{label:<17}{text}" for label, text in lines)


def _problem(report: Mapping[str, Any]) -> Iterator[Line]:
    if "fine" in report:
        yield (
            "box",
            ", ".join(f"{name} {_grid(report[name])}" for name in ("size", "fine", "coarse")),
        )
    else:
        cells = f"{report['elements']} {report['cell']} elements"
        yield "mesh", f"{cells}, {report['refinement']} fine cells per edge"
    source = report["coefficient"] or f"from {report['load']}"
    yield "coefficient", f"{source}, contrast up to {report['contrast']:.3g} in an element"
    yield "method", (
        f"{report['method']}, degree {report['degree']}, oversampling {report['oversampling']}, "
        f"{report['patch_solver']} patch solver"
    )  # fmt: skip
    yield "unknowns", f"{report['coarse_dofs']:,} coarse for {report['fine_dofs']:,} fine"


def _solution(solution: Mapping[str, Any], boundary: Mapping[str, str]) -> Iterator[Line]:
    yield "source", solution["rhs"]
    width = max(map(len, boundary.values()))
    for side, flux in solution["boundary_flux"].items():
        yield f"side {side} ", f"{boundary[side]:<{width}}   outflow {flux:.6g}"
    yield "energy", f"{solution['energy']:.10g}"
    if "tolerance" in solution:
        steps = solution["cg_steps"]
        finish = (
            f"finished with {_counted(steps, 'CG step')}" if steps else "in the multiscale space"
        )
        yield "tolerance", f"{solution['tolerance']:g} met, {finish}"
    if "estimated_error" in solution:
        limit = "" if "tolerance" in solution else f", {_LIMITS[solution['limited_by']]}"
        yield "estimated error", f"{solution['estimated_error']:.2e} in energy{limit}"
    if "energy_error" in solution:
        yield "error", f"{solution['energy_error']:.2e} in energy, {solution['l2_error']:.2e} in L²"


def _effective(report: Mapping[str, Any]) -> Iterator[Line]:
    for axis, value in enumerate(report.get("effective", [])):
        text = f"{value:.7g}, between {report['harmonic_mean'][axis]:.5g} (harmonic) and "
        text += f"{report['arithmetic_mean'][axis]:.5g} (arithmetic)"
        if "estimated_error" in report:
            text += f", estimated error {report['estimated_error'][axis]:.1e}"
        if "effective_error" in report:
            text += f", error {report['effective_error'][axis]:.1e}"
        yield f"effective {'xyz'[axis]}", text


def _eigenvalues(report: Mapping[str, Any]) -> Iterator[Line]:
    errors = report.get("eigenvalue_errors")
    for index, value in enumerate(report.get("eigenvalues", [])):
        yield (
            f"eigenvalue {index + 1}",
            f"{value:.9g}" + (f", error {errors[index]:.1e}" if errors else ""),
        )


def _costs(report: Mapping[str, Any]) -> Iterator[Line]:
    seconds, phases = report["seconds"], ("offline", "online", "estimate", "reference", "save")
    times = ", ".join(f"{seconds[phase]:.2f} s {phase}" for phase in phases if phase in seconds)
    yield "time", f"{times}, on {_counted(report['ranks'], 'rank')}"
    yield "memory", f"{report['peak_memory_bytes'] / 1e9:.2f} GB on the largest rank"
    if report["patches_restored"]:
        yield (
            "patches",
            f"{report['patches_restored']} restored, {report['patches_computed']} computed",
        )
    if written := [*report["outputs"], *([report["save"]] if "save" in report else [])]:
        yield "wrote", ", ".join(written)


def _grid(numbers: Sequence[float]) -> str:
    return "x".join(f"{number:.8g}" for number in numbers)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)

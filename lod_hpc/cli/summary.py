"""A report, for people."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from lod_hpc.support.choices import AXES

Line = tuple[str, str]
Report = dict[str, Any]
_PHASES = (
    *("offline", "online", "estimate", "flux", "bound"),
    *("blocks", "lower_bound", "reference", "save"),
)
_BASELINES = {
    "lod": "lod: the classical LOD, oversampling {oversampling}",
    "coarse": "coarse: plain finite elements on the coarse mesh",
}


def summarise(report: Report, results: Callable[[Report], Iterable[Line]]) -> str:
    """The same facts as the JSON has, one topic a line."""
    lines = [*_problem(report)]
    if "estimated_memory_bytes" in report:
        ranks = counted(report["ranks"], "rank")
        lines.append(
            (
                "memory",
                f"about {report['estimated_memory_bytes'] / 1e9:.2f} GB per rank, on {ranks}",
            )
        )
    else:
        lines += [*results(report), *_costs(report)]
    return "\n".join(f"{label:<17}{text}" for label, text in lines)


def _problem(report: Report) -> Iterator[Line]:
    if "fine" in report:
        yield (
            "box",
            ", ".join(f"{name} {_grid(report[name])}" for name in ("size", "fine", "coarse")),
        )
        if "periodic" in report:
            yield "periodic", "along " + ", ".join(report["periodic"])
    else:
        cells = f"{report['elements']} {report['cell']} elements"
        yield "mesh", f"{cells}, {report['refinement']} fine cells per edge"
    source = report["coefficient"] or f"from {report['load']}"
    contrast = f"contrast up to {report['contrast']:.3g} in an element"
    yield "coefficient", f"{source}, {'with zeros' if 'has_zeros' in report else contrast}"
    if "density" in report:
        own = (kind for kind in ("field", "phases") if f"density_{kind}" in report)
        yield "density", report["density"] + "".join(f", {k} {report[f'density_{k}']}" for k in own)
    if report["method"] == "fine":
        yield "method", "fine: the Q1 problem itself, with no offline stage"
        yield "unknowns", f"{report['fine_dofs']:,} fine"
        return
    degree = "total degree" if report["polynomials"] == "total" else "degree"
    parameters = f"{degree} {report['degree']}, oversampling {report['oversampling']}"
    parameters += f", {report['patch_solver']} patch solver"
    yield (
        "method",
        _BASELINES.get(report["method"], f"{report['method']}, {parameters}").format(**report),
    )
    yield "unknowns", f"{report['coarse_dofs']:,} coarse for {report['fine_dofs']:,} fine"


def _costs(report: Report) -> Iterator[Line]:
    seconds = report["seconds"]
    times = ", ".join(
        f"{seconds[phase]:.2f} s {phase.replace('_', ' ')}" for phase in _PHASES if phase in seconds
    )
    yield "time", f"{times}, on {counted(report['ranks'], 'rank')}"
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


def supported(value: float, error: float | None, most: int = 10) -> str:
    """`value` down to the first digit that a relative `error` may change."""
    digits = math.floor(-math.log10(error)) + 1 if error and math.isfinite(error) else most
    return f"{float(f'{value:.{min(max(digits, 2), most)}g}'):.{most}g}"


def side_name(side: str, report: Report) -> str:
    """A side of a box by the file's own axis, which differs where a flat axis is dropped."""
    axes = dict(zip(AXES, report["axes"], strict=False))
    return axes.get(side[0], side[0]) + side[1:] if side[1:] in ("min", "max") else side


def counted(count: int, noun: str) -> str:
    """Such as "1 rank" and "2 ranks"."""
    return f"{count} {noun}" + "s" * (count != 1)

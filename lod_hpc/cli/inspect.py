"""`lod-hpc inspect`: show what a data file holds, and how to solve with it."""

import argparse
import json
import math
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lod_hpc.cli.file_flags import add_file_flags, file_options
from lod_hpc.cli.outputs import Writes, check_spares_inputs
from lod_hpc.support.inputs import recording_inputs

if TYPE_CHECKING:
    from lod_hpc.fields.grid import GridField
    from lod_hpc.fields.statistics import Bin, Statistics

_BAR_LENGTH = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file and the flags of the command."""
    parser.add_argument(
        "file", metavar="FILE", help="a coefficient or a source; also a folder of slices"
    )
    add_file_flags(parser)
    parser.add_argument(
        "--dimension", type=int, choices=(1, 2, 3), help="settles array shapes such as (n, 2, 2)"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object instead")
    parser.add_argument(
        "--output",
        action="append",
        metavar="FILE",
        help="write the values (.npy) or a picture (.png); repeatable",
    )


def run(arguments: argparse.Namespace) -> int:
    """Read the file and report on it. Returns the exit status."""
    from lod_hpc.fields.statistics import histogram_of, statistics_of
    from lod_hpc.files import read_field
    from lod_hpc.files.export import check_output, write_field

    outputs = [Path(output) for output in arguments.output or ()]
    for output in outputs:
        check_output(output)
    options = file_options(arguments)
    if arguments.dimension is not None:
        options["dimension"] = arguments.dimension
    with recording_inputs() as inputs:
        field = read_field(arguments.file, **options)
    check_spares_inputs("output", outputs, [arguments.file, *inputs])
    components = statistics_of(field)
    histogram = [] if components[0].labels else histogram_of(field, components[0])
    writes = Writes()
    for output in outputs:
        with writes.attempt(output):
            write_field(field, output, histogram)
    for notice in field.notices:
        print(f"notice: {notice}", file=sys.stderr)
    report = _report(field, components, histogram, options)
    print(json.dumps(report) if arguments.json else _summary(field, components, report, options))
    writes.raise_failures()
    return 0


def _report(
    field: "GridField",
    components: list["Statistics"],
    histogram: list["Bin"],
    options: dict[str, Any],
) -> dict[str, Any]:
    first = components[0]
    low = min(component.minimum for component in components)
    high = max(component.maximum for component in components)
    contrast = high / low if low > 0 else math.inf
    return {
        "shape": field.shape,
        "axes": ["xyz"[axis] for axis in field.axes],
        "size": field.size,
        "origin": field.edges and [float(edges[0]) for edges in field.edges],
        "kind": field.kind,
        "min": first.minimum if first.finite else None,
        "max": first.maximum if first.finite else None,
        "mean": first.mean if first.finite else None,
        "contrast": contrast if math.isfinite(contrast) else None,
        "zeros": sum(component.zeros for component in components),
        "not_finite": sum(math.prod(field.shape) - component.finite for component in components),
        "labels": first.labels and {f"{k:.10g}": first.labels[k] for k in sorted(first.labels)},
        "histogram": [row._asdict() for row in histogram] or None,
        "notices": field.notices,
        "solve": _solve_line(field, components, options),
    }


def _solve_line(field: "GridField", components: list["Statistics"], options: dict[str, Any]) -> str:
    """A command that runs as it is, with example values for the labels of a segmented scan."""
    options = dict(options)
    first, labels = components[0], sorted(components[0].labels or ())
    # The zeros of a model with lengths are inactive cells, not labels.
    has_labels = first.is_whole and first.minimum == 0 and (field.is_image or not field.edges)
    if has_labels and len(components) == 1 and len(labels) > 1 and "phases" not in options:
        exponents = (3 * (index / (len(labels) - 1) - 1) for index in range(len(labels)))
        options["phases"] = ",".join(
            f"{label:.10g}={10**exponent:.2g}"
            for label, exponent in zip(labels, exponents, strict=True)
        )
    words = ["lod-hpc", "solve"]
    for name, value in {"coefficient": field.name, **options}.items():
        words += [f"--{name}={value}"] if str(value).startswith("-") else [f"--{name}", str(value)]
    return shlex.join(words)


def _summary(
    field: "GridField",
    components: list["Statistics"],
    report: dict[str, Any],
    options: dict[str, Any],
) -> str:
    cells = math.prod(field.shape)
    lengths = "none in the file, so the unit box; --size gives them"
    if field.size is not None:
        lengths = "x".join(f"{length:.10g}" for length in field.size)
        lengths += ", from (" + ", ".join(f"{start:.10g}" for start in report["origin"]) + ")"
    rows = [
        ("file", field.name),
        ("grid", f"{'x'.join(map(str, field.shape))} cells along {', '.join(report['axes'])}"),
        ("lengths", lengths),
        ("values", report["kind"]),
    ]
    for axis, part in zip(report["axes"], components, strict=False):
        title = "range" if not field.value_shape else f"range k{axis * len(field.value_shape)}"
        if part.finite:
            rows.append((title, f"{part.minimum:.6g} to {part.maximum:.6g}, mean {part.mean:.6g}"))
    contrast = report["contrast"]
    rows.append(
        ("contrast", f"{contrast:.3g}" if contrast else "none: not all values are positive")
    )
    if report["labels"]:
        shares = (f"{label} ({count / cells:.1%})" for label, count in report["labels"].items())
        rows.append(("labels", ", ".join(shares)))
    rows += _bars(report["histogram"] or [], cells)
    if report["zeros"]:
        rows.append(("zeros", f"{report['zeros']}"))
    if report["not_finite"] or any(component.minimum < 0 for component in components):
        rows.append(("unusable", "a coefficient cannot be negative, infinite or NaN"))
    if "phases" not in options and " --phases " in report["solve"]:
        rows.append(("phases", "those in the line below are examples; put in your own"))
    rows.append(("solve", report["solve"]))
    return "\n".join(f"{title:<10}{text}" for title, text in rows)


def _bars(histogram: list[dict[str, Any]], cells: int) -> list[tuple[str, str]]:
    """The histogram's rows, with the ranges as `--phases` spells them."""
    ranges = [f"{row['low']:.6g}:{row['high']:.6g}" for row in histogram]
    width = max(map(len, ranges), default=0)
    most = max((row["cells"] for row in histogram), default=0)
    return [
        (
            "" if index else "histogram",
            f"{text:>{width}} {row['cells'] / cells:6.1%} "
            + "#" * math.ceil(_BAR_LENGTH * row["cells"] / most),
        )
        for index, (text, row) in enumerate(zip(ranges, histogram, strict=True))
    ]

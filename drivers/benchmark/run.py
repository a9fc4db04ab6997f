"""The benchmark behind docs/performance.md. Run it on an idle machine, without mpiexec.

Each part that is run replaces its entry in the JSON, and the plot is drawn from the result.
"""

import argparse
import json
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from parts import PARTS
from processes import HERE, Report

from lod_hpc.support.atomic import atomic_path

BARS = {"lod-hpc": ("#0072B2", ""), "B": ("#999999", "//"), "G": ("#009E73", "..")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default"
    )
    parser.add_argument("--json", type=Path, default=HERE.parent / "results/benchmark.json")
    parser.add_argument("--plot", type=Path, default=HERE.parents[1] / "docs/figures/benchmark.png")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    for name in arguments.parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            result = json.loads(
                json.dumps(PARTS[name](Path(folder))),
                parse_float=lambda text: float(f"{float(text):.6g}"),
            )
        print(name, json.dumps(result), flush=True)
        results = json.loads(arguments.json.read_text()) if arguments.json.exists() else {}
        results[name] = result
        with atomic_path(arguments.json) as draft:
            lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in results.items()]
            draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        draw(results, arguments.plot)


def draw(results: Report, path: Path) -> None:
    """The time of each whole process."""
    rows = {
        name: (run["wall"], results[part].get("mumps", {}).get("wall", 0), run["G"]["wall"])
        for part in PARTS
        for name, run in results.get(part, {}).get("runs", {}).items()
        if "cholmod" not in results[part]
    }
    if not rows:
        return
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    for place, (name, (colour, hatch)) in enumerate(BARS.items()):
        seconds = [row[place] for row in rows.values()]
        centres = [index + 0.28 * (place - 1) for index in range(len(rows))]
        bars = axes.bar(centres, seconds, 0.27, color=colour, hatch=hatch, label=name, log=True)
        axes.bar_label(bars, [f"{value:.3g}" if value else "" for value in seconds], fontsize=8)
    axes.set_xticks(range(len(rows)), [name.replace(", ", "\n", 1) for name in rows], fontsize=8)
    axes.set_ylabel("seconds of the whole process")
    axes.legend(loc="upper left", ncols=3)
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=90)


if __name__ == "__main__":
    main()

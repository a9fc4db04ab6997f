"""The figures of docs/helmholtz.md.

usage: helmholtz.py [errors] [sources] [sweep] [cube] [--solvers superlu,mumps] [--python PATH]

The last three parts need the machine alone. They compare with benchmark/helmholtz_direct.py, run by
the Python at PATH, which for `mumps` must have python-mumps. Neither time includes starting Python.
The direct solver does only the highest frequency of the sweep, whose time counts for each.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from reporting import Table
from scipy.ndimage import gaussian_filter

import lod_hpc
from lod_hpc import Box, MultiscaleSpace

DIRECT = Path(__file__).with_name("benchmark") / "helmholtz_direct.py"


def errors(table: Table) -> None:
    noise = gaussian_filter(np.random.default_rng(7).normal(size=(256, 256)), 3)
    noise /= noise.std()
    cases = {
        "A1": ("A1", 60, "all"),
        "A1, closed": ("A1", 20, ()),
        "A2": ("A2", 30, "all"),
        "log-normal": (np.exp(noise), 30, "all"),
        "pockets of 1e-2": (np.where(noise > 1, 1e-2, 1.0), 12, "all"),
        "holes": (1.0 * (noise < 1), 40, "all"),
    }
    for name, (coefficient, frequency, absorbing) in cases.items():
        space = MultiscaleSpace(Box(fine=256), coefficient, dirichlet_sides=[], build=False)
        found = lod_hpc.helmholtz(
            space, frequency=frequency, absorbing=absorbing, point_sources=(0.31, 0.42)
        )
        table.add(
            problem=name,
            frequency=frequency,
            unknowns=found.unknowns,
            steps=int(found.steps[0]),
            error=float(found.errors().energy[0]),
            estimate=float(found.estimated_errors[0]),
        )


def speed(
    table: Table, a: np.ndarray, frequencies: np.ndarray, count: int, flags: argparse.Namespace
) -> None:
    """With `count` point sources and 100 probes."""
    probes, sources = np.random.default_rng(0).uniform(0.05, 0.95, (2, 100, a.ndim))
    data = {"absorbing": "all", "point_sources": sources[:count], "probes": probes}
    # So that Firedrake's kernels are compiled.
    lod_hpc.helmholtz(
        MultiscaleSpace(Box(2, fine=[8] * a.ndim), 1), 1, frequency=1, absorbing="all"
    )
    runs = []
    for estimate in (None, False)[: 1 + (len(frequencies) > 1)]:
        start = time.perf_counter()
        space = MultiscaleSpace(Box(), a, dirichlet_sides=[], build=False)
        found = lod_hpc.helmholtz(space, frequency=frequencies, estimate=estimate, **data)
        row = {"estimate": estimate is None, "seconds": time.perf_counter() - start}
        row |= {"unknowns": found.unknowns, "improved": np.count_nonzero(found.steps)}
        runs.append((row | {"offline": found.space.seconds["offline"]}, found.probe_values[-1]))
        del space, found
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "case.npz"
        np.savez(
            case, coefficient=a, frequency=frequencies[-1], sources=sources[:count], probes=probes
        )
        for solver in flags.solvers.split(","):
            report = json.loads(subprocess.check_output([flags.python, DIRECT, case, solver]))
            exact = np.dot([1, 1j], np.swapaxes(report.pop("values"), 0, 1))
            direct = report["assembly"] + len(frequencies) * (report["factors"] + report["solves"])
            for row, values in runs:
                error = np.linalg.norm(values - exact) / np.linalg.norm(exact)
                ratio = row["seconds"] / direct
                table.add(**row, solver=solver, **report, ratio=ratio, probe_error=error)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["errors", "sources", "sweep", "cube"])
    parser.add_argument("--solvers", default="superlu")
    parser.add_argument("--python", default=sys.executable)
    flags = parser.parse_args()
    square = lod_hpc.paper_coefficient("A1").read().repeat(8, 0).repeat(8, 1)
    cases = {
        "sources": (square, np.array([60.0]), 100),
        "sweep": (square, np.linspace(0.6, 30, 50), 1),
        "cube": (np.random.default_rng(0).uniform(1, 4, (64,) * 3), np.array([15.0]), 10),
    }
    for name in flags.parts:
        table = Table(f"helmholtz_{name}")
        errors(table) if name == "errors" else speed(table, *cases[name], flags)


if __name__ == "__main__":
    main()

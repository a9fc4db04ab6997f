"""Whole processes, timed from outside, one thread a rank."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
Report = dict[str, Any]


def python(*words: object, ranks: int = 1) -> tuple[float, float, list[Report]]:
    """The time of day at the start and at the end, and the lines of JSON that were printed."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    start = time.time()
    printed = subprocess.run(
        [*launcher, sys.executable, *map(str, words)],
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    return start, time.time(), [json.loads(line) for line in printed.splitlines()]


def lod(command: str = "solve", ranks: int = 1, **flags: object) -> Report:
    """The report of `lod-hpc`, with its `wall` time."""
    words = [
        f"--{name.replace('_', '-')}" + ("" if v is True else f"={v}") for name, v in flags.items()
    ]
    start, end, (report,) = python("-m", "lod_hpc", command, *words, "--json", ranks=ranks)
    return report | {"wall": end - start}


def plain(coefficient: Path, cells: int, *solvers: str) -> dict[str, Report]:
    """For each solver, the `wall` time of a plain script until it has its answer."""
    start, _, reports = python(HERE / "plain.py", coefficient, cells, *solvers)
    pairs = zip(solvers, reports, strict=True)
    return {name: report | {"wall": report.pop("done") - start} for name, report in pairs}


def random_coefficient(folder: Path, *shape: int) -> Path:
    """Independent values in [1, 10], so that no two elements are alike."""
    path = folder / f"random-{'x'.join(map(str, shape))}.npy"
    np.save(path, np.random.default_rng(0).uniform(1, 10, shape))
    return path


def square_mesh(folder: Path, count: int) -> Path:
    """A Gmsh mesh of count² quadrilaterals, no two of the same shape."""
    import meshio

    points = np.indices((count + 1, count + 1)).reshape(2, -1).T[:, ::-1] / count
    inner = (points % 1 > 0).all(axis=1, keepdims=True)
    points += inner * np.random.default_rng(0).uniform(-0.2, 0.2, points.shape) / count
    first = np.arange((count + 1) ** 2).reshape(count + 1, -1)[:-1, :-1].reshape(-1, 1)
    tags = {name: [np.ones(count**2, int)] for name in ("gmsh:physical", "gmsh:geometrical")}
    mesh = meshio.Mesh(
        points, [("quad", np.add(first, [0, 1, count + 2, count + 1]))], cell_data=tags
    )
    mesh.write(folder / "square.msh", "gmsh22", binary=False)
    return folder / "square.msh"

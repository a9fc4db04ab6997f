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


def python(*words: object, ranks: int = 1) -> tuple[float, list[Report]]:
    """The time of day at the start, and the lines of JSON that were printed."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    start = time.time()
    printed = subprocess.run(
        [*launcher, sys.executable, *map(str, words)],
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    return start, [json.loads(line) for line in printed.splitlines()]


def lod(ranks: int = 1, **flags: object) -> Report:
    """The report of `lod-hpc solve`, with its `wall` time and that of further sources."""
    words = [
        f"--{name.replace('_', '-')}" + ("" if one is True else f"={one}")
        for name, value in flags.items()
        for one in (value if isinstance(value, list) else [value])
    ]
    start, (report, further) = python(HERE / "command.py", *words, "--json", ranks=ranks)
    return report | {"wall": further.pop("done") - start, "further": further}


def plain(coefficient: Path, cells: int, solver: str = "mumps") -> Report:
    """The `wall` time of a plain Firedrake script until it has its answer."""
    start, (report,) = python(HERE / "plain.py", coefficient, cells, solver)
    return report | {"wall": report.pop("done") - start}


def multigrid(coefficient: Path, cells: int, tunings: list[str], *lengths: float) -> list[Report]:
    """For each tuning that PETSc has, by iteration, the `wall` time until then and the `errors`."""
    found = []
    for tuning in tunings:
        start, reports = python(HERE / "multigrid.py", coefficient, cells, tuning, *lengths)
        for report in reports:
            walls = [done - start for done in report.pop("done")]
            found.append(report | {"wall": walls, "tuning": tuning})
    return found


def random_coefficient(folder: Path, *shape: int) -> Path:
    """Independent values in [0.1, 1], so that no two elements are alike."""
    path = folder / f"random-{'x'.join(map(str, shape))}.npy"
    np.save(path, np.random.default_rng(0).uniform(0.1, 1, shape))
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

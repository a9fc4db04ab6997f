"""The figures of docs/eigenvalues.md, heat.md and waves.md.

usage: spectra_and_time.py [eigen_errors] [time_errors] [eigen_speed] [time_speed]

It fails if an error or an estimate misses what those pages promise. The parts on speed need the
machine alone. The fine mesh's 2,000 steps are not all taken: see `fine_seconds`.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import datasets
import numpy as np
from benchmark.processes import Report, plain, python
from reporting import Table
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, eigsh

import lod_hpc
from lod_hpc import Box, MultiscaleSpace
from lod_hpc.applications.pencil import Pencil
from lod_hpc.applications.transient.scheme import Scheme
from lod_hpc.applications.transient.stepping import Stepper
from lod_hpc.applications.transient.timegrid import Piece, TimeGrid

BUMP = "exp(-100 * ((x - 0.4)^2 + (y - 0.55)^2))"
# At 2, a wave has crossed these domains about twice.
SPANS = {"heat": (0.1, "sin(10*pi*t)^2"), "wave": (2.0, "exp(-((t - 0.6) / 0.2)^2)")}
CELLS, STEPS, TIMED_STEPS = 1024, 2000, 40


def lod(command: str, **flags: object) -> Report:
    """The command's report, with the `wall` time of its process."""
    words = [f"--{name}={value}" for name, value in flags.items()]
    start, (report,) = python("-m", "lod_hpc", command, *words, "--json")
    return report | {"wall": time.time() - start}


def fields() -> Iterator[tuple[str, datasets.Case]]:
    noise = gaussian_filter(np.random.default_rng(7).normal(size=(96, 96)), 2)
    noise /= noise.std()
    yield "A1", (Box(fine=256), "A1")
    yield "log-normal", (Box(), np.exp(2 * noise))
    yield "pockets", (Box(), np.where(noise > 1, 1e-3, 1.0))


def eigen_errors(table: Table) -> None:
    rock = {
        f"Berea {phase}": (Box(size=1), datasets.image("Berea", phase, 1e4)[1])
        for phase in ("pores", "grains")
    }
    for name, case in (dict(fields()) | rock).items():
        pairs = lod_hpc.eigenpairs(MultiscaleSpace(*case, build=False), 10)
        error, estimate = pairs.errors(pairs.reference()).max(), pairs.estimated_errors.max()
        table.add(
            problem=name,
            unknowns=pairs.space.coarse_dofs,
            sweeps=pairs.sweeps,
            error=error,
            estimate=estimate,
            holds=error < 1e-3 and 0.5 < estimate / error < 2,
        )


def time_errors(table: Table) -> None:
    for (equation, (end, pulse)), goal in zip(SPANS.items(), (1e-3, 1e-2), strict=True):
        for name, case in fields():
            run, space = getattr(lod_hpc, equation), MultiscaleSpace(*case, build=False)
            result = run(space, BUMP, end=end, pulse=pulse, frames=2)
            errors = np.array(result.errors())
            table.add(
                equation=equation,
                problem=name,
                unknowns=result.space.coarse_dofs,
                steps=result.steps,
                error=errors[:, 0].max(),
                l2_error=errors[:, 1].max(),
                estimate=result.estimated_errors.max(),
                time_estimate=result.estimated_time_error,
                holds=np.all(errors[:, 0] < np.minimum(goal, 2 * result.estimated_errors)),
            )


def eigen_speed(table: Table) -> None:
    """ARPACK's time is added to that of a plain Firedrake script, and to that of our assembly."""
    ours = lod("eigen", count=100, fine=CELLS)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "A1.npy", lod_hpc.paper_coefficient("A1").read())
        script = plain(path, CELLS, "cholmod")["wall"]
    start = time.perf_counter()
    pencil = Pencil(MultiscaleSpace(Box(fine=CELLS), "A1", method="fine"), 1.0)
    pencil.solve(0.0, np.zeros(pencil.size))
    factorised = time.perf_counter()
    inverse, mass = (
        LinearOperator(pencil.K.size, action, dtype=float)
        for action in (partial(pencil.solve, 0.0), partial(pencil.times, pencil.M))
    )
    values = eigsh(inverse, 100, mass, 0, OPinv=inverse, tol=1e-4, return_eigenvectors=False)
    arpack = time.perf_counter() - factorised
    table.add(
        seconds=ours["wall"],
        offline=ours["seconds"]["offline"],
        arpack_seconds=arpack,
        script_seconds=script + arpack,
        fine_seconds=factorised - start + arpack,
        error=np.abs(ours["eigenvalues"] / np.sort(values) - 1).max(),
        estimate=max(ours["estimated_errors"]),
        holds=script + arpack > 4 * ours["wall"],
    )


def time_speed(table: Table) -> None:
    start = time.perf_counter()
    pencil = Pencil(MultiscaleSpace(Box(fine=CELLS), "A1", method="fine"), 1.0)
    assembly = time.perf_counter() - start
    for order, (equation, (end, pulse)) in enumerate(SPANS.items(), start=1):
        ours = lod(equation, fine=CELLS, end=end, pulse=pulse, steps=STEPS, frames=10)
        fine = assembly + fine_seconds(pencil, order, end)
        explicit_steps, explicit = leapfrog(pencil, end) if order == 2 else (0, np.nan)
        table.add(
            equation=equation,
            unknowns=ours["coarse_dofs"],
            seconds=ours["wall"],
            offline=ours["seconds"]["offline"],
            estimate=max(ours["estimated_errors"]),
            fine_seconds=fine,
            leapfrog_steps=explicit_steps,
            leapfrog_seconds=assembly + explicit,
            holds=fine > 5 * ours["wall"],
        )


def fine_seconds(pencil: Pencil, order: int, end: float) -> float:
    """The first steps with their factorisations, and the others at the median of those."""
    load, clock = pencil.restrict(1.0), [time.perf_counter()]
    equation = SimpleNamespace(
        ranks=pencil.ranks,
        load=lambda time: load,
        stiffness_times=partial(pencil.times, pencil.K),
        mass_times=partial(pencil.times, pencil.M),
        solve=pencil.solve,
    )
    grid = TimeGrid((Piece(0, end * TIMED_STEPS / STEPS, TIMED_STEPS, True),))
    stepper = Stepper(equation, np.zeros((order, len(load))), Scheme(order))
    stepper.run(grid, lambda state: clock.append(time.perf_counter()))
    return clock[-1] - clock[0] + (STEPS - TIMED_STEPS) * float(np.median(np.diff(clock)))


def leapfrog(pencil: Pencil, end: float) -> tuple[int, float]:
    """The fewest stable steps with a lumped mass, and their time from that of 200."""
    lumped = pencil.restrict(1.0)
    u = np.random.default_rng(0).normal(size=pencil.size)
    for _ in range(200):  # the power method, for the largest eigenvalue
        u = pencil.times(pencil.K, u / np.linalg.norm(u)) / lumped
    steps = int(end * np.linalg.norm(u) ** 0.5 / 2 / 0.95)
    u, change, weights = 0 * u, 0 * u, (end / steps) ** 2 / lumped
    start = time.perf_counter()
    for _ in range(200):
        change += weights * (lumped - pencil.times(pencil.K, u))
        u += change
    return steps, (time.perf_counter() - start) * steps / 200


def main(names: list[str]) -> int:
    every = (eigen_errors, time_errors, eigen_speed, time_speed)
    parts = {part.__name__: part for part in every}
    tables = {name: Table(name) for name in names or parts}
    for name, table in tables.items():
        parts[name](table)
    return int(not all(row["holds"] for table in tables.values() for row in table.rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

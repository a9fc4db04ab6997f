"""Estimates, tolerances and effective values against fine solves.

usage: error_control.py [estimates] [tolerances] [effective]

Costs are ratios of CPU time in one process. It fails if an estimate is off by a tenth, a
tolerance is missed, or an effective value is off by a hundredth.
"""

import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import datasets
from reporting import Table

import lod_hpc
from lod_hpc import Box, MultiscaleSpace

SOURCE = "(x + cos(3*pi*x)) * y^3"
Result = TypeVar("Result")


def timed(action: Callable[..., Result], *arguments: Any, **keywords: Any) -> tuple[Result, float]:
    start = time.process_time()
    return action(*arguments, **keywords), time.process_time() - start


def problems() -> Iterator[tuple[str, datasets.Case, Any, list[tuple[str, int, int]]]]:
    """The name, the mesh and coefficient, the source, and the methods with their p and ℓ."""
    both = [("splod", 1, 1), ("splod", 1, 2), ("adapted", 1, 3)]
    yield "A1", (Box(16, fine=512), "A1"), SOURCE, [("splod", 0, 2), ("splod", 2, 3)]
    yield "A1 at 256²", (Box(8, fine=256), "A1"), SOURCE, [("splod", 4, 6)]
    yield "A2", (Box(16, fine=512), "A2"), SOURCE, [("plod", 1, 2), ("splod", 2, 3)]
    for layer in datasets.SPE10_LAYERS:
        yield f"SPE10 layer {layer}", datasets.spe10_layer(layer), 1, both
    yield "Strebelle 1e4", datasets.image("Strebelle", "channels", 1e4), 1, both
    mesh = datasets.data_file("meshes/stokes-control.msh")
    yield "triangles", (mesh, "2 + sin(9*x)*cos(7*y)"), 1, [("splod", 1, 2)]
    yield "electrode 32³", datasets.electrode(32), 1, [("splod", 1, 2), ("adapted", 1, 1)]


def estimates(table: Table) -> None:
    for name, case, source, choices in problems():
        reference = MultiscaleSpace(*case, build=False).solve_fine(source)
        for method, degree, layers in choices:
            space, offline = timed(MultiscaleSpace, *case, None, degree, layers, method)
            solution = space.solve(source)
            (estimate, seconds), error = timed(solution.estimate), solution.errors(reference).energy
            table.add(
                problem=name,
                method=method,
                degree=degree,
                oversampling=layers,
                error=error,
                ratio=estimate.error / error,
                cost=seconds / offline,
                limited_by=estimate.limited_by,
                holds=abs(estimate.error / error - 1) < 0.1,
            )


def tolerances(table: Table) -> None:
    for name, (mesh, coefficient), source, _ in problems():
        mesh = Box(size=mesh.size, fine=mesh.fine) if isinstance(mesh, Box) else mesh
        reference = MultiscaleSpace(mesh, coefficient, build=False).solve_fine(source)
        for tolerance in (1e-3, 1e-6):
            unbuilt, planning = timed(MultiscaleSpace, mesh, coefficient, build=False)
            solution, seconds = timed(lod_hpc.solve_to_tolerance, unbuilt, source, tolerance)
            final = (solution.space.degree, solution.space.oversampling, solution.space.method)
            space, offline = timed(MultiscaleSpace, mesh, coefficient, None, *final)
            error = solution.errors(reference).energy
            table.add(
                problem=name,
                tolerance=tolerance,
                method=final[2],
                degree=final[0],
                oversampling=final[1],
                cg_steps=solution.cg_steps,
                error=error,
                cost=(planning + seconds) / (offline + timed(space.solve, source)[1]),
                holds=error < tolerance,
            )


def effective(table: Table) -> None:
    cases = {
        f"SPE10 layer {n}": ((1200, 2200), datasets.spe10_layer(n)[1])
        for n in datasets.SPE10_LAYERS
    }
    for name, (*_, phases) in datasets.IMAGES.items():
        cases |= {
            f"{name} {phase} 1e6": (1, datasets.image(name, phase, 1e6)[1]) for phase in phases
        }
    for name, (size, coefficient) in cases.items():
        space = MultiscaleSpace(Box(size=size), coefficient, build=False)
        # With no method named, upscale would take the fine one.
        found = lod_hpc.upscale(space.vary(method=space.method, build=False))
        for axis, value, fine in zip("xy", found.values, found.reference(), strict=True):
            table.add(
                problem=name,
                axis=axis,
                effective=value,
                error=value / fine - 1,
                holds=abs(value / fine - 1) < 0.01,
            )


def main(names: list[str]) -> int:
    parts = {part.__name__: part for part in (estimates, tolerances, effective)}
    tables = {name: Table(name) for name in names or parts}
    for name, table in tables.items():
        parts[name](table)
    return int(not all(row["holds"] for table in tables.values() for row in table.rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

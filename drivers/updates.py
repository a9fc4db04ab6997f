"""What a changed coefficient and users' own forms cost. Each part compares in one process.

usage: updates.py [speed] [forms] [reuse] [defects]
"""

import sys
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from reporting import COLOURS, Table, save_figure
from scipy.ndimage import gaussian_filter

import lod_hpc
from lod_hpc import Box, MultiscaleSpace

Result = TypeVar("Result")
DROP = {"xmin": 1, "xmax": 0}


def timed(action: Callable[[], Result]) -> tuple[float, Result]:
    """The seconds that `action` takes, and its result."""
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def speed() -> None:
    """One changed element at 1024², against a build and against CHOLMOD's numeric work."""
    from firedrake.petsc import PETSc

    values = np.random.default_rng(0).uniform(1, 10, (1024, 1024))
    MultiscaleSpace(Box(2), values[:64, :64], None, 1, 2).solve(1)  # compiles the forms
    build, space = timed(lambda: MultiscaleSpace(Box(32), values, None, 1, 2, "splod"))
    build += timed(lambda: space.solve(1))[0]
    updates = []
    for corner in (500, 200, 710):
        changed = values.copy()
        changed[corner : corner + 5, corner : corner + 5] *= 3
        updates.append(timed(lambda a=changed: space.vary(coefficient=a).solve(1))[0])

    fine = space.vary(method="fine")
    matrix, load = fine.assemble(fine.operators.stiffness()), fine.assemble(1)
    solver = PETSc.PC().create()
    solver.setOperators(matrix)
    solver.setType("cholesky")
    solver.setFactorSolverType("cholmod")
    solver.setUp()
    matrix.scale(2)  # so that the next set-up is numeric only
    cholmod = timed(lambda: (solver.setUp(), solver.apply(load, load.duplicate())))[0]
    update = float(np.median(updates))
    Table("update_speed").add(
        build=build,
        cholmod=cholmod,
        first=updates[0],
        update=update,
        first_over_build=build / updates[0],
        over_build=build / update,
        over_cholmod=cholmod / update,
    )


def forms() -> None:
    """A mass form at 512², against the build."""
    import firedrake as fd

    def mass(space: MultiscaleSpace) -> object:
        nodal = space.function_space
        return space.assemble(fd.TrialFunction(nodal) * fd.TestFunction(nodal) * fd.dx)

    values = np.random.default_rng(0).uniform(1, 10, (512, 512))
    mass(MultiscaleSpace(Box(2), values[:64, :64]))  # compiles the forms
    build, space = timed(lambda: MultiscaleSpace(Box(), values))
    mesh = timed(lambda: space.function_space)[0]
    Table("forms").add(build=build, fine_mesh=mesh, mass=timed(lambda: mass(space))[0])


def reuse() -> None:
    """The error against the patches saved, after a smooth change that is largest in the middle."""
    random, table = np.random.default_rng(0), Table("reuse")
    values, noise = (
        random.uniform(1, 10, (256, 256)),
        gaussian_filter(random.normal(size=(256, 256)), 3),
    )
    bump = np.exp(-(((np.indices(values.shape) - 128) / 60) ** 2).sum(axis=0))
    changed = values * np.exp(0.2 * bump * noise / noise.std())
    space = MultiscaleSpace(Box(16), values, None, 1, 2, "splod")
    for share in (0, 0.03, 0.1, 0.3, 1):
        solution = space.vary(coefficient=changed, reuse=share).solve(1)
        table.add(
            reuse=share,
            computed=solution.space.statistics()["patches_computed"],
            error=solution.errors().energy,
            estimate=solution.estimate().error,
        )


def defects(samples: int = 200, periods: int = 24, cells: int = 16) -> None:
    """A lattice of fibres that conduct ten times as well, of which one to four are missing."""
    from matplotlib.figure import Figure

    fibre = np.hypot(*(np.indices((cells, cells)) + 0.5 - cells / 2)) < 0.35 * cells
    random = np.random.default_rng(0)

    def sample(count: int) -> np.ndarray:
        present = np.ones(periods**2)
        present[random.choice(periods**2, count, replace=False)] = 0
        return 1 + 9 * np.kron(present.reshape(periods, periods), fibre)

    def conductivities(space: MultiscaleSpace) -> list[float]:
        return [space.vary(coefficient=a).solve(dirichlet=DROP).energy for a in media]

    def perfect(method: str) -> MultiscaleSpace:
        return MultiscaleSpace(
            Box(periods), sample(0), None, 1, 1, method, dirichlet_sides=list(DROP)
        )

    media = [sample(random.integers(1, 5)) for _ in range(samples)]
    lod_hpc.upscale(perfect("fine"))  # compiles the forms
    coarse_seconds, coarse = timed(lambda: conductivities(perfect("adapted")))
    fine_seconds, fine = timed(lambda: conductivities(perfect("fine")))
    Table("defects").add(
        samples=samples,
        updates=coarse_seconds,
        fine=fine_seconds,
        mean=f"{np.mean(fine):.5f}",
        deviation=float(np.std(fine)),
        largest_error=float(np.abs(np.divide(coarse, fine) - 1).max()),
    )
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    left.imshow(media[0], cmap="cividis", origin="lower", extent=(0, 1, 0, 1))
    left.set_title("one sample")
    bins = np.histogram_bin_edges([*coarse, *fine], 50)
    right.hist(coarse, bins, color=COLOURS[0], label="updated spaces")
    right.hist(fine, bins, color=COLOURS[1], histtype="step", linewidth=1.5, label="fine solves")
    right.set(xlabel="effective conductivity along x", ylabel="samples")
    right.legend()
    save_figure(figure, "defects")


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (speed, forms, reuse, defects)}
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()

"""What the conservative flux costs, and how sharp the guaranteed error bound is."""

import time

import numpy as np
from datasets import data_file
from reporting import Table
from scipy.ndimage import gaussian_filter

from lod_hpc import Box, MultiscaleSpace
from lod_hpc.fine.two_point import TwoPoint

SIDES = ["ymin", "ymax"]


def log_normal(shape: tuple[int, ...], deviation: float, length: float) -> np.ndarray:
    """With this standard deviation of ln A, and this correlation length in cells."""
    field = gaussian_filter(np.random.default_rng(0).standard_normal(shape), length)
    return np.exp(deviation * field / field.std())


def sharpness() -> None:
    """The true error is taken against a grid that is 8 times as fine, and so is underestimated."""
    table = Table("flow_bound")
    cases = {
        f"log-normal {deviation} {length}": (1, log_normal((48, 48), deviation, length))
        for deviation, length in [(1, 0), (2, 0), (2, 1), (2, 3), (3, 1)]
    }
    cases["SPE10 layer 85"] = ((1200, 2200), np.load(data_file("spe10/layer85.npy")))
    for name, (size, field) in cases.items():
        space = MultiscaleSpace(Box(size=size), field, dirichlet_sides=SIDES)
        box = Box(size=size, fine=[8 * cells for cells in field.shape[::-1]])
        finer = MultiscaleSpace(box, field, method="fine", dirichlet_sides=SIDES)
        for drive, data in {"drop": {"dirichlet": {"ymin": 1}}, "source": {"source": 1}}.items():
            solution = space.solve(**data)
            error = finer.interpolate(solution).errors(finer.solve(**data, tolerance=1e-4)).energy
            bound = float(solution.error_bound())
            table.add(case=name, drive=drive, error=error, bound=bound, ratio=bound / error)


def cost() -> None:
    """Beside the two-point scheme of `upscale`, solved to the same accuracy."""
    table = Table("flow_cost")
    for shape in [(768, 768), (64, 64, 64)]:
        space = MultiscaleSpace(
            Box(), log_normal(shape, 2, 1), method="fine", dirichlet_sides=SIDES
        )
        solution = space.solve(dirichlet={"ymin": 1}, tolerance=1e-2)
        seconds = {}
        for name, work in {
            "two_point": lambda s=space: TwoPoint(s.plan.domain, [1]).energies([1], 1e-9),
            "flux": solution.face_fluxes,
            "bound": solution.error_bound,
        }.items():
            start = time.perf_counter()
            work()
            seconds[name] = time.perf_counter() - start
        table.add(cells="x".join(map(str, shape)), **seconds)


if __name__ == "__main__":
    sharpness()
    cost()

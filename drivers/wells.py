"""SPE10 with its five wells: new controls and new positions, beside the fine method."""

import argparse
import time
from collections.abc import Iterator

import numpy as np
from datasets import data_file
from reporting import Table

from lod_hpc import Box, MultiscaleSpace, Well, read_field

CORNERS = [(x, y) for x in (10, 1190) for y in (5, 2195)]


def five_spot(
    random: np.random.Generator, injector: tuple[float, float] = (610, 1105)
) -> list[Well]:
    """In feet and psi, with random controls."""
    producers = [Well(x, y, radius=0.3, pressure=random.uniform(3800, 4200)) for x, y in CORNERS]
    return [Well(*injector, radius=0.3, rate=random.uniform(1e6, 2e6)), *producers]


def stages(patterns: int, positions: int) -> Iterator[tuple[str, list[list[Well]]]]:
    """The sets of wells to solve for."""
    random = np.random.default_rng(0)
    yield "first pattern", [five_spot(random)]
    yield "next 2 patterns", [five_spot(random) for _ in range(2)]
    yield f"next {patterns} patterns", [five_spot(random) for _ in range(patterns)]
    places = random.uniform((100, 100), (1100, 2100), (positions, 2))
    yield f"{positions} new injectors", [five_spot(random, tuple(at)) for at in places]


def main(layers: int, patterns: int, positions: int, methods: list[str]) -> None:
    """Write results/wells.csv."""
    table = Table("wells")
    field = read_field(data_file("spe10/model2.npz"), window=f"z=0:{layers}")
    for method in methods:
        start, box = time.perf_counter(), Box(size=(1200, 2200, 2 * layers))
        space = MultiscaleSpace(box, field, method=method, dirichlet_sides=())
        for stage, sets in [("offline", []), *stages(patterns, positions)]:
            before, pressure = space.profile.counts["well_solves"], 0.0
            for wells in sets:
                pressure = space.solve(wells=wells).wells[0].pressure
            solves = space.profile.counts["well_solves"] - before
            seconds = time.perf_counter() - start
            table.add(method=method, stage=stage, seconds=seconds, solves=solves, last=pressure)
            start = time.perf_counter()
        del space


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, default=85)
    parser.add_argument("--patterns", type=int, default=100)
    parser.add_argument("--positions", type=int, default=100)
    parser.add_argument("--methods", nargs="+", default=["auto", "fine"])
    main(**vars(parser.parse_args()))

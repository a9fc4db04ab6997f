"""Time the text readers on a field of SPE10's size, against `numpy.loadtxt` on as many values.

    ./run python drivers/benchmark_reading.py

Times are CPU seconds, the best of several rounds. The exit status is 1 if an Eclipse file takes
more than three times as long as `numpy.loadtxt`.
"""

import argparse
import io
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from lod_hpc.files import read_field
from lod_hpc.support.arrays import Floats

TARGET = 3.0
PER_LINE = 6


def as_text(values: Floats, pattern: str = "%.6g", separator: str = " ") -> str:
    stream = io.StringIO()
    np.savetxt(stream, values.reshape(-1, PER_LINE), pattern, separator)
    return stream.getvalue()


def as_deck(shape: tuple[int, ...], blocks: list[str]) -> str:
    arrays = (f"PERM{axis}\n{block}/\n" for axis, block in zip("XYZ", blocks, strict=True))
    return "DIMENS\n{} {} {} /\n".format(*shape) + "".join(arrays)


def make_files(shape: tuple[int, ...], values: Floats) -> dict[str, tuple[str, str]]:
    """The name and the text of each file, by description. `values` is [component, cell]."""
    blocks = [as_text(component) for component in values]
    fortran = [as_text(component, "%.5E").replace("E", "D") for component in values]
    commented = [block.replace("\n", " -- a/b\r\n") for block in blocks]
    counted = ["1*" + block.replace("\n", "\n1*").removesuffix("1*") for block in blocks]
    return {
        "Eclipse": ("plain.grdecl", as_deck(shape, blocks)),
        "Eclipse, D exponents": ("fortran.grdecl", as_deck(shape, fortran)),
        "Eclipse, a comment and CRLF on each line": ("comments.grdecl", as_deck(shape, commented)),
        "Eclipse, a repeat count on each line": ("counts.grdecl", as_deck(shape, counted)),
        "plain text, as SPE10's own file": ("spe10.dat", "".join(blocks)),
        "CSV": ("spe10.csv", as_text(values, separator=",")),
    }


def cpu_seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--layers", type=int, default=85, help="of 60x220 cells each")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    shape = (60, 220, arguments.layers)
    values = np.random.default_rng(0).lognormal(2, 3, (3, math.prod(shape)))
    print(
        f"{values.size} values\n\n| file | seconds | `numpy.loadtxt` | ratio |\n|---|---|---|---|"
    )
    slowest = 0.0
    with tempfile.TemporaryDirectory() as folder:
        baseline = Path(folder, "baseline.txt")
        baseline.write_text(as_text(values))
        for description, (name, text) in make_files(shape, values).items():
            path = Path(folder, name)
            path.write_text(text)
            read = partial(read_field, path, shape=shape)
            np.testing.assert_allclose(read().read().reshape(-1, 3).T, values, rtol=1e-5)
            rounds = [
                (cpu_seconds(read), cpu_seconds(partial(np.loadtxt, baseline)))
                for _ in range(arguments.rounds)
            ]
            ours, theirs = np.min(rounds, axis=0)
            print(
                f"| {description} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |", flush=True
            )
            if name.endswith(".grdecl"):
                slowest = max(slowest, ours / theirs)
    return int(slowest > TARGET)


if __name__ == "__main__":
    raise SystemExit(main())

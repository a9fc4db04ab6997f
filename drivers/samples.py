"""Upscales whole samples on two ranks, and times the lower bound beside TauFactor.

    python drivers/samples.py [electrode] [phases] [spe10] [--taufactor PYTHON]

PYTHON is an interpreter that has taufactor and tifffile. The exit status is 1 if a row misses its
values, its time or its memory.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from typing import Any

import numpy as np
from datasets import data_file

RANKS = 2
CORNER = "x=0:128,y=128:256,z=0:128"  # the array's first 128³ voxels, as y counts rows from below
TAUFACTOR = """
import json, sys, time, taufactor, tifffile, torch
torch.set_num_threads(int(sys.argv[2]))
pores = (tifffile.imread(sys.argv[1]) == 0).astype("uint8")
start = time.perf_counter()
solver = taufactor.Solver(pores, device="cpu")
solver.solve(verbose=False)
print(json.dumps([solver.D_eff.item(), solver.tau.item(), time.perf_counter() - start]))
"""
Row = dict[str, Any]


def upscale(sample: str, *flags: object) -> Row:
    """One run of the command, from start to exit."""
    line = ["mpiexec", "-n", RANKS, sys.executable, "-m", "lod_hpc", "upscale", "--json", *flags]
    start = time.perf_counter()
    report = json.loads(subprocess.check_output(list(map(str, line))))
    return {
        "sample": sample,
        "upper": report["effective"],
        "lower": report["lower_bound"],
        "tortuosity": report.get("tortuosity"),
        "seconds": time.perf_counter() - start,
        "lower_seconds": report["seconds"]["lower_bound"],
        "gigabytes": sum(rank["peak_memory_bytes"] for rank in report["by_rank"]) / 1e9,
    }


def scan(name: str, phases: str, seconds: float, gigabytes: float) -> list[Row]:
    """The electrode along z: an eighth of it, and the whole."""
    flags = ["--coefficient", data_file("images/electrode.tiff"), "--phases", phases, "--axis", "z"]
    part, whole = upscale(f"{name} 128", *flags, "--window", CORNER), upscale(f"{name} 256", *flags)
    part["holds"] = part["lower"] < part["upper"]
    whole["holds"] = whole["seconds"] < min(seconds, 10 * part["seconds"]) and whole[
        "gigabytes"
    ] < min(gigabytes, 8 * part["gigabytes"])
    return [part, whole]


def electrode(taufactor: str | None) -> list[Row]:
    rows = scan("pores", "0=1,85=0,170=0", 300, 12)
    whole = rows[-1]
    whole["holds"] &= np.allclose([whole["lower"], whole["tortuosity"]], [[0.2166], [2.077]], 3e-4)
    if taufactor:
        line = [taufactor, "-c", TAUFACTOR, data_file("images/electrode.tiff"), str(RANKS)]
        threads = os.environ | {"OMP_NUM_THREADS": str(RANKS), "PYTHONPATH": ""}
        lower, tortuosity, seconds = json.loads(subprocess.check_output(line, env=threads))
        theirs = {"lower": [lower], "tortuosity": [tortuosity], "lower_seconds": seconds}
        holds = whole["lower_seconds"] <= seconds
        rows.append(dict.fromkeys(whole) | theirs | {"sample": "TauFactor 256", "holds": holds})
    return rows


def phases(_: str | None) -> list[Row]:
    return scan("three phases", "0=1,85=1e-6,170=1e-3", 600, 20)


def spe10(_: str | None) -> list[Row]:
    row = upscale(
        "SPE10", "--coefficient", data_file("spe10/model2.npz"), "--size", "1200x2200x170"
    )
    known = [[101.23, 92.254, 0.13566], [68.253, 58.798, 0.044344]]
    is_right = np.allclose([row["upper"], row["lower"]], known, 1e-3, 0)
    return [row | {"holds": is_right and row["seconds"] < 240 and row["gigabytes"] < 4}]


def main() -> int:
    parts = {part.__name__: part for part in (electrode, phases, spe10)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--taufactor", metavar="PYTHON")
    arguments = parser.parse_args()
    found = {name: parts[name](arguments.taufactor) for name in arguments.parts}
    # Only now: it starts MPI, after which this process could not start mpiexec.
    from reporting import Table

    for name, rows in found.items():
        table = Table(f"samples_{name}")
        for row in rows:
            table.add(**{key: _text(value) for key, value in row.items()})
    return int(not all(row["holds"] for rows in found.values() for row in rows))


def _text(value: object) -> object:
    return " ".join(f"{one:.7g}" for one in value) if isinstance(value, list) else value


if __name__ == "__main__":
    sys.exit(main())

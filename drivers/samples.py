"""Upscales whole samples on two ranks, and times that beside BoomerAMG and TauFactor.

    python drivers/samples.py [electrode] [phases] [spe10] [network] [--taufactor PYTHON]

`network` needs 16 GB. PYTHON is an interpreter that has taufactor and tifffile. The exit status is
1 if a row misses its values, its speed or its memory.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from datasets import data_file

RANKS = 2
PORES, THREE_PHASES = {0: 1, 85: 0, 170: 0}, {0: 1, 85: 1e-6, 170: 1e-3}
TORTUOSITIES = {"x": 1.3905, "y": 1.1513, "z": 4.2431}  # of the network, from TauFactor's paper
COLUMNS = ("sample", "upper", "lower", "tortuosity", "seconds", "bounds_seconds", "lower_seconds")
COLUMNS += ("assembly_seconds", "gigabytes", "holds")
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


def on_ranks(*arguments: object) -> tuple[Row, float]:
    """What a Python program prints as JSON, and its seconds from start to exit."""
    line, start = ["mpiexec", "-n", RANKS, sys.executable, *arguments], time.perf_counter()
    return json.loads(subprocess.check_output(list(map(str, line)))), time.perf_counter() - start


def upscale(sample: str, *flags: object) -> Row:
    """One run of the command. The seconds of the bounds leave out the start of Python."""
    report, seconds = on_ranks("-m", "lod_hpc", "upscale", "--json", *flags)
    phases = ("offline", "lower_bound", "online", "estimate")
    return {
        "sample": sample,
        "upper": report["effective"],
        "lower": report["lower_bound"],
        "tortuosity": report.get("tortuosity"),
        "seconds": seconds,
        "bounds_seconds": sum(report["seconds"].get(phase, 0) for phase in phases),
        "lower_seconds": report["seconds"]["lower_bound"],
        "gigabytes": sum(rank["peak_memory_bytes"] for rank in report["by_rank"]) / 1e9,
    }


def corner(name: str, phases: dict[int, float], cells: int) -> Row:
    """The electrode's first `cells`³ voxels along z. The window's y counts rows from below."""
    flags = ["--coefficient", data_file("images/electrode.tiff"), "--axis", "z"]
    flags += ["--phases", ",".join(f"{label}={value}" for label, value in phases.items())]
    window = f"x=0:{cells},y={256 - cells}:256,z=0:{cells}"
    return upscale(f"{name} {cells}", *flags, "--window", window) | {"holds": True}


def beside_boomeramg(name: str, phases: dict[int, float], cells: int) -> list[Row]:
    """Our row, and that of boomeramg.py, which must agree and take 1.5 times as long."""
    ours = corner(name, phases, cells)
    labels = tifffile.imread(data_file("images/electrode.tiff"))[:cells, :cells, :cells]
    with tempfile.TemporaryDirectory() as folder:
        scan = Path(folder, "scan.npy")
        np.save(scan, np.select([labels == label for label in phases], list(phases.values())))
        theirs, seconds = on_ranks(Path(__file__).with_name("boomeramg.py"), scan)
    agrees = all(np.allclose(ours[key], theirs[key], 1e-7, 0) for key in ("lower", "upper"))
    holds = agrees and theirs["bounds_seconds"] > 1.5 * ours["bounds_seconds"]
    return [ours, theirs | {"sample": f"BoomerAMG {cells}", "seconds": seconds, "holds": holds}]


def electrode() -> list[Row]:
    ours, theirs = beside_boomeramg("pores", PORES, 256)
    is_right = np.allclose([ours["lower"], ours["tortuosity"]], [[0.2166], [2.077]], 3e-4)
    return [ours | {"holds": is_right and ours["gigabytes"] < 3}, theirs]


def phases() -> list[Row]:
    """BoomerAMG would need 20 GB for the whole."""
    whole = corner("three phases", THREE_PHASES, 256)
    whole["holds"] = whole["gigabytes"] < 5
    return [whole, *beside_boomeramg("three phases", THREE_PHASES, 192)]


def spe10() -> list[Row]:
    row = upscale(
        "SPE10", "--coefficient", data_file("spe10/model2.npz"), "--size", "1200x2200x170"
    )
    known = [[101.23, 92.254, 0.13566], [68.253, 58.798, 0.044344]]
    is_right = np.allclose([row["upper"], row["lower"]], known, 1e-3, 0)
    return [row | {"holds": is_right and row["seconds"] < 240 and row["gigabytes"] < 4}]


def network() -> list[Row]:
    """TauFactor's 500³ benchmark: both bounds along x, and the tortuosity alone along y and z."""
    rows = []
    for axis, known in TORTUOSITIES.items():
        flags = ["--coefficient", data_file("images/network500.tiff"), "--phases", "0=0,255=1"]
        row = upscale(f"network {axis}", *flags, "--axis", axis, *["--lower-only"] * (axis != "x"))
        holds = abs(row["tortuosity"][0] - known) < 1e-3 and row["gigabytes"] < 16
        rows.append(row | {"holds": holds})
        print(rows[-1], file=sys.stderr)  # each takes minutes
    return rows


def taufactor(python: str) -> list[Row]:
    line = [python, "-c", TAUFACTOR, data_file("images/electrode.tiff"), str(RANKS)]
    threads = os.environ | {"OMP_NUM_THREADS": str(RANKS), "PYTHONPATH": ""}
    lower, tortuosity, seconds = json.loads(subprocess.check_output(line, env=threads))
    row = {"lower": [lower], "tortuosity": [tortuosity], "lower_seconds": seconds}
    return [row | {"sample": "TauFactor 256", "holds": abs(tortuosity - 2.077) < 1e-3}]


def main() -> int:
    parts = {part.__name__: part for part in (electrode, phases, spe10, network)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--taufactor", metavar="PYTHON")
    arguments = parser.parse_args()
    found = {name: parts[name]() for name in arguments.parts}
    if arguments.taufactor:
        found["taufactor"] = taufactor(arguments.taufactor)
    # Only now: it starts MPI, after which this process could not start mpiexec.
    from reporting import Table

    for name, rows in found.items():
        table = Table(f"samples_{name}")
        for row in rows:
            table.add(**{key: _text(row.get(key)) for key in COLUMNS})
    return int(not all(row["holds"] for rows in found.values() for row in rows))


def _text(value: object) -> object:
    return " ".join(f"{one:.7g}" for one in value) if isinstance(value, list) else value


if __name__ == "__main__":
    sys.exit(main())

"""Checks coarse models against OPM Flow, and times them.

    python drivers/blocks.py [flow] [spe10] [alone] [quality]

`flow` needs the program of that name, which Debian has in libopm-simulators-bin. It runs written
models of SPE9 under a pressure drop along each axis. `spe10` times all of SPE10 in blocks and as a
whole. `alone` times a layer of those blocks, and then each as a sample for the fine method.
`quality` compares coarse models of SPE10 with the fine one, all under sealed conditions. The exit
status is 1 if two values that should agree differ, or if the blocks take longer.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from datasets import data_file

import lod_hpc

RANKS = 2
CELL = (20, 10, 2)  # of SPE10, in feet
DROP = 100.0  # psi
DARCY = 0.00112711614  # barrels a day through 1 ft² at 1 mD, 1 cP and 1 psi/ft
# Incompressible water without gravity. Each driven side is a well with a connection in every cell.
DECK = """RUNSPEC
DIMENS
  {nx} {ny} {nz} /
WATER
FIELD
NOGRAV
FMTOUT
UNIFOUT
TABDIMS
/
WELLDIMS
  2 {cells} 1 2 /
START
  1 JAN 2020 /
GRID
INCLUDE
  'coarse.GRDECL' /
PROPS
PVTW
  4000 1 1e-12 1 0 /
ROCK
  4000 1e-12 /
DENSITY
  50 62 0.07 /
SOLUTION
PRESSURE
  {cells}*4000 /
SUMMARY
FWPR
FRPV
SCHEDULE
WELSPECS
  IN G 1 1 9000 WATER /
  OUT G {nx} {ny} 9000 WATER /
/
COMPORD
  '*' INPUT /
/
COMPDAT
{connections}
/
WCONINJE
  IN WATER OPEN BHP 2* {inlet} /
/
WCONPROD
  OUT OPEN BHP 5* 4000 /
/
TSTEP
  3*1 /
END
"""
Row = dict[str, Any]


def upscale(*flags: object, ranks: int = 1) -> dict[str, Any]:
    """The report of one run of the command, with its time from start to exit."""
    line = ["mpiexec", "-n", ranks, sys.executable, "-m", "lod_hpc", "upscale", "--json", *flags]
    start = time.perf_counter()
    report = json.loads(subprocess.check_output(list(map(str, line))))
    return report | {"wall": time.perf_counter() - start}


def connections(model: Any, axis: int) -> str:
    """Wells that hold the two sides across an axis, half a cell from the cells' centres."""
    widths, values, lines = [np.diff(along) for along in model.edges], model.read(), []
    for name, layer in (("IN", 0), ("OUT", model.shape[axis] - 1)):
        for cell in np.ndindex(*model.shape):
            if cell[axis] == layer:
                sides = [along[index] for along, index in zip(widths, cell, strict=True)]
                factor = DARCY * values[cell[::-1]][axis] * 2 * np.prod(sides) / sides[axis] ** 2
                i, j, k = np.add(cell, 1)
                lines.append(f"  {name} {i} {j} {k} {k} OPEN 1* {factor:.10g} 0.5 /")
    return "\n".join(lines)


def simulate(folder: Path, model: Any, axis: int) -> dict[str, float]:
    """The last values of OPM Flow's summary, by name."""
    counts = dict(zip(("nx", "ny", "nz"), model.shape, strict=True), cells=np.prod(model.shape))
    deck = DECK.format(connections=connections(model, axis), inlet=4000 + DROP, **counts)
    (folder / "CASE.DATA").write_text(deck)
    strict = ["--tolerance-cnv=1e-5", "--tolerance-wells=1e-7", "--linear-solver-reduction=1e-8"]
    line = [str(shutil.which("flow")), "CASE.DATA", "--threads-per-process=1", *strict]
    # Flow is linked with the system's MPI, which must not see the settings of ours.
    done = subprocess.run(
        line, cwd=folder, env={"PATH": os.defpath}, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"OPM Flow failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    keywords = (folder / "CASE.FSMSPEC").read_text().split("'KEYWORDS'")[1].split("'CHAR'")[1]
    numbers = (folder / "CASE.FUNSMRY").read_text().split("'REAL'")[-1].split()
    return dict(zip(re.findall(r"'(\w+) *'", keywords), map(float, numbers), strict=False))


def flow() -> list[Row]:
    if not shutil.which("flow"):
        sys.exit("OPM Flow is not installed. On Debian, install libopm-simulators-bin.")
    deck, rows = data_file("eclipse/SPE9.DATA"), []
    porosity = lod_hpc.read_field(deck, field="PORO")
    pores = np.einsum("kji,i,j,k", porosity.read(), *map(np.diff, porosity.edges)) / 5.6145833
    for blocks in ("7x6x4", "24x25x15"):
        with tempfile.TemporaryDirectory() as name:
            grid = Path(name) / "coarse.GRDECL"
            report = upscale("--coefficient", deck, "--blocks", blocks, "--output", grid)
            model = lod_hpc.read_field(grid)
            for axis, length in enumerate(model.size):
                ours = DARCY * report["coarse_model"][axis] * DROP * np.prod(model.size) / length**2
                theirs = simulate(grid.parent, model, axis)
                errors = np.array([theirs["FWPR"] / ours, theirs["FRPV"] / pores]) - 1
                rows.append(
                    {
                        "blocks": blocks,
                        "axis": "xyz"[axis],
                        "lod_hpc_rate": f"{ours:.7g}",
                        "flow_rate": f"{theirs['FWPR']:.7g}",
                        "rate_error": errors[0],
                        "pore_volume_error": errors[1],
                        "holds": abs(errors).max() < 1e-5,
                    }
                )
    return rows


def spe10() -> list[Row]:
    flags = ["--coefficient", data_file("spe10/model2.npz"), "--size", "1200x2200x170"]
    with tempfile.TemporaryDirectory() as name:
        model = ["--blocks", "6x22x17", "--output", Path(name) / "coarse.GRDECL"]
        blocks = upscale(*flags, *model, ranks=RANKS)
    whole = upscale(*flags, ranks=RANKS)
    return [
        {
            "blocks_seconds": blocks["wall"],
            "of_those_in_blocks": blocks["seconds"]["blocks"],
            "whole_seconds": whole["wall"],
            "holds": blocks["wall"] <= whole["wall"],
        }
    ]


def alone() -> list[Row]:
    top = lod_hpc.read_field(data_file("spe10/model2.npz"), window="z=0:5").read()

    def timed(values: Any, **options: Any) -> tuple[float, Any]:
        start, box = time.process_time(), lod_hpc.Box(size=np.multiply(values.shape[2::-1], CELL))
        space = lod_hpc.MultiscaleSpace(box, values, method="fine", build=False)
        found = lod_hpc.upscale(space, **options)
        return time.process_time() - start, [found.lower_bound, found.values]

    timed(top[:, :10, :10])  # which imports and compiles
    together, ours = timed(top, blocks=(6, 22, 1))
    each = [timed(top[:, 10 * j :, 10 * i :][:, :10, :10]) for j, i in np.ndindex(22, 6)]
    theirs = np.moveaxis([bounds for _, bounds in each], 0, 1)
    difference = abs(np.reshape(ours, theirs.shape) / theirs - 1).max()
    apart = sum(seconds for seconds, _ in each)
    return [
        {
            "factorised_ms": 1e3 * together / len(each),
            "fine_method_ms": 1e3 * apart / len(each),
            "largest_difference": difference,
            "holds": difference < 1e-7 and together < apart,
        }
    ]


def quality() -> list[Row]:
    def space_of(values: Any) -> Any:
        box = lod_hpc.Box(size=(1200, 2200, 170))
        return lod_hpc.MultiscaleSpace(box, values, method="fine", build=False)

    fine = space_of(data_file("spe10/model2.npz"))
    models = {"fine": fine}
    for conditions in ("sealed", "periodic", "linear"):
        blocks = lod_hpc.upscale(fine, blocks=(6, 22, 17), conditions=conditions)
        models |= {f"{conditions} {b}": space_of(blocks.exported(b)) for b in ("lower", "upper")}
    rows = []
    for name, space in models.items():
        values = lod_hpc.upscale(space, lower_only=True).lower_bound
        rows.append({"model": name, **dict(zip("xyz", values, strict=True))})
    return rows


def main() -> int:
    parts = {part.__name__: part for part in (flow, spe10, alone, quality)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    if unknown := set(chosen := parser.parse_args().parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}. Choose from {', '.join(parts)}.")
    # In this order, because the last two start MPI, after which mpiexec cannot be started.
    found = {name: part() for name, part in parts.items() if name in chosen}
    from reporting import Table  # which starts MPI too

    for name, rows in found.items():
        table = Table(f"blocks_{name}")
        for row in rows:
            table.add(**row)
    return int(not all(row.get("holds", True) for rows in found.values() for row in rows))


if __name__ == "__main__":
    sys.exit(main())

"""Turns the measurements of scaling.sbatch into FOLDER/scaling.csv, and prints it.

usage: scaling_table.py FOLDER
"""

import csv
import json
import sys
from collections.abc import Iterator
from pathlib import Path

from lod_hpc.support.atomic import atomic_path


def rows(folder: Path, study: str) -> Iterator[dict[str, object]]:
    """One row for each rank count. Efficiency is that of the offline stage against one rank."""
    results = [json.loads(path.read_text()) for path in folder.glob(f"{study}-*.json")]
    results.sort(key=lambda result: result["ranks"])
    for result in results:
        speed_up = results[0]["seconds"]["offline"] / result["seconds"]["offline"]
        yield {
            "study": study,
            "ranks": result["ranks"],
            "fine_dofs": result["fine_dofs"],
            "offline_seconds": round(result["seconds"]["offline"], 3),
            "online_seconds": round(result["seconds"]["online"], 3),
            "peak_memory_bytes": result["peak_memory_bytes"],
            "efficiency": round(speed_up / result["ranks"] if study == "strong" else speed_up, 3),
        }


def main(folder: Path) -> None:
    table = [*rows(folder, "strong"), *rows(folder, "weak")]
    if not table:
        sys.exit(f"{folder} holds no measurements. Run `slurm/submit scaling {folder}` first.")
    with atomic_path(folder / "scaling.csv") as draft, draft.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(table[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(table)
    print((folder / "scaling.csv").read_text(), end="")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))

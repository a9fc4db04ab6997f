"""Write a rectilinear model as a corner-point grid file, for a deck's GRID section to include."""

import itertools
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from lod_hpc.support.arrays import Floats
from lod_hpc.support.atomic import atomic_path

_WIDTH = 100  # Eclipse reads the first 132 columns of a line


def write_grid(
    path: Path,
    edges: Sequence[Floats],
    arrays: Mapping[str, Floats],
    length_unit: str | None,
    comments: Sequence[str],
) -> None:
    """Write the `arrays` [k, j, i] by keyword, on cells with these `edges` in x, y and depth."""
    x, y, z = edges
    pillars = np.empty((len(y), len(x), 2, 3))
    pillars[..., 0], pillars[..., 1], pillars[..., 2] = x[:, None], y[:, None, None], z[[0, -1]]
    counts = [len(along) - 1 for along in edges]
    records = {
        "GRIDUNIT": [f"'{length_unit}'"] if length_unit else [],
        "SPECGRID": [*map(str, counts), "1", "F"],
        "COORD": [f"{coordinate:.15g}" for coordinate in pillars.ravel()],
        "ZCORN": [f"{4 * counts[0] * counts[1]}*{depth:.15g}" for depth in z.repeat(2)[1:-1]],
    } | {keyword: list(_with_repeats(values)) for keyword, values in arrays.items()}
    with atomic_path(path) as draft, draft.open("w", encoding="ascii") as stream:
        for comment in comments:
            stream.writelines(f"-- {line}\n" for line in textwrap.wrap(comment, _WIDTH))
        for keyword, items in records.items():
            if items:
                step = _WIDTH // (1 + max(map(len, items)))
                lines = (" ".join(items[at : at + step]) for at in range(0, len(items), step))
                stream.write(f"\n{keyword}\n  " + "\n  ".join(lines) + " /\n")


def _with_repeats(values: Floats) -> Iterator[str]:
    for text, run in itertools.groupby(f"{value:.10g}" for value in values.ravel().tolist()):
        count = len(list(run))
        yield f"{count}*{text}" if count > 1 else text

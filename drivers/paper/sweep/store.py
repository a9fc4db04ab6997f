"""The folder of results, which several tasks may fill at once."""

import csv
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

Record = dict[str, Any]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A name to write to, which becomes `path` only once the file is whole."""
    draft = path.with_name(f".{secrets.token_hex(6)}-{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class Store:
    """One record of numbers and arrays for each finished run, and the tables made from them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def has(self, name: str) -> bool:
        return self._path(name).exists()

    def save(self, name: str, record: Record) -> None:
        path = self._path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            np.savez(draft, **record)

    def load(self, name: str) -> Record:
        with np.load(self._path(name), allow_pickle=False) as arrays:
            return {key: value if value.ndim else value.item() for key, value in arrays.items()}

    def matching(self, pattern: str) -> list[str]:
        """The names of the stored runs that match a shell pattern."""
        return [path.stem for path in self._path(pattern).parent.glob(f"{pattern}.npz")]

    def write_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        with replacing(self.folder / f"{name}.csv") as draft, draft.open("w", newline="") as stream:
            writer = csv.DictWriter(stream, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            for row in rows:
                writer.writerow(
                    {k: f"{v:.7g}" if isinstance(v, float) else v for k, v in row.items()}
                )

    def read_table(self, name: str) -> list[dict[str, str]]:
        with (self.folder / f"{name}.csv").open(newline="") as stream:
            return list(csv.DictReader(stream))

    def _path(self, name: str) -> Path:
        return self.folder / "runs" / f"{name}.npz"

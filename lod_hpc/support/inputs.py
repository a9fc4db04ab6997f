"""A record of the files that a run reads, among them those that another file names."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_records: list[set[Path]] = []


def note_input(*paths: Path) -> None:
    """A reader has opened these files, or will when their values are needed."""
    for record in _records:
        record.update(paths)


@contextmanager
def recording_inputs() -> Iterator[set[Path]]:
    """The files that readers note inside the block."""
    _records.append(set())
    try:
        yield _records[-1]
    finally:
        _records.pop()

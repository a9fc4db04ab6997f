"""The files that a subcommand writes. None replaces an input, or costs the user the numbers."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lod_hpc.errors import InputError, LodError

FileName = str | Path


def same_file(first: FileName, second: FileName) -> bool:
    """Whether two names lead to one file, also through links. It need not exist yet."""
    first, second = (os.path.realpath(os.path.expanduser(name)) for name in (first, second))
    return first == second or (
        os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)
    )


def check_spares_inputs(flag: str, outputs: Iterable[FileName], inputs: Iterable[FileName]) -> None:
    """Refuse an output of `--flag` that is one of the `inputs`."""
    inputs = list(inputs)
    for output in outputs:
        if any(same_file(output, name) for name in inputs):
            raise InputError(
                f"{output} is an input of this run, and writing it would destroy that. "
                f"Give --{flag} another name."
            )


class Writes:
    """Attempts to write files. A failure waits until the results have been printed."""

    def __init__(self) -> None:
        self.failures: dict[str, str] = {}

    @contextmanager
    def attempt(self, name: FileName) -> Iterator[None]:
        """The block writes the file `name`. It must fail on all ranks or on none."""
        try:
            yield
        except LodError as error:
            is_named = str(error).startswith("cannot write")
            self.failures[str(name)] = f"cannot write {name}: " * (not is_named) + str(error)

    def raise_failures(self) -> None:
        """One error for all files that are missing."""
        if self.failures:
            raise InputError(" Also, ".join(self.failures.values()))

"""Writing files so that a reader sees the old one or the whole new one, never a part."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lod_hpc.errors import InputError


def draft_of(path: Path) -> Path:
    """A hidden, unused name beside `path` with the same suffix."""
    return path.with_name(f".{path.stem}.{secrets.token_hex(4)}.part{path.suffix}")


def cannot_write(path: Path, error: OSError) -> InputError:
    """The error to raise when the system refused to write `path`."""
    reason = os.strerror(error.errno) if error.errno else str(error)
    return InputError(f"cannot write {path}: {reason}. Choose a writable folder with free space.")


def publish(draft: Path, path: Path, *, replace: bool = True) -> None:
    """Flush `draft` to the disk and give it the name `path`."""
    with draft.open("rb") as stream:
        os.fsync(stream.fileno())
    if replace:
        draft.replace(path)
        return
    try:
        os.link(draft, path)
    except FileExistsError:
        pass
    except OSError:  # the file system has no hard links
        if not path.exists():
            draft.replace(path)


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, replace: bool = True) -> Iterator[Path]:
    """Yield a name to write to, which becomes `path` if the block ends without an error.

    Without `replace`, the first of several writers wins and the others' files are dropped.
    """
    target = Path(path)
    draft = draft_of(target)
    try:
        yield draft
        publish(draft, target, replace=replace)
    except OSError as error:
        raise cannot_write(target, error) from error
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse now, before any long work, a file that could not be written later."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a folder. Name a file.")
    draft = draft_of(target)
    try:
        draft.touch()
        draft.unlink()
    except OSError as error:
        raise cannot_write(target, error) from error

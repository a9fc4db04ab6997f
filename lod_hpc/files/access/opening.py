"""Read a file's bytes or text, with any compression and encoding."""

import codecs
import gzip
import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from lod_hpc.errors import InputError, LodError
from lod_hpc.files.access import limits
from lod_hpc.support.inputs import note_input

# A file on disk, or its decompressed content in memory.
Source = Path | io.BytesIO

_GZIP_MAGIC = b"\x1f\x8b\x08"
# Parsing holds several copies of a text, and its values besides.
_TEXT_COPIES = 4
# UTF-32 comes first because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def reading(name: object, kind: str = "file") -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an InputError that names the file."""
    try:
        with limits.within_memory(name), warnings.catch_warnings(action="ignore"):
            yield
    except LodError:
        raise
    except ModuleNotFoundError as error:
        raise InputError(f"reading {name} needs the module {error.name}. Install it.") from error
    except Exception as error:  # Decoders raise nearly every type there is.
        if isinstance(error, FileNotFoundError | PermissionError | NotADirectoryError):
            reason = os.strerror(error.errno).lower() if error.errno else error
            raise InputError(f"cannot read {name}: {reason}. Check the path.") from error
        raise InputError(
            f"cannot read {name}: the {kind} is truncated or damaged ({error}). Save it again."
        ) from error


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file, unpacked if it is gzipped."""
    with reading(path), gzip.open(path) if _is_gzipped(path) else path.open("rb") as stream:
        return stream.read(count)


def unpacked(path: Path, copies: int = 1) -> Source:
    """The path, or a gzipped file's content, of which `copies` must fit into memory."""
    with reading(path):
        if not _is_gzipped(path):
            return path
        limit = min(limits.MAX_UNPACKED_BYTES, limits.free_memory() // (2 * copies))
        content = io.BytesIO()
        with gzip.open(path) as stream:
            while piece := stream.read(2**22):
                if content.tell() + len(piece) > limit:
                    raise InputError(
                        f"{path} unpacks to more than the limit of {limit / 1e9:.3g} GB of "
                        "memory. If that size is right, unpack it with gunzip first."
                    )
                content.write(piece)
    content.seek(0)
    return content


def as_utf8(path: Path) -> Source:
    """As `unpacked`, but a text in another encoding or with old line ends is converted to UTF-8."""
    start = first_bytes(path, 400)
    is_plain = not start.startswith((codecs.BOM_UTF8, b"\n", b"\r")) and (
        b"\n" in start or b"\r" not in start
    )
    if is_plain and not _wide_encoding(start):
        return unpacked(path)
    return io.BytesIO(read_text(path).lstrip().encode())


def suffix_of(path: Path) -> str:
    """The suffix in lower case, behind which there may be a .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stream_of(source: Source) -> BinaryIO:
    """A new stream over what `unpacked` returned, which the caller may close."""
    return source.open("rb") if isinstance(source, Path) else io.BytesIO(source.getvalue())


def read_bytes(path: Path) -> bytes:
    """All of a file that is to be parsed, unpacked if it is gzipped."""
    source = unpacked(path, _TEXT_COPIES)
    if not isinstance(source, Path):
        return source.getvalue()
    with reading(path):
        limits.check_memory(_TEXT_COPIES * path.stat().st_size, f"parsing {path}")
        return path.read_bytes()


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, with `\\n` for line ends and without a byte-order mark.

    The file may be gzipped, and in UTF-8, UTF-16, UTF-32 or a legacy code page. The last is
    read as Windows-1252, which leaves numbers and keywords right whichever it really was.
    """
    return decode(read_bytes(Path(path)), str(path))


def decode(data: bytes, name: str) -> str:
    """The text in `data`, as `read_text` describes it."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{name} is truncated or damaged {encoding}. Save it again."
            ) from error
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    # DOS editors end a file with Ctrl-Z, and files joined by `cat` have marks in the middle.
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(
            f"{name} is not text, nor of a known binary format. "
            "If it holds raw values, give --shape and --dtype."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside nearly every character.
    even, odd = data[0:400:2], data[1:400:2]
    for encoding, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > 0.8 * len(high) and min(low, default=0) >= ord("\t"):
            return encoding
    return None


def _is_gzipped(path: Path) -> bool:
    note_input(path)
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "a pipe or a device"
        raise InputError(f"cannot read {path}: it is {kind}. Name a file.")
    with path.open("rb") as stream:
        return stream.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC

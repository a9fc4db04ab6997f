"""The files of a checkpoint: records of patch solutions, only ever appended."""

import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.support.arrays import Floats

# Element, functions, variables, the checksum of the numbers that follow, then that of these four.
_FIELDS, _CHECKSUM = struct.Struct("<QQQI"), struct.Struct("<I")
_HEAD = _FIELDS.size + _CHECKSUM.size
_PAGE = 4096


@dataclass
class Entry:
    """Where a record's numbers are: a probe for each function, then [function, variable]."""

    path: Path
    place: int
    shape: tuple[int, int]
    checksum: int
    is_last: bool

    def read(self) -> tuple[Floats, Floats] | None:
        """The probe and the values, or None for a record that was torn."""
        width, size = self.shape
        numbers = np.fromfile(self.path, "<f8", width * (size + 1), offset=self.place)
        if zlib.crc32(numbers.data) == self.checksum:
            return numbers[:width], numbers[width:].reshape(self.shape)
        if self.is_last or _has_hole(self.path, self.place, numbers.nbytes):
            return None
        raise _corrupted(self.path, self.place)


def encode(element: int, probe: Floats, values: Floats) -> list[bytes | memoryview]:
    """One record, in pieces."""
    first, second = (np.ascontiguousarray(part, "<f8").ravel().data for part in (probe, values))
    fields = _FIELDS.pack(element, *values.shape, zlib.crc32(second, zlib.crc32(first)))
    return [fields + _CHECKSUM.pack(zlib.crc32(fields)), first, second]


def scan(path: Path) -> Iterator[tuple[int, Entry]]:
    """The element and the entry of each record, up to one that was cut off."""
    with path.open("rb", buffering=0) as stream:
        end, place = os.fstat(stream.fileno()).st_size, 0
        while place + _HEAD <= end:
            stream.seek(place)
            head = stream.read(_HEAD)
            if _CHECKSUM.pack(zlib.crc32(head[: _FIELDS.size])) != head[_FIELDS.size :]:
                # After a power cut, a file can end in zeros.
                if _has_hole(path, place, _HEAD) or not stream.read().strip(b"\0"):
                    return
                raise _corrupted(path, place)
            element, width, size, checksum = _FIELDS.unpack_from(head)
            start, place = place + _HEAD, place + _HEAD + 8 * width * (size + 1)
            if place <= end:
                yield element, Entry(path, start, (width, size), checksum, place == end)


def _has_hole(path: Path, place: int, length: int) -> bool:
    """Whether a page with some of these bytes ends in zeros.

    A node that is lost has sent only some of its pages to a file server, and in any order.
    """
    with path.open("rb", buffering=0) as stream:
        ends = range(place - place % _PAGE + _PAGE, place + length + _PAGE, _PAGE)
        return any(os.pread(stream.fileno(), 8, end - 8) == bytes(8) for end in ends)


def _corrupted(path: Path, place: int) -> InputError:
    return InputError(
        f"the checkpoint file {path} is corrupted at byte {place}. Remove that file: "
        "its patches are then computed again, and those in the others are kept."
    )

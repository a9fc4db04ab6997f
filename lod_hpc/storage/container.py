"""An HDF5 file of checksummed arrays, most of them with one record for each element.

Rank 0 lays the file out, and then every rank writes its own records as plain bytes.
So no HDF5 call is collective, and a full disk cannot leave some ranks waiting for others.
"""

import json
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lod_hpc.errors import InputError, LodError
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.storage.joint_file import Stretch, write_jointly
from lod_hpc.support.arrays import Integers, offsets_of

FORMAT, VERSION = "lod-hpc space", 2
# By name: the type, and the records of a run of elements. The ranks' runs follow one another.
Columns = Mapping[str, tuple[str, Sequence[np.ndarray]]]


def write_container(
    path: Path,
    ranks: Ranks,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    columns: Columns,
    version: int,
) -> None:
    """Write the file, or leave `path` as it was. Collective."""
    records = {
        name: [np.ascontiguousarray(part, dtype).ravel() for part in parts]
        for name, (dtype, parts) in columns.items()
    }
    facts = {
        name: np.array([(part.size, zlib.crc32(part.data)) for part in parts], np.int64)
        for name, parts in records.items()
    }
    by_rank, image = ranks.comm.gather(facts), _SparseImage()
    starts: list[dict[str, int]] = [{} for _ in by_rank or ()]
    with ranks.together():
        if by_rank:
            arrays = dict(arrays)
            for name in columns:
                table = np.concatenate([found[name].reshape(-1, 2) for found in by_rank])
                arrays[f"{name}/crc32"] = table[:, 1]
                arrays[f"{name}/offsets"] = offsets_of(table[:, 0])
            types = {name: dtype for name, (dtype, _) in columns.items()}
            for name, place in _lay_out(image, header, arrays, types, version).items():
                firsts = offsets_of([len(found[name]) for found in by_rank])[:-1]
                for own, offset in zip(starts, arrays[f"{name}/offsets"][firsts], strict=True):
                    own[name] = place + int(offset) * np.dtype(types[name]).itemsize
    stretches = [
        Stretch(start, [part.view(np.uint8).data for part in records[name]])
        for name, start in ranks.comm.scatter(starts or None).items()
    ]
    write_jointly(path, ranks, image.size, [*image.stretches(), *stretches])


class Container:
    """An open file. Whatever it returns has passed its checksum."""

    def __init__(self, file: Any, path: Path) -> None:
        self._file, self._path = file, path
        if file.attrs.get("format") != FORMAT.encode():
            raise InputError(f"{path} is not a stored space. Give a file that --save wrote.")
        if (version := file.attrs["format_version"]) > VERSION:
            raise InputError(
                f"{path} has the newer format version {version}, and this lod-hpc reads up to "
                f"{VERSION}. Upgrade lod-hpc."
            )
        self.header = json.loads(self.array("header").tobytes())

    def array(self, name: str) -> np.ndarray:
        """A whole array."""
        dataset = self._file[name]
        return self._verified(name, dataset[()], dataset.attrs["crc32"])

    def arrays(self, group: str) -> dict[str, np.ndarray]:
        """All arrays of a group."""
        return {name: self.array(f"{group}/{name}") for name in self._file[group]}

    def run(self, name: str, elements: range) -> tuple[np.ndarray, Integers]:
        """The records of `elements` end to end, and where they start."""
        offsets = self.array(f"{name}/offsets")[elements.start : elements.stop + 1]
        data, starts = self._file[f"{name}/data"][offsets[0] : offsets[-1]], offsets - offsets[0]
        sums = self.array(f"{name}/crc32")[elements.start : elements.stop]
        for record, checksum in zip(np.split(data, starts[1:]), sums, strict=False):
            self._verified(name, record, checksum)
        return data, starts

    def records(self, name: str, elements: range) -> list[np.ndarray]:
        """The record of each of `elements`."""
        data, starts = self.run(name, elements)
        return np.split(data, starts[1:])[:-1]

    def _verified(self, name: str, array: np.ndarray, checksum: int) -> np.ndarray:
        if zlib.crc32(array.data) != checksum:
            raise _damaged(self._path, f"the checksum of {name} is wrong")
        return array


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    """Open the file on this rank. What goes wrong in the block is blamed on the file."""
    if not path.is_file():
        raise InputError(f"there is no stored space {path}. Check the name, or --save one first.")
    try:
        # Given a stream, HDF5 takes no lock, and does not mind that the script has the file open.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield Container(file, path)
    except LodError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check its mode.") from error
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise _damaged(path, str(error).splitlines()[0]) from error


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is truncated, corrupted or not a stored space: {cause}. "
        "Copy it again, or build the space again."
    )


def _lay_out(
    image: "_SparseImage",
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    types: Mapping[str, str],
    version: int,
) -> dict[str, int]:
    """Write all but the records, and return the byte at which each kind of record starts."""
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    places = {}
    # From this version of the format on, HDF5's own tables have checksums too.
    with h5py.File(image, "w", libver=("v108", "v110")) as file:
        file.attrs["format"], file.attrs["format_version"] = np.bytes_(FORMAT), version
        for name, array in {"header": text, **arrays}.items():
            array = np.ascontiguousarray(array)
            file.create_dataset(name, data=array).attrs["crc32"] = zlib.crc32(array.data)
        for name, dtype in types.items():
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            size = int(arrays[f"{name}/offsets"][-1])
            dataset = file.create_dataset(
                f"{name}/data", size, dtype, dcpl=early, fill_time="never"
            )
            places[name] = dataset.id.get_offset() or 0
    return places


class _SparseImage(BytesIO):
    """Takes HDF5's writes in memory, as HDF5 does not recover from a write that fails."""

    def __init__(self) -> None:
        self._pieces: list[tuple[int, bytes]] = []
        self.size = 0

    def write(self, data: Any) -> int:
        piece = bytes(data)
        self._pieces.append((self.tell(), piece))
        self.size = max(self.size, self.seek(self.tell() + len(piece)))
        return len(piece)

    def truncate(self, size: int | None = None) -> int:
        self.size = size or 0
        return self.size

    def stretches(self) -> list[Stretch]:
        """What was written. HDF5 writes some bytes twice, and then the later ones count."""
        starts: list[int] = []
        buffers: list[bytearray] = []
        for place, piece in sorted(self._pieces, key=lambda written: written[0]):
            if not starts or place >= starts[-1] + len(buffers[-1]):
                starts.append(place)
                buffers.append(bytearray())
            buffers[-1].extend(bytes(max(place + len(piece) - starts[-1] - len(buffers[-1]), 0)))
        for place, piece in self._pieces:
            index = bisect_right(starts, place) - 1
            buffers[index][place - starts[index] : place - starts[index] + len(piece)] = piece
        return [Stretch(s, [memoryview(b)]) for s, b in zip(starts, buffers, strict=True)]

"""Writing one file from many ranks, on file systems that cache pages."""

import os

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lod_hpc import Box, InputError, MultiscaleSpace
from lod_hpc.storage.joint_file import BLOCK, Stretch, share_out

NEAR_BORDERS = st.builds(
    lambda block, offset: max(block * BLOCK + offset, 0),
    st.integers(0, 5),
    st.sampled_from([-1, 0, 1, 4096]) | st.integers(0, BLOCK),
)
CONTENT = np.random.default_rng(0).integers(1, 256, 6 * BLOCK, np.uint8).tobytes()


@given(st.lists(st.tuples(NEAR_BORDERS, st.integers(0, 3)), max_size=12))
def test_clients_that_write_back_whole_pages_lose_nothing(cuts):
    """The worst that NFS may do: all fetch their pages before any has written."""
    cuts = [(0, 0), *sorted(cuts)]
    stops = [start for start, _ in cuts[1:]] + [len(CONTENT)]
    writes = {rank: [] for rank in range(4)}
    for (start, rank), stop in zip(cuts, stops, strict=True):
        data = memoryview(CONTENT)[start:stop]
        whole, ends = share_out([Stretch(start, [data[:70_000], data[70_000:]])], 4)
        writes[rank] += [(stretch.start, b"".join(stretch.parts)) for stretch in whole]
        for writer, pieces in ends.items():
            writes[writer] += pieces
    server = bytearray(len(CONTENT))
    for pieces in writes.values():
        cache, dirty = bytearray(len(CONTENT)), set()
        for start, data in pieces:
            cache[start : start + len(data)] = data
            dirty |= set(range(start - start % BLOCK, start + len(data), BLOCK) if data else ())
        for page in dirty:
            server[page : page + BLOCK] = cache[page : page + BLOCK]
    assert server == CONTENT


@pytest.fixture(scope="module")
def space():
    return MultiscaleSpace(Box(2, fine=8), 1)


@pytest.mark.parametrize("place", [9, -1])
def test_bytes_that_the_file_system_loses_are_noticed_before_the_rename(
    space, tmp_path, monkeypatch, place
):
    def losing(descriptor):
        at = place % os.fstat(descriptor).st_size
        os.pwrite(descriptor, bytes([os.pread(descriptor, 1, at)[0] ^ 1]), at)

    path = tmp_path / "space.h5"
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", losing)
    with pytest.raises(InputError, match="reads back is not what it wrote"):
        space.save(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_space_that_the_script_has_open_loads(space, tmp_path, mode):
    space.save(tmp_path / "space.h5")
    with h5py.File(tmp_path / "space.h5", mode):
        loaded = MultiscaleSpace.load(tmp_path / "space.h5")
    assert loaded.solve(1).energy == pytest.approx(space.solve(1).energy, rel=1e-12)

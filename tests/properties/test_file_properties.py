"""A field gives the same solution however a file encodes its values, lengths and holes."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from mpi4py import MPI
from seeded import seeds

from lod_hpc import Box, MultiscaleSpace, read_field

FLOOR, MARK = 0.25, -32768


def write_netcdf(path, stored, scale, centres, random):
    order, signs = random.permutation(2), random.choice([-1, 1], 2)
    with h5py.File(path, "w") as file:
        file["k"] = stored[:: signs[1], :: signs[0]].T.transpose(order)
        file["k"].attrs.update(scale_factor=scale, _FillValue=MARK)
        for place, axis in enumerate(order):
            file["xy"[axis]] = centres[axis][:: signs[axis]]
            file["xy"[axis]].make_scale()
            file["k"].dims[place].attach_scale(file["xy"[axis]])


def write_geotiff(path, stored, scale, centres, random):
    steps = [along[1] - along[0] for along in centres]
    item = f'<GDALMetadata><Item role="scale">{scale!r}</Item></GDALMetadata>'
    tags = [
        (33550, "d", 3, (*steps, 0)),
        (33922, "d", 6, (0.5, 0.5, 0, centres[0][0], centres[1][-1], 0)),
        (42112, "s", 0, item),
        (42113, "s", 0, str(MARK)),
    ]
    compression, byteorder = str(random.choice(["lzw", "zstd"])), str(random.choice(["<", ">"]))
    tifffile.imwrite(
        path, stored[::-1], extratags=tags, compression=compression, byteorder=byteorder
    )


def energies(folder, seed, comm):
    """The energy from each file, and last from the plain array."""
    random = np.random.default_rng(seed)
    stored = random.integers(100, 3000, (8, 12)).astype("i2")
    stored[random.random(stored.shape) < 0.1] = MARK
    scale, size = (
        float(10 ** random.uniform(-2, 2)),
        10 ** random.uniform(-2, 3) * (1 + random.random(2)),
    )
    corner = size * random.uniform(-100, 100, 2)
    centres = [
        c + s * (np.arange(n) + 0.5) / n for c, s, n in zip(corner, size, (12, 8), strict=True)
    ]
    problems = []
    for name, write in {"a.nc": write_netcdf, "a.tif": write_geotiff}.items():
        if comm.rank == 0:
            write(folder / name, stored, scale, centres, random)
        comm.Barrier()
        problems.append(
            (Box((3, 2)), read_field(folder / name, floor=FLOOR, comm=comm, on_root=True))
        )
    problems.append((Box((3, 2), size.tolist()), np.where(stored == MARK, FLOOR, scale * stored)))
    options = {"degree": 0, "oversampling": "ideal", "method": ("fine", "splod")[seed % 2]}
    return [MultiscaleSpace(*problem, **options).solve(1).energy for problem in problems]


@pytest.mark.parametrize("seed", seeds(4))
def test_an_encoded_field_is_the_plain_one(tmp_path, seed):
    *found, expected = energies(tmp_path, seed, MPI.COMM_WORLD)
    assert found == pytest.approx([expected] * 2, rel=1e-8)


def on_any_ranks():
    with tempfile.TemporaryDirectory() as folder:
        return {"energies": energies(Path(MPI.COMM_WORLD.bcast(folder)), 0, MPI.COMM_WORLD)}

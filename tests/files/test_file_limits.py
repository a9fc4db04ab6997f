"""Files that promise too much are refused under a cap on memory, and on every rank."""

import gzip
import json
import os
import shutil
import struct
import subprocess
import sys
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

CAPPED = """
import json, pathlib, resource
import h5py, PIL.PngImagePlugin, psutil, tifffile
from lod_hpc.errors import InputError
from lod_hpc.files import read_field

cap = psutil.Process().memory_info().vms + 2**28
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
messages = {}
for path in pathlib.Path().iterdir():
    try:
        read_field(path)
    except InputError as error:
        messages[path.name] = str(error)
print(json.dumps(messages))
"""
ON_RANKS = """
import json, pathlib
from mpi4py import MPI
from lod_hpc.errors import InputError
from lod_hpc.files import formats, read_field

parsed, read_text = [], formats.read_text
formats.read_text = lambda path: parsed.append(path.name) or read_text(path)
rank, results = MPI.COMM_WORLD.rank, []
for name in ["good.csv", "good.h5", "bad.csv", "label.csv", f"only_on_{rank}.npy"]:
    try:
        results.append(read_field(name, phases={1: 5, 2: 7}, comm=MPI.COMM_WORLD).read().tolist())
    except InputError as error:
        results.append(str(error))
pathlib.Path(f"{rank}.json").write_text(json.dumps([parsed, results]))
"""


def test_absurd_files_are_refused_before_memory_runs_out(tmp_path):
    (tmp_path / "dimens.data").write_text("DIMENS\n1000 1000 1000 /\nPERMX\n1000000000*1 /\n")
    (tmp_path / "header.gslib").write_text("100000 100000 100000\n1\nk\n1\n")
    (tmp_path / "dense.txt").write_text("1\n" * 12_000_000)
    (tmp_path / "bomb.csv.gz").write_bytes(gzip.compress(b"1\n" * 2**20) * 1000)
    with (tmp_path / "short.npy").open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(stream, header)
    with h5py.File(tmp_path / "sparse.h5", "w") as file:
        file.create_dataset("k", (10**6, 10**6), "f8", chunks=(64, 64))
    Image.new("L", (1, 1)).save(tmp_path / "wide.png")
    png = bytearray((tmp_path / "wide.png").read_bytes())
    png[16:24] = struct.pack(">II", 2 * 10**6, 2 * 10**6)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "wide.png").write_bytes(png)
    for name, length in (("wide.tif", 10**5), ("wider.tif", 2 * 10**6)):
        tifffile.imwrite(tmp_path / name, np.ones((2, 2), "u1"), compression="zlib")
        with tifffile.TiffFile(tmp_path / name, mode="r+") as image:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                image.pages[0].tags[tag].overwrite(length)
    output = subprocess.check_output([sys.executable, "-c", CAPPED], cwd=tmp_path, timeout=120)
    messages = json.loads(output)
    assert "truncated" in messages.pop("short.npy")
    assert len(messages) == 8
    assert all("limit" in message for message in messages.values()), messages


@pytest.mark.skipif(shutil.which("mpiexec") is None, reason="needs mpiexec")
def test_text_is_parsed_once_and_errors_reach_every_rank(tmp_path):
    for name, text in {"good": "1 2\n2 2", "bad": "1 2\n2 x", "label": "1 2\n2 3"}.items():
        (tmp_path / f"{name}.csv").write_text(text)
    np.save(tmp_path / "only_on_0", [[1, 2], [2, 2]])
    with h5py.File(tmp_path / "good.h5", "w") as file:
        file["k"] = [[1, 2], [2, 2]]
    # Passing the environment drops what an MPI in this process has added to it behind Python.
    command = ["mpiexec", "-n", "2", sys.executable, "-c", ON_RANKS]
    subprocess.run(command, cwd=tmp_path, env=dict(os.environ), check=True, timeout=120)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert (first[0], second[0]) == (["good.csv", "bad.csv", "label.csv"], [])
    assert first[1] == second[1]
    assert first[1][:2] == [[[5, 7], [7, 7]]] * 2
    for message, cause in zip(first[1][2:], ["'x'", "label 3", "only_on_1"], strict=True):
        assert cause in message

import gzip
import os
import pickle
import signal
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_array_equal

from lod_hpc.errors import InputError
from lod_hpc.files import crash_guard, is_data_file, read_field
from lod_hpc.files.access.slabs import SlabArray
from lod_hpc.files.arrays import hdf5, npz

pytestmark = pytest.mark.filterwarnings("error")

VALUES = np.arange(1.0, 61).reshape(3, 4, 5)


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(f"rock/{name}", data=values, compression="gzip")


def save_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=[[104], [105]]).attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "stored.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "a.h5": save_hdf5,
    "five.mat": lambda path, **arrays: scipy.io.savemat(path, {**arrays, "note": "hi", "dx": 2}),
    "seven.mat": save_matlab_73,
}


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(npz, "SLAB_BYTES", 100)
    monkeypatch.setattr(hdf5, "_BLOCK_BYTES", 100)


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "f2", ">i2", "u1", "u8"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("name", ["a.npy", *WRITERS])
def test_any_type_byte_order_and_memory_order(tmp_path, name, order, dtype):
    WRITERS.get(name, np.save)(tmp_path / name, arr=VALUES.astype(dtype, order))
    field = read_field(tmp_path / name)
    part = field.read((slice(1, 5, 2), slice(2, 4), slice(1, 3)))
    assert part.dtype == np.float64
    assert_array_equal(part, VALUES[1:3, 2:4, 1:5:2])
    assert_array_equal(field.read(), VALUES)


@pytest.mark.parametrize("name", WRITERS)
def test_choosing_among_arrays(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, kx=VALUES, kz=2 * VALUES, poro=VALUES / 100)
    assert_array_equal(read_field(path).read(), VALUES[..., None] * [1, 1, 2])
    assert_array_equal(read_field(path, field="PORO").read(), VALUES / 100)
    assert_array_equal(read_field(path, field="kz,kx,kx").read(), VALUES[..., None] * [2, 1, 1])
    with pytest.raises(InputError, match=r"--field ky does not name.*poro"):
        read_field(path, field="ky")
    WRITERS[name](tmp_path / f"other_{name}", a=VALUES, b=VALUES)
    with pytest.raises(InputError, match=r"several arrays.*--field"):
        read_field(tmp_path / f"other_{name}")


@pytest.mark.parametrize("name", ["a.npy", *WRITERS])
def test_matrices_vectors_gzip_and_truncation(tmp_path, name):
    path, write = tmp_path / name, WRITERS.get(name, np.save)
    write(path, arr=VALUES.reshape(5, 3, 2, 2))
    whole = path.read_bytes()
    (tmp_path / "A.GZ").write_bytes(gzip.compress(whole))
    field = read_field(tmp_path / "A.GZ")
    assert (field.shape, field.value_shape) == ((3, 5), (2, 2))
    assert_array_equal(field.read((slice(1, 3), slice(0, 2))), VALUES.reshape(5, 3, 2, 2)[:2, 1:])
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="truncated"):
        read_field(path)
    write(path, arr=VALUES.ravel())
    assert_array_equal(read_field(path, shape="5x4x3").read(), VALUES)


def test_raw_bytes(tmp_path):
    path = tmp_path / "scan.vol"
    VALUES.astype(">u2").tofile(path)
    assert_array_equal(read_field(path, shape="5x4x3", dtype=">u2").read(), VALUES)
    with pytest.raises(InputError, match="has 120 bytes, but 5x4x3 cells of uint8 take 60"):
        read_field(path, shape="5x4x3", dtype="uint8")
    with pytest.raises(InputError, match="--shape and --dtype"):
        read_field(path, shape="5x4x3")


def test_pickles_are_not_loaded(tmp_path):
    objects = np.array([{}, {}])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(VALUES))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(InputError, match="pickled"):
            read_field(tmp_path / name)


def test_window_phases_and_floor(tmp_path):
    np.save(tmp_path / "a.npy", np.int8(VALUES % 3))
    field = read_field(
        tmp_path / "a.npy", window={"x": (1, None), "y": 2}, phases="0=0,1=1e-9, 2=5", floor="1e-3"
    )
    assert (field.shape, field.axes) == ((4, 3), (0, 2))
    assert_array_equal(field.read(), np.where(VALUES % 3 == 2, 5, 1e-3)[:, 2, 1:])
    with pytest.raises(InputError, match="label 2 in cell x=2, y=0, z=1 has no phase"):
        read_field(tmp_path / "a.npy", window="x=1:,z=1:3", phases={0: 1, 1: 2}).read()


@pytest.mark.parametrize(
    "phases",
    ["0:0.1=5,0.2:1=6,2:=7", ":0.1=5, 2:9=7, 0.2:1=6", {(0, 0.1): 5, "0.2:1": 6, (2, 9): 7}],
)
def test_a_range_of_labels_includes_both_ends(tmp_path, phases):
    np.save(tmp_path / "a.npy", np.float32([0, 0.1, 0.2, 0.5, 1, 2, 9]))
    assert read_field(tmp_path / "a.npy", phases=phases).read().tolist() == [5, 5, 6, 6, 6, 7, 7]
    np.save(tmp_path / "a.npy", [1, 1.5])
    with pytest.raises(InputError, match=r"label 1\.5 in cell x=1 has no phase"):
        read_field(tmp_path / "a.npy", phases=phases).read()


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [None, False])
def test_an_hdf5_file_is_shared_with_the_script(tmp_path, mode, locking):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w", libver="latest") as file:
        file["k"] = VALUES
    with h5py.File(path, mode, locking=locking):
        assert_array_equal(read_field(path).read(), VALUES)
    field, later = read_field(path), read_field(path)
    with h5py.File(path, "a") as file:
        file["result"] = 2 * VALUES
    assert_array_equal(field.read(), VALUES)
    with h5py.File(path, "w") as file:
        file["k"] = 2 * VALUES
    os.utime(path, (0, 0))
    with pytest.raises(InputError, match="has changed"):
        later.read()


@pytest.mark.parametrize("name", ["a.h5", "five.mat"])
def test_damaged_bytes_crash_nothing(tmp_path, name):
    path, generator = tmp_path / name, np.random.default_rng(0)
    WRITERS[name](path, arr=VALUES)
    whole, refusals = np.fromfile(path, np.uint8), []
    # SciPy looks up the type of the values, which stands at 184, in a table without a check.
    for place in [184, *generator.integers(0, min(len(whole), 2500), 15)]:
        np.where(np.arange(len(whole)) == place, 255, whole).astype(np.uint8).tofile(path)
        try:
            assert read_field(path).read().size
        except InputError as error:
            refusals.append(str(error))
    assert refusals


def crash(path, options):
    os.kill(os.getpid(), signal.SIGSEGV)


@pytest.mark.parametrize("may_fork", [True, False])
def test_a_reader_that_crashes_is_a_refusal(tmp_path, monkeypatch, may_fork):
    monkeypatch.setattr(crash_guard, "_may_fork", lambda: may_fork)
    with pytest.raises(InputError, match=r"damaged.*crashes"):
        crash_guard.refuse_if_crashing(crash, tmp_path, None)


def test_the_floor_spares_negative_values_and_off_diagonal_zeros(tmp_path):
    np.save(tmp_path / "a.npy", np.broadcast_to([[0.0, 0], [0, -999]], (2, 2, 2, 2)))
    assert read_field(tmp_path / "a.npy", floor=1).read()[0, 0].tolist() == [[1, 0], [0, -999]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": "x=3:6"}, "within x=0:5"),
        ({"window": "z=2:2"}, "empty"),
        ({"window": "x=-1:2"}, "Count from 0"),
        ({"window": "w=0:1"}, "along x, y or z"),
        ({"window": "x=0:1,X=1:2"}, "twice"),
        ({"phases": "0"}, "list of pairs"),
        ({"phases": "0=a"}, "label 0"),
        ({"phases": "0=1,0.0=2"}, "twice"),
        ({"phases": "0:5=1,5:9=2"}, "label 5 twice"),
        ({"phases": "5:0=1"}, "empty range"),
        ({"floor": "0"}, "positive"),
        ({"floor": "nan"}, "finite"),
        ({"shape": "3x0"}, "not a grid"),
        ({"shape": "3x4x5"}, "contradicts .* 5x4x3"),
        ({"dtype": "word"}, "not a type"),
        ({"dtype": "float"}, "float32"),
        ({"dtype": "complex64"}, "complex"),
        ({"dtype": "uint8"}, "own type"),
    ],
)
def test_bad_options(tmp_path, options, cause):
    np.save(tmp_path / "a.npy", VALUES)
    with pytest.raises(InputError, match=cause):
        read_field(tmp_path / "a.npy", **options)


def test_what_is_no_data_file(tmp_path):
    (tmp_path / "a.xlsx").write_bytes(b"PK\3\4")
    for name, cause in [("a.xlsx", "as CSV"), ("absent.npy", "no such file"), ("", "folder")]:
        with pytest.raises(InputError, match=cause):
            read_field(tmp_path / name)


def test_files_and_formulas_are_told_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("perm", "1", "x"):
        (tmp_path / name).touch()
    assert all(map(is_data_file, ["perm", "A.NPY", "a.csv.gz", "./rock", "d/rock.vol", "1.h5"]))
    (tmp_path / "A1").mkdir()
    (tmp_path / "scan").mkdir()
    assert all(map(is_data_file, ["scan", "A1/", "scan/*", "scan/s_*.png"]))
    assert not any(map(is_data_file, ["1", "x", "A1", "1.e5", "x/2.5", "1.5*pi", "x+" * 999, ""]))


LARGE = {
    "a.npy": np.save,
    "stored.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "a.h5": save_hdf5,
    "plain.tif": lambda path, arr: tifffile.imwrite(path, arr),
    "packed.tif": lambda path, arr: tifffile.imwrite(path, arr, compression="zlib"),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_window_does_not_load_the_file(tmp_path, name):
    values = np.broadcast_to(np.arange(64.0)[:, None, None], (64, 128, 128))
    LARGE[name](tmp_path / name, arr=values)
    read_field(tmp_path / name)  # Imports are not to be counted.
    tracemalloc.start()
    part = read_field(tmp_path / name).read((slice(0, 2), slice(0, 2), slice(3, 5)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(part, values[3:5, :2, :2])
    assert peak < values.nbytes / 4


def test_slabs_are_unpacked_once_while_they_fit():
    unpacked = []

    def unpack(number):
        unpacked.append(number)
        return VALUES[number : number + 1]

    slabs = SlabArray(VALUES.shape, 1, unpack, cache_bytes=1)
    for rows in (slice(0, 2), slice(0, 2), slice(1, 3), slice(0, 1)):
        assert_array_equal(slabs[rows, slice(1, 2)], VALUES[rows, 1:2])
    assert unpacked == [0, 1, 2, 0]

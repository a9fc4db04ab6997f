"""Saving and loading, and what becomes of damaged files."""

import errno
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from problems import channels, l_shape, rough
from told import honest_estimate

from lod_hpc import Box, InputError, MultiscaleSpace

DATA = {"dirichlet": "y^2", "neumann": {"ymin": 1}, "wells": {(-0.4, -0.3): 2}}


def examples(folder):
    """The problems of version_1_*.h5."""
    edges = [np.linspace(-1, 0, 13) ** 3 + np.linspace(-1, 0, 13), np.linspace(-1, 0, 10)]
    box = MultiscaleSpace(
        Box((3, 2), edges=edges),
        channels(12, 1e3)[:9],
        None,
        1,
        1,
        "adapted",
        dirichlet_sides="xmin",
    )
    matrices = {"sand": [[2, 1], [1, 3]], "clay": 0.5}
    mesh = MultiscaleSpace(
        l_shape(folder / "l.msh", 2), matrices, 3, 1, 1, "splod", dirichlet_sides="inlet"
    )
    return {"box": box, "mesh": mesh}


@pytest.mark.parametrize("name", ["box", "mesh"])
def test_a_loaded_space_solves_as_the_built_one(tmp_path, name):
    space = examples(tmp_path)[name]
    space.save(tmp_path / "space.h5")
    expected = space.solve("x", **DATA)
    loaded = MultiscaleSpace.load(tmp_path / "space.h5")
    assert loaded.parameters == space.parameters
    solution = loaded.solve("x", **DATA)
    assert solution.errors(expected).l2 < 1e-12
    assert solution.boundary_flux == pytest.approx(expected.boundary_flux)
    assert honest_estimate(solution).error == pytest.approx(honest_estimate(expected).error)


@pytest.mark.parametrize(
    "name, energy, side, flux",
    [("box", 5.640225920411586, "xmin", 2), ("mesh", 6.6611858720925445, "inlet", 3.5)],
)
def test_a_space_of_version_1_gives_what_its_release_gave(tmp_path, name, energy, side, flux):
    kept = MultiscaleSpace.load(Path(__file__).with_name(f"version_1_{name}.h5"))
    kept.save(tmp_path / "again.h5")
    assert kept.parameters == examples(tmp_path)[name].parameters
    for space in (kept, MultiscaleSpace.load(tmp_path / "again.h5")):
        solution = space.solve("x", **DATA)
        assert solution.energy == pytest.approx(energy, rel=1e-10)
        assert solution.boundary_flux[side] == pytest.approx(flux)
    assert 0.5 < honest_estimate(solution).error / solution.errors().energy < 2


@pytest.fixture
def stored(tmp_path):
    space = MultiscaleSpace(Box(3), rough((12, 12)), None, 1, 1)
    space.save(tmp_path / "space.h5")
    return tmp_path / "space.h5", space


def test_damage_is_refused_or_harmless(stored):
    path, space = stored
    whole, expected, refused = path.read_bytes(), space.solve("x").array(), 0
    random = np.random.default_rng(0)
    for place in random.integers(len(whole), size=80):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            assert np.array_equal(MultiscaleSpace.load(path).solve("x").array(), expected)
        except InputError:
            refused += 1
    assert refused > 50
    for length in (0, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            MultiscaleSpace.load(path)


def test_a_newer_format_is_named(stored):
    with h5py.File(stored[0], "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="newer format version 99"):
        MultiscaleSpace.load(stored[0])


def test_a_full_disk_leaves_the_old_file(stored, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "full")

    path, space = stored
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        space.vary(oversampling=2).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_flags_must_agree_with_the_loaded_space(command):
    flags = ["--fine", "24x12", "--coarse", "3", "--degree", 1, "--coefficient", "1+x", "--size", 2]
    command.json("solve", *flags, "--dirichlet", "xmin=0", "--save", "s.h5")
    data = ["--rhs", "y", "--dirichlet", "xmin=y"]
    expected = command.json("solve", *flags, *data)["energy"]
    for more in ([], flags):
        report = command.json("solve", "--load", "s.h5", *data, *more)
        assert (
            report["energy"] == pytest.approx(expected, rel=1e-12)
            and not report["patches_computed"]
        )
    for flag, value in {
        "--degree": 2,
        "--fine": 24,
        "--coarse": "3x3x3",
        "--size": 1,
        "--oversampling": "ideal",
        "--method": "plod",
        "--coefficient": "A1",
        "--dirichlet": "xmax=0",
        "--neumann": "ymin=1",
        "--refine": 2,
        "--checkpoint": "c",
    }.items():
        message = command.refusal("solve", "--load", "s.h5", flag, value)
        assert flag in message and "contradicts" in message

"""Stored spaces of version 2 and checkpoints of version 3, and which files need them."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from lod_hpc import Box, MultiscaleSpace

CELLS = np.arange(72).reshape(6, 12)
EXTENSIONS = {"polynomials": "total", "reaction": 5.0 * (CELLS % 7 < 2), "robin": {"ymax": "1 + x"}}
ENERGY = 12.007882901308301


def build(periodic="x", **more):
    """With all `EXTENSIONS`, the problem of version_2_box.h5 and version_3_checkpoint."""
    box = Box((3, 2), (2, 1), periodic=periodic)
    return MultiscaleSpace(
        box, 1.0 + CELLS % 5, None, 1, 1, "splod", dirichlet_sides="ymin", **more
    )


def energy(space):
    return space.solve("x", dirichlet=1, ambient=2).energy


def test_a_space_of_version_2_gives_what_its_release_gave():
    kept = MultiscaleSpace.load(Path(__file__).with_name("version_2_box.h5"))
    assert kept.parameters == build(**EXTENSIONS, build=False).parameters
    assert energy(kept) == pytest.approx(ENERGY, rel=1e-10)


def test_a_checkpoint_of_version_3_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("version_3_checkpoint"), tmp_path / "kept")
    space = build(**EXTENSIONS, checkpoint=folder)
    assert space.statistics()["patches_restored"] == 6
    assert energy(space) == pytest.approx(ENERGY, rel=1e-10)


@pytest.mark.parametrize("name", [None, "periodic", *EXTENSIONS])
def test_only_files_that_older_releases_would_misread_get_the_new_versions(tmp_path, name):
    chosen = {key: value for key, value in EXTENSIONS.items() if key == name}
    build(name == "periodic" and "x", checkpoint=tmp_path, **chosen).save(tmp_path / "space.h5")
    with h5py.File(tmp_path / "space.h5") as file:
        assert file.attrs["format_version"] == (2 if name else 1)
    manifest = json.loads((tmp_path / "problem.json").read_text())
    assert manifest["format_version"] == (3 if name else 2)

"""Checkpoints on other processors, on other file systems, and from earlier versions."""

import errno
import fcntl
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from problems import distorted_mesh, rough

from lod_hpc import Box, InputError, MultiscaleSpace
from lod_hpc.support.atomic import atomic_path

CELLS = np.arange(144).reshape(12, 12)
SPOTTED = np.where(CELLS * 7 % 11 < 2, 1000.0, 1.0 + CELLS % 5)


def build(
    folder, coefficient=SPOTTED, method="splod", mesh=None, sides=("xmin", "ymax"), cells=None
):
    """The energy, and how many patches were restored."""
    space = MultiscaleSpace(
        mesh or Box((3, 3)),
        coefficient,
        cells,
        1,
        1,
        method,
        dirichlet_sides=sides,
        checkpoint=folder,
    )
    energy = space.solve("x", dirichlet={"xmin": 1, "ymax": 0}).energy
    return energy, space.statistics()["patches_restored"]


def rounded_otherwise(values):
    return values * (
        1 + np.finfo(float).eps * np.random.default_rng(1).integers(-8, 9, values.shape)
    )


@pytest.mark.parametrize(
    "method, done, energy", [("splod", 5, 513.2719459609643), ("adapted", 4, 511.3929525390068)]
)
def test_an_unfinished_checkpoint_of_version_1_resumes(tmp_path, method, done, energy):
    """Release 0.1.0 wrote them, and the energies are those of its uninterrupted runs."""
    kept = Path(__file__).with_name("version_1_checkpoints") / method
    folder = shutil.copytree(kept, tmp_path / method)
    with pytest.raises(InputError, match="differs in coefficient"):
        build(folder, 2 * SPOTTED, method)
    assert build(folder, method=method) == (pytest.approx(energy, rel=1e-10), done)
    assert build(folder, method=method) == (pytest.approx(energy, rel=1e-10), 9)


def test_the_identity_of_version_2_stays_as_it_is(tmp_path):
    kept = Path(__file__).with_name("version_2_problem.json")
    build(tmp_path)
    assert json.loads((tmp_path / "problem.json").read_text())["format_version"] == 2
    shutil.copy(kept, tmp_path / "problem.json")
    assert build(tmp_path)[1] == 9


@pytest.mark.parametrize("unit", [1e-15, 1e9])
@pytest.mark.parametrize("tensor", [1.0, np.array([1.0, 3.0]), np.array([[2, -1.0], [-1, 3]])])
def test_round_off_is_told_from_a_change_of_the_coefficient(tmp_path, unit, tensor):
    values = unit * np.multiply.outer(rough((12, 12), 1e6), tensor)
    energy, _ = build(tmp_path, values)
    assert build(tmp_path, rounded_otherwise(values)) == (pytest.approx(energy, rel=1e-10), 9)
    nudged, swapped = values.copy(), values.copy()
    nudged[np.unravel_index(values.reshape(144, -1)[:, 0].argmin(), (12, 12))] *= 1 + 1e-8
    swapped[:4, :4], swapped[:4, 4:8] = values[:4, 4:8], values[:4, :4]  # two whole elements
    for other in (nudged, swapped, values[::-1], values * (1 + 1e-8)):
        with pytest.raises(InputError, match="differs in coefficient"):
            build(tmp_path, other)


def test_round_off_is_told_from_a_change_of_a_box(tmp_path):
    planes = np.geomspace(1, 2, 13)
    build(tmp_path, mesh=Box(3, edges=[planes, planes]))
    assert build(tmp_path, mesh=Box(3, edges=[rounded_otherwise(planes), planes]))[1] == 9
    for other in (2 * planes, planes + 1e-7 * (np.arange(13) == 5)):
        with pytest.raises(InputError, match="differs in coordinates"):
            build(tmp_path, mesh=Box(3, edges=[planes, other]))
    with pytest.raises(InputError, match="differs in dirichlet_sides"):
        build(tmp_path, mesh=Box(3, edges=[planes, planes]), sides=("xmin", "ymax", "xmax"))


def test_a_mesh_with_a_moved_vertex_is_another_problem(tmp_path):
    mesh = distorted_mesh("quadrilateral")
    energy, _ = build(tmp_path, 1, mesh=mesh, cells=4)
    assert build(tmp_path, 1, mesh=mesh, cells=4) == (energy, 9)
    points = mesh.coordinates.dat.data
    points[np.linalg.norm(points - 0.5, axis=1).argmin()] += 1e-7
    with pytest.raises(InputError, match=r"differs in .*coordinates"):
        build(tmp_path, 1, mesh=mesh, cells=4)


def failing_with(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_and_links_is_enough(tmp_path, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", failing_with(number))
    monkeypatch.setattr(os, "link", failing_with(errno.EPERM))
    energy, _ = build(tmp_path)
    assert build(tmp_path) == (energy, 9)


def test_of_two_problems_that_start_together_without_locks_one_is_refused(tmp_path, monkeypatch):
    def overtaken(path, **options):
        monkeypatch.setattr("lod_hpc.storage.checkpoint.atomic_path", atomic_path)
        build(tmp_path, 2 * SPOTTED)
        return atomic_path(path, **options)

    monkeypatch.setattr(fcntl, "flock", failing_with(errno.ENOSYS))
    monkeypatch.setattr("lod_hpc.storage.checkpoint.atomic_path", overtaken)
    with pytest.raises(InputError, match="differs in coefficient"):
        build(tmp_path)
    assert build(tmp_path, 2 * SPOTTED)[1] == 9


@pytest.mark.parametrize("page", [0, 1, 2])
def test_a_page_that_a_lost_node_never_sent_is_computed_again(tmp_path, page):
    energy, _ = build(tmp_path)
    (log,) = tmp_path.glob("*.log")
    with log.open("r+b") as stream:
        stream.seek(4096 * page)
        stream.write(bytes(4096))
    again, restored = build(tmp_path)
    assert again == pytest.approx(energy, rel=1e-12) and restored < 9

"""Effective properties and their bounds, against known values."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import channels, rough

from lod_hpc import Box, MultiscaleSpace, upscale


def effective(coefficient, box=None, **arguments):
    return upscale(MultiscaleSpace(box or Box(), coefficient, build=False, **arguments))


@pytest.mark.parametrize("shape", [(24,), (16, 24), (8, 8, 24)])
def test_a_laminate_gives_its_two_means(shape):
    layers = rough(24, 100)
    found = effective(
        np.broadcast_to(layers, shape), Box(2, size=[3, 1, 2][: len(shape)]), oversampling="ideal"
    )
    means = [1 / np.mean(1 / layers), layers.mean(), layers.mean()][: len(shape)]
    assert found.values == pytest.approx(means, rel=1e-10)
    assert (found.harmonic[0], found.arithmetic[0]) == pytest.approx((means[0], layers.mean()))


def test_a_checkerboard_tends_to_the_geometric_mean():
    board = np.where(np.indices((4, 4)).sum(axis=0) % 2, 9.0, 1.0)
    gaps = [effective(board, Box(4, fine=cells)).values[0] - 3 for cells in (16, 64, 256)]
    assert 0 < gaps[2] < gaps[1] / 2.5 < gaps[0] / 6 and gaps[2] < 0.05


def test_the_estimate_of_an_effective_value_is_its_excess():
    found = effective(channels(48, 1e6), Box(6), oversampling=1)
    excess = np.divide(found.values, found.reference()) - 1
    assert found.estimate() == pytest.approx(excess, rel=0.2)
    assert np.all(np.less(found.harmonic, found.values) & np.less(found.values, found.arithmetic))


def test_the_effective_permeability_of_spe10(real_data):
    found = effective(real_data / "spe10/layer01.npy", Box(size=(1200, 2200)))
    assert found.reference() == pytest.approx((24.07552, 1.471377), rel=1e-6)
    assert found.values == pytest.approx((24.07552, 1.471377), rel=1e-2)


def test_the_two_point_values_of_spe10(real_data):
    found = effective(real_data / "spe10/layer85.npy", Box(size=(1200, 2200)))
    assert found.lower_bound == pytest.approx((80.00, 96.82), rel=1e-4)
    assert found.gap_causes == ("grid", "grid")


def two_point(conductivities, widths, axis):
    """The scheme as one dense matrix. The arrays are [x, y, z]."""
    numbers = np.arange(conductivities[0].size).reshape(conductivities[0].shape)
    matrix, volumes = np.zeros((numbers.size,) * 2), math.prod(np.ix_(*widths))
    for along, (values, width) in enumerate(zip(conductivities, np.ix_(*widths), strict=True)):
        halves, cells = (
            np.moveaxis(a, along, 0) for a in (2 * values * volumes / width**2, numbers)
        )
        for i, j, a, b in zip(
            *map(np.ravel, (cells[:-1], cells[1:], halves[:-1], halves[1:])), strict=True
        ):
            matrix[np.ix_([i, j], [i, j])] += (a * b and a * b / (a + b)) * np.array(
                [[1, -1], [-1, 1]]
            )
        if along == axis:
            inlet, outlet = (
                np.bincount(cells[e].ravel(), halves[e].ravel(), numbers.size) for e in (0, -1)
            )
    u = np.linalg.lstsq(matrix + np.diag(inlet + outlet), inlet, rcond=1e-13)[0]
    return outlet @ u * widths[axis].sum() ** 2 / volumes.sum()


@settings(max_examples=10)
@given(st.sampled_from([(9,), (7, 10), (5, 4, 7)]), st.sampled_from([0, 0.25]), st.integers(0, 99))
def test_the_lower_bound_is_the_two_point_value_on_any_grid(cells, solid, seed):
    random = np.random.default_rng(seed)
    widths = [3 ** random.random(count) for count in cells]
    values = [1e3 ** random.random(cells) * (random.random(cells) >= solid) for _ in cells]
    box = Box(2, edges=[np.append(0, np.cumsum(along)) for along in widths])
    by_axis = {f"k{name}": one.T for name, one in zip("xyz", values, strict=False)}
    found = effective(by_axis if len(cells) > 1 else values[0], box, method="fine")
    expected = [two_point(values, widths, axis) for axis in range(len(cells))]
    assert found.lower_bound == pytest.approx(expected, rel=1e-8, abs=1e-10)
    chain = np.array([found.harmonic, found.lower_bound, found.values, found.arithmetic])
    assert (chain[:-1] <= chain[1:] * (1 + 1e-9)).all()


@pytest.mark.parametrize("seal", [1e-8, 1e-14, 1e-20])
def test_both_bounds_of_a_sealed_sample_are_the_harmonic_mean(seal):
    sample = np.ones((32, 32))
    sample[:, 11:21] = seal
    found = upscale(MultiscaleSpace(Box(), sample, build=False), axes="x")
    assert np.multiply([found.values, found.lower_bound], np.mean(1 / sample)) == pytest.approx(1)


def test_a_checkerboard_gets_an_interval_and_its_cause(command):
    np.save("board.npy", [[1, 1e4], [1e4, 1]])
    summary = command("upscale", "--coefficient", "board.npy", "--fine", 64, "--output", "u.npy")[1]
    low, high = map(float, re.search(r"true value +between (\S+) and (\S+)", summary).groups())
    assert low == pytest.approx(7, rel=1e-3) and high == pytest.approx(1300, rel=1e-3)
    assert "touch at corners" in summary and "cheapest" in summary


@pytest.mark.parametrize("flags", ["", "--coarse 2 --reference"])
def test_straight_pores_percolate_along_their_axis_only(command, flags):
    pores = np.zeros((8, 1, 12))  # so the axes are x and z
    pores[:, :, 2:5], pores[3:5, :, 8:10] = 5, 5
    np.save("pores.npy", pores)
    line = ["upscale", "--coefficient", "pores.npy", "--size", 1, *flags.split()]
    report = command.json(*line)
    assert (report["axes"], report["percolates"]) == (["x", "z"], [False, True])
    assert report["effective"] == [0, pytest.approx(1.25, rel=1e-4)]
    assert report["lower_bound"] == [0, pytest.approx(1.25)]
    assert report["volume_fraction"] == pytest.approx(28 / 96)
    assert report["tortuosity"] == [None, pytest.approx(28 / 24)]
    assert (report["method"] == "fine") == (not flags) and max(report["estimated_error"]) < 1e-4
    assert "does not percolate" in command(*line, "--axis", "x", "--output", "u.npy")[1]
    assert command.json(*line, "--axis", "z")["effective"] == report["effective"][1:]
    assert "x, z, not" in command.refusal(*line, "--axis", "y")


def test_cells_that_touch_at_a_corner_conduct_in_the_upper_bound_only():
    found = effective(np.kron(np.eye(2), np.ones((4, 4))))
    assert found.lower_bound == (0, 0) and min(found.values) > 0
    assert (found.gap_causes, found.tortuosity) == (("corners",) * 2, (np.inf,) * 2)


def test_a_full_tensor_has_no_two_point_bound(command):
    np.save("k.npy", np.tile([[2.0, 1.0], [1.0, 2.0]], (8, 8, 1, 1)))
    assert command.json("upscale", "--coefficient", "k.npy")["lower_bound"] is None
    assert "between 1.5 and" in command("upscale", "--coefficient", "k.npy", "--output", "u.npy")[1]


@pytest.mark.parametrize("named", [{}, {"degree": 1}, {"patch_solver": "saddle"}])
def test_the_fine_method_is_taken_unless_a_space_is_named(named):
    found = effective(rough((8, 8)), **named)
    assert (found.solutions[0].space.method == "fine") == (not named)

"""Effective properties and their bounds, against known values."""

import numpy as np
import pytest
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

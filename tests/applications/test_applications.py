"""Effective properties and eigenvalues, against known values."""

import numpy as np
import pytest
from problems import channels, l_shape, rough

from lod_hpc import Box, InputError, MultiscaleSpace, eigenpairs, upscale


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


@pytest.mark.parametrize("scale", [1, 1e-15])
@pytest.mark.parametrize("largest_dense", [0, 1000])
def test_the_eigenpairs_of_the_square(monkeypatch, scale, largest_dense):
    monkeypatch.setattr("lod_hpc.applications.eigen._LARGEST_DENSE", largest_dense)
    pairs = eigenpairs(MultiscaleSpace(Box(4, fine=64), scale, degree=3), 3)
    assert pairs.values / scale == pytest.approx(np.array([2, 5, 5]) * np.pi**2, rel=1e-3)
    assert np.allclose(pairs.values, pairs.reference(), rtol=1e-6, atol=0)
    assert pairs.modes[0].errors("2 * sin(pi*x) * sin(pi*y)").l2 < 1e-3
    assert pairs.modes[2].norms() == pytest.approx((pairs.values[2] ** 0.5, 1), rel=1e-8)


def test_the_eigenvalues_of_the_l_shape(tmp_path):
    pairs = eigenpairs(MultiscaleSpace(l_shape(tmp_path / "l.msh", 2), 1, 32), 3)
    assert pairs.values == pytest.approx([9.6397238, 15.1972519, 19.7392088], rel=1e-3)
    assert pairs.values == pytest.approx(pairs.reference(), rel=1e-4)


def test_neumann_eigenvalues_at_high_contrast():
    pairs = eigenpairs(MultiscaleSpace(Box(6), channels(48, 1e5), degree=2, dirichlet_sides=[]), 4)
    assert abs(pairs.values[0]) < 1e-6 * pairs.values[1]
    assert pairs.values[1:] == pytest.approx(pairs.reference()[1:], rel=1e-4)


def test_more_eigenvalues_than_basis_functions_are_refused():
    with pytest.raises(InputError, match="16 basis functions"):
        eigenpairs(MultiscaleSpace(Box(2), 1, 4, 1, build=False), 17)

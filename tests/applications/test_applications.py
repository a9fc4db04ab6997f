"""Eigenvalues, against known values."""

import numpy as np
import pytest
from problems import channels, l_shape

from lod_hpc import Box, InputError, MultiscaleSpace, eigenpairs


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

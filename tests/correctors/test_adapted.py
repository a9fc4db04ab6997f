"""The adapted method at high contrast."""

import numpy as np
import pytest
from problems import channels, rough

from lod_hpc import Box, MultiscaleSpace, read_field


def test_the_error_does_not_depend_on_the_contrast():
    errors = {}
    for contrast in (1e4, 1e8):
        space = MultiscaleSpace(Box(6), channels(60, contrast), None, 1, 2)
        assert space.method == "adapted" and 144 < space.coarse_dofs < 2.5 * 144
        errors[contrast] = space.solve(1).errors().energy
    assert errors[1e8] == pytest.approx(errors[1e4], rel=0.1) and errors[1e8] < 1.5e-2
    assert space.vary(method="splod").solve(1).errors().energy > 0.3


def test_modest_contrast_needs_neither_modes_nor_the_method():
    assert MultiscaleSpace(Box(4, fine=32), "A1", build=False).method == "splod"
    assert MultiscaleSpace(Box(4, fine=32), "A1", None, 1, 1, "adapted").coarse_dofs == 64
    jumps_between_elements = np.kron(rough((4, 4), 1e6), np.ones((8, 8)))
    assert MultiscaleSpace(Box(4), jumps_between_elements, build=False).method == "adapted"


@pytest.mark.parametrize("size", [(1, 1), (1e-6, 1e-6), (1.5e3, 1e3)])
def test_each_inclusion_beyond_the_first_gets_a_mode_in_any_units(size):
    values = np.ones((30, 30))
    values[2::7, 3::9] = 1e8
    space = MultiscaleSpace(Box(1, size), values, None, 1, 0, "adapted")
    assert 4 + 11 <= space.coarse_dofs <= 4 + 12


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("cells", [3, 4, 5])
def test_tiny_elements_full_of_inclusions_do_not_break_the_solve(dimension, cells):
    values = np.where(np.random.default_rng(cells).random([2 * cells] * dimension) < 0.25, 1e6, 1)
    space = MultiscaleSpace(Box(2, dimension=dimension), values, None, 1, "ideal", "adapted")
    assert space.solve("1 + x").errors().energy < 1e-7


IMAGES = [("gslib/ti_strebelle.sgems", 150, 6, 1), ("images/berea_slice200.png", 100, 8, 255)]


@pytest.mark.parametrize(("name", "cells", "coarse", "label"), IMAGES)
@pytest.mark.parametrize("ratio", [1e-8, 1e4])
def test_real_images(real_data, name, cells, coarse, label, ratio):
    corner = dict.fromkeys("xy", (0, cells))
    values = read_field(real_data / name, phases={0: 1, label: ratio}, window=corner)
    space = MultiscaleSpace(Box(coarse), values, None, 1, 2, "adapted")
    solution = space.solve(1)
    error = solution.errors().energy
    assert error < 1.5e-2 and space.coarse_dofs <= 2.5 * 4 * coarse**2
    assert solution.estimate().error == pytest.approx(error, rel=0.1)

"""Π_H, B_H, I_H, P_H and the correctors obey their definitions."""

import numpy as np
import pytest
from problems import rough

from lod_hpc import Box, InputError, MultiscaleSpace

V = "sin(pi*x) * sin(pi*y) * exp(3*x*y)"


@pytest.fixture(scope="module", params=["condensed", "saddle"])
def space(request):
    return MultiscaleSpace(Box(4), rough((20, 20)), None, 2, 1, "splod", patch_solver=request.param)


def test_the_projection_reproduces_polynomials(space):
    points = np.random.default_rng(0).random((20, 2))
    values = space.operators.evaluate(space.moments("x^2 * y^2 - y"), points)
    assert np.allclose(values, points.prod(axis=1) ** 2 - points[:, 1])
    assert np.allclose(space.operators.project("x*y"), space.moments("x*y"))


def test_a_bubble_has_one_moment_and_stays_in_its_element(space):
    element = space.element_containing((0.3, 0.6))
    bubble = space.operators.bubble(element, 4)
    expected = np.zeros((16, 9))
    expected[element, 4] = 1
    assert np.allclose(space.operators.project(bubble), expected, atol=1e-12)
    outside = bubble.array()
    outside[11:15, 6:10] = 0
    assert not outside.any()


def test_the_quasi_interpolant_averages_the_element_means(space):
    smooth = space.operators.quasi_interpolate("x + 2*y")
    assert np.allclose(smooth.at([(0.25, 0.5), (0.6, 0.4), (0, 0.5)]), [1.25, 1.4, 0])


def test_the_stabilised_operator_is_a_projection_that_keeps_the_moments(space):
    operators = space.operators
    once = operators.stabilise(V)
    assert once.errors(V).energy > 0.01
    assert operators.stabilise(once).errors(once).energy < 1e-12
    assert np.allclose(operators.project(once), operators.project(V), atol=1e-13)


@pytest.mark.parametrize("index", [0, 5])
def test_a_basis_function_is_the_corrected_stabilised_bubble(space, index):
    operators, element = space.operators, space.element_containing((0.3, 0.6))
    start = operators.stabilise(operators.bubble(element, index))
    correctors = [operators.corrector(other, start) for other in range(16)]
    assert max(np.abs(operators.project(corrector)).max() for corrector in correctors) < 1e-11
    literal = start.array() - sum(corrector.array() for corrector in correctors)
    assert operators.basis_function(element, index).errors(literal).energy < 1e-10


def test_the_coarse_matrix_holds_the_energies(space):
    matrix, solution = space.coarse_matrix(), space.solve(1)
    assert matrix.shape == (144, 144) and abs(matrix - matrix.T).max() == 0
    assert matrix[20, 20] == pytest.approx(space.operators.basis_function(2, 2).norms().energy ** 2)
    assert np.allclose(matrix @ solution.coefficients(), space.moments(1).ravel(), atol=1e-11)


def test_indices_out_of_range_are_refused(space):
    with pytest.raises(InputError, match="no element 16"):
        space.operators.bubble(16)
    with pytest.raises(InputError, match="no moment 9"):
        space.operators.basis_function(0, 9)
    with pytest.raises(InputError, match="shape"):
        space.solve_moments(np.ones(144))
    with pytest.raises(InputError, match="outside the domain"):
        space.solve(1).at((2, 0))

"""The claims of the paper's section 7, on a small sweep with h = 1/64 that is computed here."""

from functools import cache

import numpy as np
import pytest

from lod_hpc import Box, MultiscaleSpace

FINE = 64
SMOOTH = "(x + cos(3*pi*x)) * y^3"


@cache
def space(coarse, degree, layers, method="splod", coefficient="A1"):
    box = Box(coarse, fine=FINE)
    return MultiscaleSpace(box, coefficient, degree=degree, oversampling=layers, method=method)


@cache
def fine_solution(source, coefficient):
    plain = MultiscaleSpace(Box(fine=FINE), coefficient, method="fine")
    return plain.solve(source).array()


def errors(coarse, degree, layers, method="splod", coefficient="A1", source=SMOOTH):
    solution = space(coarse, degree, layers, method, coefficient).solve(source)
    return solution.errors(fine_solution(source, coefficient))


def central_function(degree, kind):
    """The first bubble or ideal basis function on the element [3/8, 1/2]², at the fine nodes."""
    ideal = space(8, degree, "ideal")
    return getattr(ideal.operators, kind)(ideal.element_containing((0.45, 0.45)), 0).array()


@pytest.fixture(scope="module", autouse=True)
def _free_the_spaces():
    yield
    space.cache_clear()


@pytest.mark.parametrize(
    ("coefficient", "degree"), [("A1", 0), ("A1", 1), ("A1", 2), ("A1", 3), ("A2", 2)]
)
def test_the_order_is_p_plus_two_in_energy_and_one_more_in_l2(coefficient, degree):
    halved = [tuple(errors(n, degree, "ideal", coefficient=coefficient)) for n in (4, 8)]
    energy_order, l2_order = np.log2(np.divide(*halved))
    assert energy_order == pytest.approx(degree + 2, abs=0.5)
    assert l2_order - energy_order == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("degree", [0, 1])
def test_for_fixed_oversampling_plod_deteriorates_and_splod_does_not(degree):
    plain, stabilised = (
        [errors(n, degree, 1, method).energy for n in (4, 16)] for method in ("plod", "splod")
    )
    assert plain[1] > 2 * plain[0]
    assert stabilised[1] < 1.1 * stabilised[0]
    assert stabilised[1] < plain[1] / 5


def test_the_localisation_error_decays_exponentially_and_faster_for_a_higher_degree():
    """The ideal method is exact for f = 1, so all of the error is due to localisation."""
    assert errors(8, 0, "ideal", source=1).energy < 1e-9
    table = np.array(
        [[errors(8, p, layers, source=1).energy for layers in (1, 2, 3)] for p in range(3)]
    )
    factors = table[:, :-1] / table[:, 1:]
    assert factors.min() > 4
    assert (factors.max(axis=1) < 1.25 * factors.min(axis=1)).all()
    assert (np.diff(factors, axis=0) > 0).all()


def test_the_first_bubble_changes_only_with_every_other_degree():
    bubbles = np.array([central_function(degree, "bubble") for degree in range(4)])
    changes = abs(np.diff(bubbles, axis=0)).max(axis=(1, 2)) / bubbles.max()
    assert changes[0] < 1e-12 and changes[2] < 1e-12
    assert changes[1] > 0.1


def test_ideal_basis_functions_decay_faster_for_a_higher_degree():
    three_layers_out = [abs(central_function(p, "basis_function")[:, 48:]).max() for p in range(4)]
    assert (np.diff(three_layers_out) < 0).all()

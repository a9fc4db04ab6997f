"""Two problems in 1D whose answers come from outside this project."""

import numpy as np
import pytest

from lod_hpc import Box, MultiscaleSpace


def ideal_space(coefficient, fine, degree):
    box = Box(coarse=8, fine=fine, dimension=1)
    return MultiscaleSpace(box, coefficient, degree=degree, oversampling="ideal", method="splod")


def oscillating_solution(x, period):
    """Solves −(Au′)′ = 1 with A = 1/(2 − cos θ), θ = 2πx/ε, and u(0) = u(1) = 0."""
    theta = 2 * np.pi * x / period
    first = (1 - 2 * x) * np.sin(theta) / (4 * np.pi)
    second = period * (1 - np.cos(theta)) / (4 * np.pi**2)
    return x - x**2 - period * (first + second)


@pytest.mark.parametrize(("periods", "degree"), [(5, 0), (32, 1)])
def test_the_solution_tends_to_the_closed_form_with_second_order_in_h(periods, degree):
    errors = []
    for fine in (2048, 4096):
        space = ideal_space(f"1 / (2 - cos(2*pi*{periods}*x))", fine, degree)
        exact = oscillating_solution(np.linspace(0, 1, fine + 1), 1 / periods)
        errors.append(abs(space.solve(1.0).array() - exact).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)
    # Far below the formula's smallest term, so that each of its terms is tested.
    assert errors[1] < 0.01 / (2 * np.pi**2 * periods**2)


def test_the_errors_are_those_of_multiscalefem_jl():
    """The README of github.com/Balaje/MultiScaleFEM.jl gives them for 1d_Poisson.jl."""
    solution = ideal_space("1 / (1 + 0.5*cos(2*pi*64*x))", 2048, 1).solve("pi^2 * sin(pi*x)")
    relative, norms = solution.errors(), solution.reference().norms()
    assert relative.l2 * norms.l2 == pytest.approx(1.4679e-5, rel=0.01)
    assert relative.energy * norms.energy == pytest.approx(7.5459e-4, rel=0.01)

"""The adapted method's balanced loads, and its modes where A is large in one direction only."""

from dataclasses import replace

import numpy as np
import pytest
from problems import CELLS, channels, distorted_mesh, rough

from lod_hpc import Box, MultiscaleSpace
from lod_hpc.discretisation import discretise
from lod_hpc.support.profile import Profile


def unbalanced(space):
    """The same space with the plain loads of revision 1."""
    plan = replace(space.plan, asked=replace(space.plan.asked, revision=1))
    return MultiscaleSpace._of(discretise(plan, Profile()), space._taped)


@pytest.mark.parametrize(
    "data", [{"source": 1}, {"dirichlet": {"xmin": 1}}, {"dirichlet": "x*x - y"}]
)
def test_balancing_lowers_the_error_of_the_basis_and_of_lifts(data):
    space = MultiscaleSpace(Box(6), rough((48, 48)), None, 1, 1, "adapted")
    plain, balanced = (one.solve(**data).errors().energy for one in (unbalanced(space), space))
    assert balanced < 0.7 * plain and balanced < 2e-2


@pytest.mark.parametrize("cell", CELLS)
def test_the_loads_cancel_on_every_kind_of_cell(cell):
    """So the ideal method stays exact, for the basis and for lifts."""
    coefficient, refinement = "exp(3 * sin(37*x))", 8 if cell == "tetrahedron" else 4
    space = MultiscaleSpace(distorted_mesh(cell), coefficient, refinement, 0, "ideal", "adapted")
    assert space.solve(1, dirichlet="1 + x*x").errors().energy < 1e-9


def test_the_saddle_solver_agrees():
    values, data = channels(24, 1e3), {"dirichlet": "x*y", "wells": {(0.4, 0.6): 1}}
    condensed, saddle = (
        MultiscaleSpace(Box(4), values, None, 1, 1, "adapted", patch_solver=solver).solve(1, **data)
        for solver in ("condensed", "saddle")
    )
    assert saddle.errors(condensed).energy < 1e-9 < 1e-4 < condensed.errors().energy


def test_fibres_in_the_faces_of_elements_get_modes():
    """Two of the four lines of nodes of each fibre lie on a rim."""
    kx = np.ones((8, 8, 40))
    kx[3, 1], kx[6, 4] = 1e4, 1e4
    box = Box((10, 2, 2), size=(5, 1, 1))
    space = MultiscaleSpace(box, {"kx": kx, "ky": 0 * kx + 1, "kz": 0 * kx + 1}, None, 0, 1)
    assert space.solve("1").errors().energy < 2e-2


def test_blobs_in_one_component_need_no_parameters():
    y, x = np.indices((64, 64)) / 64
    kx = np.where(np.sin(17 * x + 3 * y) * np.sin(23 * y - 2 * x) > 0.4, 3e4, 1.0)
    assert MultiscaleSpace(Box(), {"kx": kx, "ky": 0 * kx + 1}).solve(1).errors().energy < 2e-2

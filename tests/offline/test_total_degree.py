"""Moments of total degree: fewer unknowns, the same order, and files that say which they have."""

import json

import h5py
import numpy as np
import pytest
from problems import rough

from lod_hpc import Box, InputError, MultiscaleSpace


@pytest.mark.parametrize("method", ["splod", "plod", "adapted"])
def test_the_ideal_method_is_exact_up_to_the_total_degree_and_no_further(method):
    space = MultiscaleSpace(
        Box(2), rough((8, 8, 8), 3), None, 2, "ideal", method, polynomials="total"
    )
    assert space.moments(0).shape == (8, 10)
    assert space.solve("1 + x*y - z^2 + x*z").errors().energy < 1e-9
    assert space.solve("x*y*z").errors().energy > 1e-6


@pytest.mark.parametrize("degree", [1, 2])
def test_the_order_is_still_p_plus_2(degree):
    errors = [
        MultiscaleSpace(Box(coarse, fine=64), "1 + x*y", None, degree, "ideal", polynomials="total")
        .solve("sin(2*x + 1) * exp(y)")
        .errors()
        .energy
        for coarse in (2, 4)
    ]
    assert np.log2(np.divide(*errors)) == pytest.approx(degree + 2, abs=0.3)


def test_the_saddle_form_agrees():
    energies = [
        MultiscaleSpace(Box(3), rough((12, 12)), None, 2, 1, polynomials="total", patch_solver=name)
        .solve("exp(x*y)")
        .energy
        for name in ("condensed", "saddle")
    ]
    assert energies[0] == pytest.approx(energies[1], rel=1e-11)


def test_files_remember_the_polynomials_in_a_version_that_older_releases_refuse(tmp_path):
    problem = (Box(3), rough((12, 12)), None, 1, 1)
    for kind, count, versions in [("total", 3, (2, 3)), ("coordinate", 4, (1, 2))]:
        space = MultiscaleSpace(*problem, polynomials=kind, checkpoint=tmp_path / kind)
        space.save(tmp_path / "space.h5")
        loaded = MultiscaleSpace.load(tmp_path / "space.h5")
        assert (loaded.polynomials, loaded.coarse_dofs) == (kind, 9 * count)
        assert loaded.vary(degree=2, build=False).polynomials == kind
        assert loaded.solve("x").energy == pytest.approx(space.solve("x").energy, rel=1e-12)
        manifest = json.loads((tmp_path / kind / "problem.json").read_text())
        with h5py.File(tmp_path / "space.h5") as file:
            assert (file.attrs["format_version"], manifest["format_version"]) == versions
    with pytest.raises(InputError, match="differs in polynomials"):
        MultiscaleSpace(*problem, checkpoint=tmp_path / "total")
    resumed = MultiscaleSpace(*problem[:2], checkpoint=tmp_path / "total")
    assert (resumed.polynomials, resumed.statistics()["patches_restored"]) == ("total", 9)


def test_a_degree_or_a_method_means_the_polynomials_of_the_paper():
    problem = (Box(2, fine=8, dimension=3), 1.0)
    free = MultiscaleSpace(*problem, build=False)
    for given in ({"degree": 1}, {"method": "adapted"}):
        assert MultiscaleSpace(*problem, **given, build=False).polynomials == "coordinate"
        assert free.vary(**given, build=False).polynomials == "coordinate"
    with pytest.raises(InputError, match="unknown polynomials 'full'"):
        MultiscaleSpace(*problem, polynomials="full")


def test_small_elements_are_not_for_strong_anisotropy():
    def elements(values):
        space = MultiscaleSpace(Box(), np.broadcast_to(values, (36, 36, 36, 3)), build=False)
        return space._discretisation.plan.domain.mesh.size

    assert elements([1.0, 1, 1]) == 6**3
    assert elements([1, 1, 0.02]) < 5**3

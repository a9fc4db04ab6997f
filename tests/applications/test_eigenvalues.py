"""Eigenvalues against known values and the fine mesh, and the spaces that they get."""

import numpy as np
import pytest
from judge import Judge
from problems import channels, l_shape
from scipy.linalg import eigh
from seeded import noise

import lod_hpc
from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace, SolverError, eigenpairs
from lod_hpc.applications.eigen.solver import lowest, solver_footprint

pytestmark = pytest.mark.filterwarnings("error::lod_hpc.errors.LodWarning")


FIELDS = {
    "log-normal": np.exp(2 * noise(0)),
    "pockets": np.where(noise(0) > 1, 1e-3, 1.0),
    "pockets of one node": np.where(noise(0, 16, 0.01) > 0.8, 1e-3, 1.0).repeat(2, 0).repeat(2, 1),
}


@pytest.mark.parametrize(("scale", "largest_dense"), [(1, 0), (1e-15, 0), (1e-15, 1000)])
def test_the_eigenpairs_of_the_square(monkeypatch, scale, largest_dense):
    monkeypatch.setattr("lod_hpc.applications.eigen.solver._LARGEST_DENSE", largest_dense)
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


def test_a_string_of_two_densities():
    """With A = 1/ρ the wave meets no reflection, so λ is (kπ / ∫ρ)²."""
    space = MultiscaleSpace(Box(fine=[512]), "where(x < 0.5, 1, 1/9)", build=False)
    pairs = eigenpairs(space, 4, density="where(x < 0.5, 1, 9)")
    assert pairs.values == pytest.approx((np.arange(1, 5) * np.pi / 5) ** 2, rel=1e-3)


@pytest.mark.parametrize("name", FIELDS)
def test_ten_eigenvalues_are_right_by_default(name):
    pairs = eigenpairs(MultiscaleSpace(Box(), FIELDS[name], build=False), 10)
    worst = pairs.errors(pairs.reference()).max()
    assert pairs.space.method == "adapted" and worst < 1e-3
    assert worst / 2 < pairs.estimated_errors.max() < 2 * worst


@pytest.mark.parametrize("sides", ["all", []])
def test_a_tolerance_is_met_beyond_the_space(sides):
    space = MultiscaleSpace(Box(3, fine=24), "A2", None, 1, 1, "splod", dirichlet_sides=sides)
    pairs = eigenpairs(space, 3, tolerance=1e-7)
    assert pairs.sweeps and pairs.errors(pairs.reference()).max() < 1e-7
    assert pairs.modes[2].norms() == pytest.approx((pairs.values[2] ** 0.5, 1))


def exact_values(a, count):
    judge = Judge(a[..., None, None] * np.eye(2), (1, 1))
    inner = judge.numbers[1:-1, 1:-1].ravel()
    matrices = (m[np.ix_(inner, inner)].astype(float) for m in (judge.stiffness(), judge.mass()))
    return eigh(*matrices, eigvals_only=True)[:count]


@pytest.mark.parametrize("count", [13, 16])
def test_every_copy_of_a_multiple_eigenvalue_is_found(count):
    """The cube has them sixfold, and Lanczos' method alone loses some."""
    cosines = np.cos(np.pi * np.arange(1, 13) / 13)
    line = 6 * 13**2 * (1 - cosines) / (2 + cosines)
    exact = np.sort(line[:, None, None] + line[:, None] + line, axis=None)
    pairs = eigenpairs(MultiscaleSpace(Box(fine=[13] * 3), 1, method="fine"), count)
    assert pairs.values == pytest.approx(exact[:count], rel=1e-9)
    gram = pairs.space.operators.mass().gram(pairs.modes)
    assert gram == pytest.approx(np.eye(count), abs=1e-8)


def test_a_mode_that_the_space_overlooks_is_found_on_the_fine_mesh(monkeypatch):
    """Here the second is withheld, as localisation might spoil it. The others look right."""

    def all_but_one(pencil, count, shift):
        values, vectors = lowest(pencil, count + 1, shift)
        return np.delete(values, 1), np.delete(vectors, 1, axis=1)

    monkeypatch.setattr("lod_hpc.applications.eigen.pairs.lowest", all_but_one)
    a = np.exp(noise(2, 24))
    pairs = eigenpairs(MultiscaleSpace(Box(4), a, None, 2, 2, "adapted"), 3)
    assert pairs.values == pytest.approx(exact_values(a, 3), rel=2e-3)


def test_a_tolerance_is_met_when_the_error_lies_in_the_next_modes():
    """There r·A⁻¹r / λ is a third of the error, or less."""
    a = np.where(noise(14, 24) > 0.3, 1e3, 1)
    space = MultiscaleSpace(Box(4), a, degree=1, oversampling=1, method="splod", build=False)
    assert eigenpairs(space, 6, tolerance=0.03).values == pytest.approx(
        exact_values(a, 6), rel=0.03
    )


def test_a_tolerance_below_round_off_fails():
    with pytest.raises(SolverError, match="not met"):
        eigenpairs(MultiscaleSpace(Box(2, fine=8), "A1", degree=0), 1, tolerance=1e-40)


def test_a_given_space_that_is_too_small_earns_a_warning(tmp_path):
    MultiscaleSpace(Box(), FIELDS["pockets"], oversampling=1).save(tmp_path / "plain.h5")
    with pytest.warns(LodWarning, match="some may be missing"):
        eigenpairs(MultiscaleSpace.load(tmp_path / "plain.h5"), 10)
    sized = eigenpairs(MultiscaleSpace.load(tmp_path / "plain.h5"), 10, tolerance=1e-2)
    sized.space.save(tmp_path / "sized.h5")
    again = eigenpairs(MultiscaleSpace.load(tmp_path / "sized.h5"), 10)
    assert again.errors(again.reference()).max() < 1e-2


def test_more_eigenvalues_than_basis_functions_are_refused():
    with pytest.raises(InputError, match="16 basis functions"):
        eigenpairs(MultiscaleSpace(Box(2), 1, 4, 1, build=False), 17)


def test_the_memory_is_checked_for_a_built_space(monkeypatch):
    space = MultiscaleSpace(Box(2), 1, 4)
    monkeypatch.setattr("lod_hpc.applications.eigen.pairs.function_bytes", lambda *_: 1e15)
    with pytest.raises(InputError, match="memory"):
        eigenpairs(space, 2)


def test_matrices_beyond_petscs_integers_are_refused():
    space = MultiscaleSpace(Box(64, fine=512), 1, None, 3, "ideal", "splod", build=False)
    with pytest.raises(InputError, match="32-bit"):
        lod_hpc.eigenpairs(space, 2)


def test_vectors_beyond_arpacks_integers_are_refused():
    with pytest.raises(InputError, match="ARPACK"):
        solver_footprint(3200**2, 110, MultiscaleSpace(Box(1, fine=4), 1, build=False).ranks)


def test_the_memory_of_the_fine_method_counts_its_factors(command):
    """This run was measured at 0.87 GB."""
    report = command.json(
        "eigen", "--fine", "44x44x44", "--coefficient", 1, "--method", "fine", "--dry-run"
    )
    assert report["estimated_memory_bytes"] > 0.8e9


def test_a_dry_run_counts_the_eigenvalues(command):
    few, many = (
        command.json("eigen", "--fine", 256, "--count", count, "--dry-run") for count in (1, 400)
    )
    modes = 400 * 257**2 * 8
    assert many["estimated_memory_bytes"] > few["estimated_memory_bytes"] + modes


def test_a_large_reaction_goes_to_the_fine_mesh_at_once():
    space = MultiscaleSpace(Box(fine=32), 1, reaction=1e6, build=False)
    with pytest.warns(LodWarning, match="fine problem is solved instead"):
        values = eigenpairs(space, 3).values
    assert values - 1e6 == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=5e-3)

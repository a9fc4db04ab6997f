"""Effective tensors under periodic and linear conditions, against known values."""

import re

import firedrake as fd
import numpy as np
import pytest
from problems import rough

from lod_hpc import Box, InputError, MultiscaleSpace, read_field, upscale
from lod_hpc.fine import solver

ROWS, COLUMNS = np.indices((32, 32))
STRIPES = np.where((ROWS + COLUMNS) % 16 < 8, 10.0, 1.0)
BOARD = np.where((ROWS < 16) == (COLUMNS < 16), 10.0, 1.0)


def effective(coefficient, conditions="periodic", box=None, **arguments):
    space = MultiscaleSpace(box or Box(size=1), coefficient, build=False, **arguments)
    return upscale(space, conditions=conditions)


def entries(tensor):
    assert tensor[0][1] == tensor[1][0]
    return tensor[0][0], tensor[1][1], tensor[0][1]


@pytest.mark.parametrize("largest", [0, np.inf])
@pytest.mark.parametrize(
    ("sample", "conditions", "lower", "upper"),
    [
        (STRIPES, "periodic", (3.4290, 3.4290, -1.6108), (3.7052, 3.7052, -1.7948)),
        (STRIPES, "linear", (3.6292, 3.6292, -1.4186), (3.9257, 3.9257, -1.5743)),
        (BOARD, "periodic", (2.9305, 2.9305, 0), (3.3232, 3.3232, 0)),
    ],
)
def test_both_tensors_match_an_independent_code(
    monkeypatch, largest, sample, conditions, lower, upper
):
    monkeypatch.setattr(solver, "_LARGEST_FACTORISED", (largest,) * 3)
    found = effective(sample, conditions)
    assert entries(found.lower_tensor) == pytest.approx(lower, abs=5e-5)
    assert entries(found.tensor) == pytest.approx(upper, abs=5e-5)
    assert (found.values, found.lower_bound) == tuple(
        entries(tensor)[:2] for tensor in (found.tensor, found.lower_tensor)
    )


@pytest.mark.parametrize(
    ("conditions", "lower", "upper"),
    [
        ("periodic", (46.134, 86.934, -0.4224), (66.030, 109.56, -5.5155)),
        ("linear", (91.635, 105.97, -8.9692), (113.64, 129.97, -12.652)),
    ],
)
def test_the_tensors_of_spe10(real_data, conditions, lower, upper):
    found = effective(real_data / "spe10/layer85.npy", conditions, Box(size=(1200, 2200)))
    assert entries(found.lower_tensor) == pytest.approx(lower, rel=1e-4)
    assert entries(found.tensor) == pytest.approx(upper, rel=1e-4)


def test_the_fibres_of_chfem(real_data):
    path = real_data / "images/fibres_100x100.raw"
    fibres = read_field(path, shape="100x100", dtype="uint8", phases="0=1,255=10")
    assert effective(fibres).values == pytest.approx([1.17548] * 2, abs=5e-6)


@pytest.mark.parametrize("normal", [(1, 2), (3, -1)])
def test_the_bounds_close_in_on_an_oblique_laminate(normal):
    across = np.outer(normal, normal) / np.dot(normal, normal)
    exact, gaps = across / 0.55 + (np.eye(2) - across) * 5.5, []
    for cells in (24, 48, 96):
        phase = np.tensordot(normal[::-1], np.indices((cells, cells)), 1) % cells
        found = effective(np.where(phase < cells // 2, 10.0, 1.0))
        gaps.append(max(abs(np.array(t) - exact).max() for t in (found.tensor, found.lower_tensor)))
    assert gaps[2] < 0.6 * gaps[1] < 0.36 * gaps[0] and gaps[2] < 0.2
    assert abs(np.dot(found.principal.directions[1], normal)) == pytest.approx(
        np.linalg.norm(normal), rel=1e-3
    )


@pytest.mark.parametrize("seal", [1e-8, 1e-20])
def test_a_periodic_laminate_is_exact_at_any_contrast(seal):
    layers = np.where((COLUMNS > 10) & (COLUMNS < 21), seal, 1.0)
    found = effective(layers)
    means = [1 / np.mean(1 / layers), layers.mean()]
    assert [*found.values, *found.lower_bound] == pytest.approx(2 * means, rel=1e-6, abs=0)


@pytest.mark.parametrize("method", ["fine", "adapted"])
def test_all_parts_that_wind_around_the_cell_conduct_and_no_others(method):
    pores = np.zeros((16, 16))
    pores[1:3], pores[5:9] = 2, 2  # two channels along x
    pores[11, :9], pores[11:14, 8], pores[13, 8:] = 2, 2, 2  # one that misses itself at the sides
    found = effective(pores, method=method)
    assert found.percolates == (True, False)
    for tensor in (found.tensor, found.lower_tensor):
        assert tensor == ((pytest.approx(0.75, rel=1e-4), 0), (0, 0))
    assert found.tortuosity == (pytest.approx(pores.mean() / 0.75), np.inf)
    assert effective(pores[10:]).tensor == ((0, 0), (0, 0))
    assert effective(pores[10:], "sealed").percolates == (True, False)


def test_diagonal_channels_conduct_in_one_direction(command):
    np.save("pores.npy", 1.0 * ((ROWS + COLUMNS) % 16 < 4))
    line = ["upscale", "--coefficient", "pores.npy", "--conditions"]
    report = command.json(*line, "periodic")
    assert report["principal_values"] == [pytest.approx(0.25), 0]
    assert report["lower_principal_values"] == [pytest.approx(0.1875), 0]  # a staircase of 3 links
    assert report["principal_directions"][0] == pytest.approx([0.5**0.5, -(0.5**0.5)])
    summary = command(*line, "periodic", "--output", "u.npy")[1]
    assert re.search(r"principal 1 +between 0.1875 and 0.25, .* at 135.0 degrees", summary)
    linear = command.json(*line, "linear")
    assert (linear["percolates"], linear["tortuosity"]) == ([False] * 2, [None] * 2)
    # Along the channels the potential is linear anyway. Across them, only the sides drive a flow.
    along, across = np.linalg.eigvalsh(np.subtract(linear["tensor"], report["tensor"]))
    assert abs(along) < 1e-12 and across > 0.01

    alone = command.json(*line, "periodic", "--lower-only")
    assert (alone["effective"], alone["tensor"]) == (None, None)
    assert np.allclose(alone["lower_tensor"], report["lower_tensor"], 1e-9)
    assert alone["tortuosity"] == pytest.approx([8 / 3] * 2)
    assert re.search(
        r"effective x +at least 0.09375", command(*line, "periodic", "--lower-only")[1]
    )
    assert "--lower-only" in command.refusal(*line, "linear", "--lower-only", "--output", "u.npy")
    assert "sealed, periodic, linear" in command.refusal(*line, "mirror")
    assert "periodic ones" in command.refusal(*line, "linear", "--periodic", "x")


@pytest.mark.parametrize("method", ["splod", "lod"])
def test_a_multiscale_space_estimates_its_excess(method):
    found = effective(rough((24, 24), 10), box=Box(6), method=method, oversampling=2)
    excess = np.divide(found.values, effective(rough((24, 24), 10)).values) - 1
    assert found.estimate() == pytest.approx(excess, rel=0.3) and max(excess) < 0.05


def test_periodic_sides_of_a_box_stay_periodic():
    """A sealed side is a mirror, so a sample beside its mirror image is a periodic cell."""
    values = rough((12, 10))
    mirrored, periodic = np.vstack([values, values[::-1]]), Box(size=(1, 2), periodic=True)
    cell = effective(mirrored, "sealed", periodic)
    strip = effective(values, "sealed", Box(size=1, periodic="x"))
    assert (cell.conditions, strip.conditions, strip.tensor) == ("periodic", "sealed", None)
    assert strip.values == pytest.approx(cell.values, rel=1e-9)
    assert strip.lower_bound == pytest.approx(cell.lower_bound, rel=1e-9)


def test_a_uniform_tensor_is_its_own_effective_one():
    tensor, mesh = np.array([[2.0, 1.0], [1.0, 3.0]]), fd.RectangleMesh(2, 2, 1, 3)
    on_box = effective(np.tile(tensor, (4, 6, 1, 1)))
    on_mesh = effective(fd.as_matrix(tensor), "linear", mesh, method="fine")
    assert np.allclose([on_box.tensor, on_mesh.tensor], tensor) and on_box.lower_tensor is None
    with pytest.raises(InputError, match="need a box"):
        effective(1, "periodic", mesh)
    with pytest.raises(InputError, match="diagonal A"):
        upscale(on_box.solutions[0].space, lower_only=True)

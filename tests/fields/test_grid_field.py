import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fields import statistics
from lod_hpc.fields.grid import GridField
from lod_hpc.geometry.box import Box, fine_edges


def numbered(*shape):
    return np.arange(1.0, 1 + np.prod(shape)).reshape(shape)


def test_a_window_is_x_first_and_the_result_is_z_first():
    values = numbered(3, 4, 5)
    field = GridField.from_array(values, "A")
    assert (field.shape, field.axes, field.value_shape, field.size) == (
        (5, 4, 3),
        (0, 1, 2),
        (),
        None,
    )
    assert_array_equal(field.read((slice(1, 4), slice(0, 2), slice(2, 3))), values[2:3, :2, 1:4])


def test_the_repr_says_what_the_field_is():
    field = GridField([numbered(2, 1, 4)], "scan.tif", is_image=True)
    assert repr(field) == "<GridField 'scan.tif': 4x2 cells along x, z, size 2x1, scalar>"
    assert "no lengths, matrix" in repr(GridField.from_array(numbered(3, 3, 2, 2), "A"))


def test_pixels_are_squares_and_the_shortest_side_of_a_window_is_1():
    field = GridField([numbered(2, 6, 9)], "scan", is_image=True, block={2: slice(0, 1)})
    assert field.size == (1.5, 1)
    assert [edges[-1] for edges in fine_edges(Box(), None, field)[0]] == [1.5, 1]
    assert [edges[-1] for edges in fine_edges(Box(size=(2, 5)), None, field)[0]] == [2, 5]


@pytest.mark.filterwarnings("error")
def test_stretching_a_bare_array_earns_a_warning():
    wide = GridField.from_array(numbered(2, 6), "A")
    with pytest.warns(LodWarning, match="--size.* 3x1"):
        assert [edges[-1] for edges in fine_edges(Box(), None, wide)[0]] == [1, 1]
    fine_edges(Box(size=1), None, wide)
    fine_edges(Box(), None, GridField.from_array(numbered(2, 1, 2), "A", 3))


def test_a_window_is_a_copy():
    values = numbered(2, 2)
    GridField.from_array(values, "A").read()[:] = 0
    assert values.all()


def test_an_axis_of_one_cell_goes_with_its_components():
    values = numbered(4, 1, 5, 3, 3)
    with pytest.warns(LodWarning, match="off-diagonal coupling"):
        field = GridField.from_array(values, "A")
    assert (field.shape, field.axes, field.value_shape) == ((5, 4), (0, 2), (2, 2))
    assert_array_equal(field.read(), values[:, 0, :, ::2, ::2])


def test_one_axis_stays():
    field = GridField.from_array([[7]], "A")
    assert (field.shape, field.axes, field.read().tolist()) == ((1,), (0,), [7.0])


def test_a_missing_component_equals_kx():
    kx = numbered(2, 3, 4)
    field = GridField.from_array({"kx": kx, "kz": 2 * kx}, "A")
    assert_array_equal(field.read(), np.stack([kx, kx, 2 * kx], axis=-1))
    assert GridField.from_array({"kx": kx[:1], "kz": 2 * kx[:1]}, "A").value_shape == ()


@pytest.mark.parametrize(
    ("shape", "dimension", "cells", "value_shape"),
    [
        ((5, 2, 2), None, (2, 2, 5), ()),
        ((5, 2, 2), 2, (2, 5), (2,)),
        ((5, 4, 2, 2), None, (4, 5), (2, 2)),
        ((5, 4, 6, 3), None, (6, 4, 5), (3,)),
        ((5, 4, 3, 3), 3, (3, 4, 5), (3,)),
        ((5, 1, 1), 1, (5,), (1, 1)),
    ],
)
def test_the_dimension_settles_a_shape(shape, dimension, cells, value_shape):
    field = GridField.from_array(numbered(*shape), "A", dimension)
    assert (field.shape, field.value_shape) == (cells, value_shape)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.ones((2, 2), complex), "complex"),
        (np.ones((0, 3)), "no cells"),
        (np.ones((5, 4, 3, 3)), "--dimension 3"),
        (np.ones((2, 3, 4, 5)), "shape"),
        ([[1, 2], [3]], "rectangular"),
        (np.ma.masked_equal([1, 2], 2), "masked"),
        ({"ky": [1]}, "Give kx"),
        ({"kx": [1, 2], "ky": [1]}, "equal"),
    ],
)
def test_bad_arrays_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        GridField.from_array(values, "A")


@pytest.mark.parametrize("block_cells", [3, 7, 25, 1000])
def test_statistics_do_not_depend_on_the_blocks(monkeypatch, block_cells):
    monkeypatch.setattr(statistics, "_BLOCK_CELLS", block_cells)
    values = numbered(3, 4, 5) % 4
    values[0, 0, 0] = np.nan
    field = GridField.from_array(values, "A")
    (found,) = statistics.statistics_of(field)
    assert (found.minimum, found.maximum, found.zeros, found.finite) == (0, 3, 15, 59)
    assert found.mean == pytest.approx(np.nanmean(values), rel=1e-14)
    assert found.labels == {0: 15, 1: 14, 2: 15, 3: 15}
    blocks = [field.read(window).ravel() for window in statistics.windows_of(field)]
    assert_array_equal(np.concatenate(blocks), values.ravel())

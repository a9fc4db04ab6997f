"""The matrix of dense pieces against a dense one."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from lod_hpc.algebra.scatter import Pieces, Rows


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 30), st.integers(1, 3))
def test_pieces_hold_what_all_their_sets_have(seed, count, size, width):
    random = np.random.default_rng(seed)
    heights, members = random.integers(0, 5, count), random.random((4, size)) < 0.8
    sources = (random.random((count, 4)) < 0.4) | (np.arange(4) == seed % 4)
    pieces = Pieces(heights, csr_array(sources), [np.flatnonzero(row) for row in members], {})
    pattern = np.array([members[row].all(axis=0) for row in sources]).repeat(heights, axis=0)

    order, added = random.permutation(heights.sum()), random.random(size) < 0.7
    at, matrix = Rows(np.arange(count), pieces.row_starts, order), random.random(pattern.shape)
    pieces.add(at, np.flatnonzero(added), matrix[:, added], -2.0)
    dense = -2 * matrix[order] * pattern * added
    assert np.array_equal(pieces.copy(at, np.arange(size), len(order))[order], dense)

    x, y = random.random((size, width)), random.random((len(order), width))
    assert np.allclose(pieces.multiply(pieces.columns, x), dense @ x)
    expected = x + dense.T @ y
    pieces.add_transposed(pieces.columns, x, y)
    assert np.allclose(x, expected)

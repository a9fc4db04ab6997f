"""The nested dissection against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from lod_hpc import SolverError
from lod_hpc.algebra.dissection import Dissection
from lod_hpc.support.arrays import offsets_of


def random_cliques(seed, size, count):
    random = np.random.default_rng(seed)
    cliques = [random.permutation(size)[: random.integers(1, size + 1)] for _ in range(count)]
    cliques.append(np.append(-1, np.arange(size)))
    blocks = [(root := random.random((len(c), len(c)))) @ root.T + np.eye(len(c)) for c in cliques]
    matrix = np.zeros((size + 1, size + 1))
    for clique, block in zip(cliques, blocks, strict=True):
        matrix[np.ix_(clique, clique)] += block
    pattern = (size, offsets_of(list(map(len, cliques))), np.concatenate(cliques))
    return (*pattern, random.random((count + 1, 2))), blocks, matrix[:size, :size]


@settings(max_examples=60)
@given(st.integers(0, 999), st.integers(1, 40), st.integers(0, 12), st.integers(1, 4))
def test_sums_of_blocks_are_solved(seed, size, count, leaf_size):
    pattern, blocks, matrix = random_cliques(seed, size, count)
    loads = np.random.default_rng(seed).random((size, 3))
    solved = Dissection(*pattern, leaf_size=leaf_size).factorise_blocks(blocks).solve(loads)
    assert np.allclose(matrix @ solved, loads, atol=1e-10)


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(1, 40), st.integers(0, 12))
def test_the_variables_of_any_clique_can_come_last(seed, size, count):
    pattern, blocks, matrix = random_cliques(seed, size, count)
    last, loads = seed % (count + 1), np.random.default_rng(seed).random((size, 3))
    dissection, (_, starts, variables, _) = Dissection(*pattern, last=last), pattern
    assert np.allclose(matrix @ dissection.factorise_blocks(blocks).solve(loads), loads, atol=1e-10)
    own = np.setdiff1d(variables[starts[last] : starts[last + 1]], -1)
    assert dissection.position[own].min() == size - len(own)


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(2, 30), st.integers(0, 8))
def test_the_schur_complement_is_that_of_the_kept_variables(seed, size, count):
    pattern, _, matrix = random_cliques(seed, size, count)
    kept = 1 + seed % (size - 1)
    dissection, (rows, columns) = Dissection(*pattern, kept), np.nonzero(matrix)
    triangle = dissection.lower_triangle(rows, columns)
    _, schur = dissection.factorise_sparse(triangle, matrix[rows, columns])
    assert np.allclose(schur @ np.linalg.inv(matrix)[:kept, :kept], np.eye(kept), atol=1e-9)


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(3, 90), st.integers(1, 9), st.integers(1, 6))
def test_a_band_matrix_is_factorised_from_its_upper_triangle(seed, size, band, leaf_size):
    random = np.random.default_rng(seed)
    names, matrix = random.permutation(size), np.eye(size)
    cliques = [names[first : first + band] for first in range(size)]
    for clique in cliques:
        matrix[np.ix_(clique, clique)] += np.outer(root := random.random(len(clique)), root)
    pattern = (size, offsets_of(list(map(len, cliques))), np.concatenate(cliques))
    dissection = Dissection(*pattern, np.arange(size)[:, None], leaf_size=leaf_size)
    solved = dissection.condense_upper(csr_array(np.triu(matrix)))[0].solve(matrix)
    assert np.allclose(solved, np.eye(size), atol=1e-10)
    if size > 8 * (band + leaf_size):
        with pytest.raises(SolverError, match="does not fit"):
            dissection.condense_upper(csr_array(np.triu(matrix + 1)))


def test_an_indefinite_matrix_is_an_error():
    pattern, blocks, _ = random_cliques(0, 5, 2)
    with pytest.raises(SolverError, match="not positive definite"):
        Dissection(*pattern).factorise_blocks([-block for block in blocks])


@pytest.mark.parametrize("size", [11, 49, 130, 700])
@pytest.mark.parametrize("width", [1, 4, 7, 12, 16, 29, 41])
def test_fronts_of_every_size_agree_with_dense_algebra(size, width):
    """The sizes end inside tiles and strips, and the last is left to BLAS."""
    random, kept = np.random.default_rng(size), 17
    root = random.standard_normal((size + kept, 9))
    block, loads = root @ root.T + np.eye(len(root)), random.random((len(root), width))
    loads[:, : width // 2] = 0
    pattern = (len(root), np.array([0, len(root)]), np.arange(len(root)), np.zeros((1, 1)))
    factors, schur = Dissection(*pattern, kept).condense_blocks([block])
    swept, condensed = factors.forward(loads)
    solved = factors.backward(swept, np.linalg.solve(schur, condensed))
    assert np.allclose(block @ solved, loads, rtol=0, atol=1e-10)

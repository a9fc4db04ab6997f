"""On seeded random samples, each block has the values that it has as a sample of its own."""

import numpy as np
import pytest
from seeded import coefficient, lengths, pattern, seeds, views

from lod_hpc import Box, MultiscaleSpace, upscale

GRIDS = [((17, 11), (4, 3)), ((7, 6, 9), (2, 3, 2)), ((9, 14), (2, 2)), ((23,), (5,))]
METHODS = ("auto", "splod", "adapted", "plod", "fine")  # which must not matter
CONDITIONS = ("sealed", "periodic", "linear")


def sample(seed):
    """Uneven cells, blocks that do not divide them, and A. Some have pores, or seal one axis."""
    random, (cells, blocks) = np.random.default_rng(seed), GRIDS[seed % 4]
    size, (given, _) = lengths(random, cells), coefficient(random, cells[::-1], 8)
    if seed % 5 in (1, 3):
        given = (given.T * (random.random(cells) < 0.7)).T
    if seed % 5 == 2 and given.ndim <= len(cells) > 1:
        sealing = given * (pattern(random, cells[::-1]) < 0.5)
        given = np.stack([given] * (len(cells) - 1) + [sealing], axis=-1)
    steps = [np.append(0, np.cumsum(random.uniform(1, 3, count))) for count in cells]
    edges = [along * length / along[-1] for along, length in zip(steps, size, strict=True)]
    return edges, given, blocks, views(random, size)


def upscaled(seed, view, **options):
    edges, given, blocks, _ = sample(seed)
    box = Box(edges=[view.length * (view.origin + edges[axis]) for axis in view.order])
    method = METHODS[seed % 5] if seed % 4 != 1 else "fine"
    space = MultiscaleSpace(box, view.coefficient(given), method=method, build=False)
    counts = [blocks[axis] for axis in view.order]
    return upscale(space, blocks=counts, conditions=CONDITIONS[seed % 3], **options)


def bounds(found):
    """The tensors, or the diagonals under sealed conditions, that a result has."""
    names = ("values", "lower_bound") if found.tensor is None else ("tensor", "lower_tensor")
    return {name: np.array(a) for name in names if (a := getattr(found, name)) is not None}


@pytest.mark.parametrize("seed", seeds(12))
def test_a_block_is_a_sample_of_its_own_in_all_coordinates(seed):
    edges, given, blocks, all_views = sample(seed)
    found = upscaled(seed, all_views.pop("as given"))
    for block in {(0,) * len(blocks), tuple(count - 1 for count in blocks)}:
        ends = [
            np.searchsorted(fine, coarse[i : i + 2])
            for fine, coarse, i in zip(edges, found.edges, block, strict=True)
        ]
        window = given[tuple(slice(*pair) for pair in ends[::-1])]
        if not window.any():
            assert not found.values[block[::-1]].any()
            continue
        box = Box(edges=[fine[a : b + 1] for fine, (a, b) in zip(edges, ends, strict=True)])
        space = MultiscaleSpace(box, window, method="fine", build=False)
        alone = bounds(upscale(space, conditions=found.conditions))
        assert alone.keys() == bounds(found).keys()
        for name, expected in alone.items():
            slack = 1e-7 * expected.max() * (expected.ndim - 1)
            assert bounds(found)[name][block[::-1]] == pytest.approx(expected, 1e-7, slack), name
    if found.lower_bound is not None:
        assert (found.lower_bound <= found.values * (1 + 1e-8)).all()
    assert (found.values <= found.arithmetic * (1 + 1e-8)).all()

    for name, view in all_views.items():
        other = upscaled(seed, view)
        for key in {"values", "lower_bound"} - {"lower_bound" * (found.lower_bound is None)}:
            expected = view.coefficient(getattr(found, key))
            assert getattr(other, key) == pytest.approx(expected, 1e-6, 0), (name, key)


def on_any_ranks():
    results = {}
    for seed in (1, 2, 3, 6):
        found = upscaled(seed, sample(seed)[-1]["as given"], porosity="0.2 + 0.1 * sin(x)")
        results |= {f"{name} {seed}": values for name, values in bounds(found).items()}
        results[f"porosity {seed}"] = found.porosity
        results[f"coarse model {seed}"] = found.coarse_model("upper")
    # One block leaves a rank without any. Its island is beyond a factorisation.
    island = np.pad(np.full((2, 2), 1e15), 2, constant_values=1)
    results["one block"] = upscale(MultiscaleSpace(Box(), island, build=False), blocks=1).values
    return results

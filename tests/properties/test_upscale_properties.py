"""On seeded random samples, effective values are right, in any coordinates and on any ranks."""

import firedrake as fd
import numpy as np
import pytest
from judge import Judge
from seeded import coefficient, lengths, noise, pattern, seeds, views

from lod_hpc import Box, MultiscaleSpace, upscale
from lod_hpc.fine import solver


def sample(seed):
    """The cells, the size, A as it is given and as matrices, and the views. A third has pores."""
    random, cells = np.random.default_rng(seed), [(16, 24), (24, 16), (24,), (6, 5, 7)][seed % 4]
    size, (given, matrices) = lengths(random, cells), coefficient(random, cells[::-1], 5)
    if seed % 3 == 1:
        given, matrices = given.max() * (pattern(random, cells[::-1]) < 0.7), None
    return cells, size, given, matrices, views(random, size)


def upscaled(seed, view, conditions="sealed"):
    cells, size, given, *_ = sample(seed)
    method = "adapted" if seed % 5 == 0 else "auto"
    box, values = view.box(cells, size), view.coefficient(given)
    return upscale(MultiscaleSpace(box, values, method=method, build=False), conditions=conditions)


@pytest.mark.parametrize("seed", seeds(8))
def test_effective_values_are_right_in_all_coordinates(seed):
    _, size, _, matrices, all_views = sample(seed)
    expected = upscaled(seed, all_views.pop("as given"))
    for axis, name in enumerate(expected.axes if matrices is not None else ()):
        judge = Judge(matrices, size)
        given = np.full(len(judge.nodes), np.nan)
        given[judge.side(name + "min")], given[judge.side(name + "max")] = 1, 0
        exact = judge.energy(judge.solve(0.0, given)) * size[axis] ** 2 / size.prod()
        assert -1e-9 < expected.values[axis] / exact - 1 < 2 * expected.estimate()[axis] + 1e-9
        assert (expected.lower_bound or expected.harmonic)[axis] < exact * (1 + 1e-9)

    for name, view in all_views.items():
        found, back = upscaled(seed, view), np.argsort(view.order)
        for key in ("values", "lower_bound", "harmonic", "arithmetic", "tortuosity"):
            ours, theirs = getattr(found, key), getattr(expected, key)
            unit = 1 if key == "tortuosity" else view.conductivity
            converted = ours and tuple(np.take(ours, back) / unit)
            assert converted == (theirs and pytest.approx(theirs, rel=1e-6, abs=0)), (name, key)
        assert tuple(np.take(found.gap_causes, back)) == expected.gap_causes, name


def judged_tensor(matrices, size, conditions):
    """The Q1 tensor, from dense matrices in which periodic nodes are merged."""
    judge = Judge(matrices, size)
    stiffness, potentials = judge.stiffness(), judge.nodes.copy()
    index = np.rint(judge.nodes / judge.widths).astype(int)
    merged = np.ravel_multi_index(tuple((index % judge.cells).T), judge.cells)
    is_free = (index % judge.cells).all(axis=1) if conditions == "linear" else merged > 0
    basis = 1.0 * (merged[:, None] == np.unique(merged[is_free]))
    inverse = np.linalg.inv(basis.T @ stiffness.astype(float) @ basis)
    for _ in range(3):
        potentials -= basis @ (inverse @ (basis.T @ (stiffness @ potentials)).astype(float))
    return (potentials.T @ stiffness @ potentials).astype(float) / size.prod()


@pytest.mark.parametrize("seed", seeds(8))
def test_effective_tensors_are_right_in_all_coordinates(monkeypatch, seed):
    if seed % 2:
        monkeypatch.setattr(solver, "_LARGEST_FACTORISED", (0, 0, 0))
    _, size, _, matrices, all_views = sample(seed)
    conditions = "linear" if seed % 8 in (1, 2, 6) else "periodic"
    expected = upscaled(seed, all_views.pop("as given"), conditions)
    upper, slack = np.array(expected.tensor), 1e-8 * max(expected.values)
    assert np.linalg.eigvalsh(upper - (expected.lower_tensor or 0)).min() >= -slack
    if matrices is not None:
        excess = np.linalg.eigvalsh(upper - judged_tensor(matrices, size, conditions))
        assert -slack < excess.min()
        assert excess.max() < slack + 2 * np.dot(expected.estimate(), expected.values)

    for name, view in all_views.items():
        found, back = upscaled(seed, view, conditions), np.argsort(view.order)
        for key in ("tensor", "lower_tensor") if expected.lower_tensor else ("tensor",):
            ours = np.array(getattr(found, key))[np.ix_(back, back)] / view.conductivity
            theirs = np.array(getattr(expected, key))
            sizes = np.sqrt(np.outer(theirs.diagonal(), theirs.diagonal()))
            assert (abs(ours - theirs) <= 1e-6 * sizes).all(), (name, key)
        assert tuple(np.take(found.percolates, back)) == expected.percolates, name


@pytest.mark.parametrize("origin", [(5e5, 6.2e6), (6.2e6, 6.2e6)])
def test_the_tortuosity_is_the_same_in_map_coordinates(origin):
    pores, planes = 1.0 * (noise(0) > -0.7), 0.02 * np.arange(33)
    here, there = (
        upscale(MultiscaleSpace(Box(edges=[planes + x, planes + y]), pores, build=False), axes="x")
        for x, y in ((0, 0), origin)
    )
    assert there.tortuosity == pytest.approx(here.tortuosity, rel=1e-7)


def test_a_mesh_in_map_coordinates_fills_its_box():
    mesh = fd.RectangleMesh(3, 3, 0.07, 0.07)
    points = mesh.coordinates.dat.data
    points += 6.2e6 + np.random.default_rng(0).uniform(0, 2e-9, points.shape)
    found = upscale(MultiscaleSpace(mesh, 3, 4, method="fine"))
    assert [*found.values, *found.harmonic] == pytest.approx([3] * 4)


def on_any_ranks():
    results = {}
    for seed in (1, 3, 5):
        found = upscaled(seed, sample(seed)[-1]["origin"])
        results[f"bounds {seed}"] = [*found.values, *(found.lower_bound or found.harmonic)]
    for seed, conditions in ((0, "periodic"), (7, "periodic"), (1, "linear")):
        found = upscaled(seed, sample(seed)[-1]["as given"], conditions)
        results[f"{conditions} {seed}"] = [*found.values, *found.principal.values]
    return results

"""A space whose coefficient is changed, against one that is built from scratch."""

from pathlib import Path

import numpy as np
import pytest
from launching import launch
from problems import distorted_mesh, rough
from told import honest_estimate

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace

SIDES = {"dirichlet_sides": ["xmin", "ymax"]}


def build(values, method="splod", layers=1):
    return MultiscaleSpace(Box(9), values, None, 1, layers, method, **SIDES)


def solve(space):
    return space.solve("x", dirichlet={"xmin": 1}, wells={(0.3, 0.3): 1})


def assert_equal(ours, theirs):
    assert solve(ours).errors(solve(theirs).array()).energy < 1e-10
    expected = theirs.coarse_matrix()
    assert abs(ours.coarse_matrix() - expected).max() < 1e-10 * abs(expected).max()


@pytest.mark.parametrize("method", ["splod", "plod", "adapted"])
def test_a_change_in_one_element_computes_its_patches_and_leaves_the_old_space(method):
    values = rough((45, 45))
    old = build(values, method)
    energy = solve(old).energy
    values[21, 21] = values[23, 24] = 1e4
    new = old.vary(coefficient=values, method=method)
    assert new.statistics()["patches_computed"] == 9
    assert (new.coarse_dofs > old.coarse_dofs) == (method == "adapted")
    assert_equal(new, build(values, method))
    assert solve(old).energy == energy
    assert new.vary(coefficient=values).statistics()["patches_computed"] == 0


@pytest.mark.parametrize(
    ("method", "layers", "changes"), [("splod", 1, 30), ("adapted", 0, 12), ("adapted", 1, 12)]
)
def test_many_changes_in_a_row_leave_no_trace(method, layers, changes):
    random, background = np.random.default_rng(0), rough((36, 36))
    space = build(background, method, layers)
    for _ in range(changes):
        values = background.copy()
        values[tuple(random.integers(36, size=2))] *= 10 ** random.uniform(-3, 6)
        space = space.vary(coefficient=values, method=method)
    assert_equal(space.vary(coefficient=background), build(background, method, layers))


def test_a_tensor_changes_on_a_mesh():
    def tensor(bump):
        return lambda x, y: [[2 + bump * (x + y < 0.3), 0.5 + 0 * x], [0.5 + 0 * x, 1 + y]]

    def space(bump):
        return MultiscaleSpace(distorted_mesh("triangle"), tensor(bump), 8, 1, 1, "adapted")

    new = space(0).vary(coefficient=tensor(50))
    assert 0 < new.statistics()["patches_computed"] < 24
    assert np.allclose(new.solve(1).array(), space(50).solve(1).array(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", ["splod", "adapted"])
def test_reuse_keeps_patches_until_small_changes_add_up(method):
    values = rough((45, 45), 100)
    space, counts = build(values, method), []
    for _ in range(3):
        values[20:23, 20:23] *= 1.08
        space = space.vary(coefficient=(values := 3 * values), reuse=0.1, method=method)
        counts.append(space.statistics()["patches_computed"])
        solution = solve(space)
        assert honest_estimate(solution).error == pytest.approx(solution.errors().energy, rel=0.1)
    assert counts == [0, 0, 9]
    if method == "splod":  # which has no modes that were kept
        assert_equal(space, build(values))


def test_kept_patches_are_computed_when_reuse_ends_also_after_saving(tmp_path):
    values = rough((45, 45))
    space = build(values)
    values[21, 21] *= 1.1
    kept = space.vary(coefficient=values, reuse=0.1)
    assert kept.statistics()["patches_kept"] == 9
    kept.save(tmp_path / "kept.h5")
    values[2, 2] *= 5
    for start in (kept, MultiscaleSpace.load(tmp_path / "kept.h5")):
        assert_equal(start.vary(coefficient=values), build(values))


def test_a_change_that_the_method_cannot_bear_earns_a_warning():
    space = build(values := rough((45, 45)))
    values[21, 21] = 1e6
    with pytest.warns(LodWarning, match="adapted"):
        space.vary(coefficient=values)
    with pytest.raises(InputError, match="reuse"):
        space.vary(coefficient=values, reuse=-1)


def test_the_command_updates_a_stored_space_and_stores_it_again(command):
    np.save("old.npy", values := rough((45, 45)))
    values[21, 21] = 30
    np.save("new.npy", values)
    flags = ["--coarse", 9, "--oversampling", 1]
    command.json("solve", "--coefficient", "old.npy", *flags, "--save", "old.h5")
    new = ["solve", "--load", "old.h5", "--coefficient", "new.npy"]
    assert "--update" in command.refusal(*new)
    updated = command.json(*new, "--update", "--save", "new.h5")
    assert updated["patches_computed"] == 9
    fresh = command.json("solve", "--coefficient", "new.npy", *flags)["energy"]
    for energy in (updated["energy"], command.json("solve", "--load", "new.h5")["energy"]):
        assert energy == pytest.approx(fresh, rel=1e-10)
    assert "--load" in command.refusal("solve", "--update")


def test_updates_and_forms_on_three_ranks():
    done = launch(3, Path(__file__).with_name("updating_on_ranks.py"))
    assert done.stdout.count("ok") == 3, done.stderr

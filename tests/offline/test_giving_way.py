"""Defaults that follow the coefficient and the memory, and the limit of the coarse indices."""

import numpy as np
import pytest
from problems import rough

from lod_hpc import Box, InputError, LodWarning, MultiscaleSpace
from lod_hpc.offline import galerkin, memory, planning, stage
from lod_hpc.parallel.memory import TooLarge


def test_default_elements_are_short_along_a_poorly_conducting_axis():
    def coarse(*diagonal):
        values = np.ones((32, 32, 32, 1)) * diagonal
        return MultiscaleSpace(Box(), values, method="splod", build=False).parameters["coarse"]

    assert coarse(1, 2, 1) == [4, 4, 4]
    x, y, z = coarse(1, 1, 1e-2)
    assert x == y < 4 < z


def test_only_open_parameters_give_way_to_memory(monkeypatch):
    def planned(box, **given):
        return MultiscaleSpace(box, rough((128, 128)), build=False, **given)

    def check_fit(needed, ranks):
        if needed > limit:
            raise TooLarge("too large")

    default = planned(Box())
    limit = default.estimate_memory() - 1
    monkeypatch.setattr(planning, "check_fit", check_fit)
    with pytest.warns(LodWarning, match="degree 2 on 8x8 elements does not fit in memory"):
        lower = planned(Box(8))
    assert (lower.degree, lower.parameters["coarse"]) == (1, [8, 8])
    with pytest.warns(LodWarning, match="does not fit in memory"):
        other = planned(Box(), degree=2)
    assert other.degree == 2 and other.parameters["coarse"] != [8, 8]
    assert max(lower.estimate_memory(), other.estimate_memory()) <= limit
    assert planned(Box(8), degree=2).estimate_memory() > limit


def test_the_estimate_counts_modes_on_a_sample(monkeypatch):
    monkeypatch.setattr(memory, "_SAMPLED_BYTES", 0)
    values = np.ones((16, 16))
    values[2::5, 2::5] = 1e6
    space = MultiscaleSpace(Box(3), np.tile(values, (3, 3)), None, 1, 1, build=False)
    expected = memory.matrix_entries(space.plan).sum()
    space.build()
    assert space.coarse_dofs > 2 * 36 and expected == pytest.approx(space.coarse_dofs**2 / 2)


@pytest.mark.parametrize("is_foreseen", [True, False])
def test_coarse_indices_are_refused_before_they_wrap(monkeypatch, is_foreseen):
    monkeypatch.setattr(galerkin, "_MOST_INDICES", 500)
    if not is_foreseen:
        monkeypatch.setattr(stage, "check_matrix", lambda plan: None)
    space = MultiscaleSpace(Box(4), rough((16, 16)), None, 1, 1, build=False)
    with pytest.raises(InputError, match="--coarse-solve distributed and more ranks"):
        space.build()
    assert ("patches" not in space.seconds) == is_foreseen

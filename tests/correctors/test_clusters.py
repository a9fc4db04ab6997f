"""Patches that share the eliminations of clusters, against patches that are factorised alone."""

import pytest
from problems import rough

from lod_hpc import Box, MultiscaleSpace
from lod_hpc.correctors import clusters


@pytest.mark.parametrize(("method", "sides"), [("splod", "all"), ("adapted", ["xmin"])])
def test_clusters_change_the_work_and_not_the_result(monkeypatch, method, sides):
    def build():
        space = MultiscaleSpace(
            Box((9, 8), size=1), rough((42, 47), 1e3), None, 1, 3, method, dirichlet_sides=sides
        )
        return space.solve("x", wells={(0.5, 0.5): 1}), space.statistics()["flops"]["patches"]

    alone, flops = build()
    monkeypatch.setattr(clusters, "_LEAST_RIM", 0)
    shared, other_flops = build()
    assert shared.errors(alone).energy < 1e-11
    assert other_flops != flops

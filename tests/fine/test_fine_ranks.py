"""The fine method, zeros and the two bounds under real mpiexec."""

import json
import runpy
from pathlib import Path

import pytest
from launching import launch

from lod_hpc.fine import multigrid, solver


def test_fine_results_do_not_depend_on_the_ranks(monkeypatch):
    script = Path(__file__).parents[1] / "helpers/fine_on_any_ranks.py"
    for module, name in ((solver, "_LARGEST_FACTORISED"), (multigrid, "_LARGEST_SHARED")):
        monkeypatch.setattr(module, name, getattr(module, name))  # the script changes them
    done = launch(2, script)
    assert (done.returncode, done.stderr) == (0, "")
    found = json.loads(done.stdout)
    for name, expected in runpy.run_path(str(script))["results"].items():
        if name.endswith("steps"):
            assert found[name] < 1.5 * expected
        else:
            assert found[name] == pytest.approx(expected, rel=1e-6, abs=1e-8, nan_ok=True), name

"""No result depends on the number of ranks.

A file of this folder joins with a function `on_any_ranks()`, which returns lists of numbers by
name. They must agree to 1e-6 of the list's largest. One mpiexec run serves all selected files.
"""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from launching import launch
from mpi4py import MPI

FOLDER = Path(__file__).parent
FILES = sorted(p.name for p in FOLDER.glob("test_*.py") if "\ndef on_any_ranks(" in p.read_text())


def results(name):
    found = runpy.run_path(str(FOLDER / name))["on_any_ranks"]()
    return {key: np.ravel(values).astype(float).tolist() for key, values in found.items()}


@pytest.fixture(scope="module")
def on_two_ranks(request):
    selected = [item for item in request.session.items if item.path == request.path]
    done = launch(2, "-m", "mpi4py", __file__, *(item.callspec.params["name"] for item in selected))
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize("name", FILES)
def test_two_ranks_agree_with_one(name, on_two_ranks):
    for key, expected in results(name).items():
        allowed = 1e-6 * np.abs(np.nan_to_num(expected)).max()
        assert on_two_ranks[name][key] == pytest.approx(expected, 0, allowed, nan_ok=True), key


if __name__ == "__main__":
    everything = {name: results(name) for name in sys.argv[1:]}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(everything))

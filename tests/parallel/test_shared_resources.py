"""Two ranks under one limit on memory, and with or without a folder in common."""

import json

import pytest
from launching import launch

SCRIPT = """
import json, os
from pathlib import Path
from cgroups import enter_job
from lod_hpc.errors import InputError
from lod_hpc.parallel import folders
from lod_hpc.parallel.memory import check_more
from lod_hpc.parallel.ranks import ranks_of

ranks, top, outcomes = ranks_of(), Path.cwd(), {}

def attempt(name, check, argument):
    try:
        outcomes[name] = check(argument, ranks)
    except InputError as error:
        outcomes[name] = str(error)

for version in (1, 2):
    for name, limits in {"job": (10**9, None), "tasks": (None, 10**9)}.items():
        for turn in range(ranks.size):
            if turn == ranks.rank:
                mock = top / f"{name}{version}"
                enter_job(setattr, mock, version, limits[0], 10**8, 0, turn, limits[1])
            ranks.comm.Barrier()
        for needed in (0.4, 0.6, 1.0):
            attempt(f"{name} {version} {needed}", check_more, needed * 1e9)

folders.SECONDS_TO_APPEAR = 0
(top / f"node{ranks.rank}").mkdir()
os.chdir(f"node{ranks.rank}")
ranks.comm.Barrier()
attempt("shared", folders.check_writable_by_all, top / "node0/space.h5")
attempt("local", folders.check_writable_by_all, Path("space.h5"))
attempt("missing", folders.check_writable_by_all, top / "none/space.h5")
(top / f"{ranks.rank}.json").write_text(json.dumps(outcomes))
"""


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """The message of each refusal, which both ranks must get."""
    folder = tmp_path_factory.mktemp("two_ranks")
    result = launch(2, "-c", SCRIPT, cwd=folder)
    assert result.returncode == 0, result.stderr
    first, second = (json.loads((folder / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second and list(folder.glob("node*/*")) == []
    return first


@pytest.mark.parametrize("version", [1, 2])
def test_the_ranks_share_the_limit_of_a_job_but_not_that_of_a_task(outcomes, version):
    assert outcomes[f"job {version} 0.4"] is outcomes[f"tasks {version} 0.6"] is None
    assert "for 2 of the ranks" in outcomes[f"job {version} 0.6"]
    assert "job_42 leaves" in outcomes[f"job {version} 0.6"]
    assert "task_0 leaves" in outcomes[f"tasks {version} 1.0"]


def test_a_folder_must_be_the_same_on_all_ranks(outcomes):
    assert outcomes["shared"] is None
    assert (
        "rank 1" in outcomes["local"] and "Name a folder that all nodes share" in outcomes["local"]
    )
    assert "No such file" in outcomes["missing"]

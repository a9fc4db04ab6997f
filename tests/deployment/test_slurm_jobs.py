"""The job scripts on a real SLURM. Run with `slurm/local-cluster.sh ./run pytest THIS_FILE`."""

import csv
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

CHECKOUT = Path(__file__).parents[2]
pytestmark = pytest.mark.skipif(
    "LOD_HPC_LOCAL_SLURM" not in os.environ, reason="run pytest under slurm/local-cluster.sh"
)
# Each local node has a /dev/shm of its own.
SMALL_CLUSTER = "nodes=2 ranks_per_node=1 scratch=/dev/shm"
PROBLEM = "--fine 256 --coarse 16 --degree 2 --oversampling 2"
# Stands in for `apptainer run --bind FOLDERS IMAGE ARGUMENTS...`, and has no compiler.
ENGINE = """#!/bin/sh
echo "$(hostname): $1 $2 $4" >&2
shift 4
CC=false exec lod-hpc "$@"
"""
# As left by a scaling study that ran out of time.
MEASURED_BEFORE = {
    "ranks": 1,
    "fine_dofs": 1,
    "peak_memory_bytes": 1,
    "seconds": {"offline": 1000, "online": 1},
}


def output_of(*command, **options):
    options.setdefault("env", dict(os.environ))
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


def wait_until(condition, pause=0.02):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline, output_of("squeue")
        time.sleep(pause)


class Job:
    """Submitted with the shipped settings and some lines added."""

    def __init__(self, name, folder, settings, kernels_of=None):
        if kernels_of:
            shutil.copy(*kernels_of.folder.glob("kernels-*.tar"), folder)
        shipped, edited = CHECKOUT / "slurm/settings.sh", folder / "edited.sh"
        edited.write_text("\n".join([shipped.read_text(), SMALL_CLUSTER, settings]))
        env = os.environ | {"LOD_HPC_SETTINGS": str(edited)}
        numbers = output_of(CHECKOUT / "slurm/submit", name, folder, cwd=folder, env=env)
        self.folder, self.numbers = folder, ",".join(numbers.split())

    def states(self, *options):
        return output_of("squeue", "-h", "--format=%T", "--jobs", self.numbers, *options).split()

    def finish(self):
        """Wait for success, and return the logs."""
        wait_until(lambda: not self.states(), pause=0.2)
        logs = "".join(path.read_text() for path in sorted(self.folder.glob("*.out")))
        assert set(self.states("--states=all")) == {"COMPLETED"}, logs
        return logs

    def read(self, name="result.json"):
        return json.loads((self.folder / name).read_text())


def warn_among_the_patches(job):
    """Send the warning of the time limit, and hold the ranks so that they cannot outrun it."""
    checkpoint = job.folder / "checkpoint"
    wait_until(lambda: any(checkpoint.glob("*.log")) or not job.states(), pause=0.05)
    ranks = [
        process
        for process in psutil.process_iter(["name", "cmdline"])
        if process.info["name"] == "lod-hpc" and str(checkpoint) in process.info["cmdline"]
    ]
    assert len(ranks) == 2, job.finish()
    for rank in ranks:
        rank.suspend()
    wait_until(lambda: all(rank.status() == psutil.STATUS_STOPPED for rank in ranks))
    output_of("scancel", "--batch", "--signal=USR1", job.numbers)
    statuses = [Path(f"/proc/{rank.pid}/status") for rank in ranks]
    wait_until(lambda: all(f"ShdPnd:\t{0:016}" not in path.read_text() for path in statuses))
    for rank in ranks:
        rank.resume()


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """All in the queue together, since much of a job's time is waiting."""
    solve = Job("solve", tmp_path_factory.mktemp("solve"), f"problem=({PROBLEM})")
    warn_among_the_patches(solve)

    folder = tmp_path_factory.mktemp("container")
    (folder / "lod-hpc.sif").touch()
    (folder / "engine").write_text(ENGINE)
    (folder / "engine").chmod(0o755)
    container = Job("container", folder, f"engine=./engine problem=({PROBLEM})", solve)

    folder = tmp_path_factory.mktemp("scaling")
    for study in ("strong", "weak"):
        (folder / f"{study}-1.json").write_text(json.dumps(MEASURED_BEFORE))
    scaling = Job("scaling", folder, "strong_coarse=4 weak_coarse=3 scaling_refinement=4", solve)

    settings = "sweep_driver=ideal_basis_functions.py sweep_tasks=2 sweep_ranks=1"
    folder = tmp_path_factory.mktemp("sweep")
    sweep = Job("sweep", folder, f"{settings} sweep_options=(--quick)", solve)
    return SimpleNamespace(solve=solve, container=container, scaling=scaling, sweep=sweep)


@pytest.fixture(scope="module")
def expected():
    command = [sys.executable, "-m", "lod_hpc", "solve", *PROBLEM.split(), "--json"]
    return pytest.approx(json.loads(output_of(*command))["energy"], rel=1e-10, abs=0)


def test_a_signalled_job_is_requeued_and_finishes_with_the_right_answer(jobs, expected):
    jobs.solve.finish()
    result = jobs.solve.read()
    assert (result["ranks"], result["energy"]) == (2, expected)
    assert 0 < result["patches_restored"] < 256
    assert result["patches_restored"] + result["patches_computed"] == 256


def test_kernels_are_compiled_once_and_no_cache_is_left_on_the_nodes(jobs):
    assert jobs.solve.finish().count("compiling the kernels") == 1
    assert f"lod-hpc-{jobs.solve.numbers}-" not in output_of("srun", "-N2", "ls", "/dev/shm")


def test_a_job_of_two_tasks_runs_through_the_engine_with_warm_caches(jobs, expected):
    logs = jobs.container.finish()
    assert all(f"node{number}: run --bind lod-hpc.sif" in logs for number in (1, 2))
    result = jobs.container.read()
    assert (result["ranks"], result["energy"], result["patches_restored"]) == (2, expected, 0)


def test_the_scaling_study_keeps_what_is_measured_and_tabulates_it(jobs):
    jobs.scaling.finish()
    table = csv.DictReader((jobs.scaling.folder / "scaling.csv").read_text().splitlines())
    rows = {(row["study"], int(row["ranks"])): row for row in table}
    assert list(rows) == [("strong", 1), ("strong", 2), ("weak", 1), ("weak", 2)]
    for study, dofs, ideal_seconds in [("strong", 17 * 17, 500), ("weak", 25 * 13, 1000)]:
        efficiency = ideal_seconds / jobs.scaling.read(f"{study}-2.json")["seconds"]["offline"]
        assert int(rows[study, 2]["fine_dofs"]) == dofs
        assert float(rows[study, 2]["efficiency"]) == pytest.approx(efficiency, abs=1e-3)


def test_the_tasks_of_an_array_share_the_runs_and_a_last_job_draws(jobs):
    jobs.sweep.finish()
    folder = jobs.sweep.folder
    logs = [path.read_text() for path in folder.glob("sweep-*_*.out")]
    runs = [path.stem for path in folder.glob("runs/*")]
    shares = [[run for run in runs if run in log] for log in logs]
    assert len(shares) == 2
    assert all(shares)
    assert sorted(shares[0] + shares[1]) == sorted(runs)
    assert (folder / "ideal_basis_functions.png").exists()

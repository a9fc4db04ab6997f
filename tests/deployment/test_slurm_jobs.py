"""The job scripts on a real SLURM. Run with `slurm/local-cluster.sh ./run pytest THIS_FILE`."""

import csv
import json
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
from slurm_jobs import CHECKOUT, Job, output_of, ranks_among_the_patches, warn_among_the_patches

pytestmark = pytest.mark.skipif(
    "LOD_HPC_LOCAL_SLURM" not in os.environ, reason="run pytest under slurm/local-cluster.sh"
)
PROBLEM = "--fine 256 --coarse 16 --degree 2 --oversampling 3"
# Stands in for `apptainer run --bind FOLDERS IMAGE ARGUMENTS...`, and lists the kernels it finds.
# test_container_image.py has the real engine, whose image takes too long to build for every change.
ENGINE = """#!/bin/sh
echo "$(hostname): $1 $2 $4 with $(cd "$LOD_HPC_CACHE" && ls kernels-*.so)" >&2
echo "$3" >bound
shift 4
exec lod-hpc "$@"
"""
# Its second rank leaves without a word, and the first waits.
DESERTING_ENGINE = '#!/bin/sh\n[ "$SLURM_PROCID" = 1 ] || exec sleep 300\n'
# What local-cluster.sh exports for Open MPI.
WITHOUT_EXPORTS = "export OMPI_MCA_{btl,oob}_tcp_if_include=lo"
# As left by a scaling study that ran out of time.
MEASURED_BEFORE = {
    "ranks": 1,
    "fine_dofs": 1,
    "peak_memory_bytes": 1,
    "seconds": {"offline": 1000, "online": 1},
}


def container_job(folder, engine, kernels_of, settings=""):
    (folder / "lod-hpc.sif").touch()
    (folder / "engine").write_text(engine)
    (folder / "engine").chmod(0o755)
    return Job("container", folder, f"engine=./engine problem=({PROBLEM}); {settings}", kernels_of)


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """All in the queue together, since much of a job's time is waiting."""
    solve = Job("solve", tmp_path_factory.mktemp("solve"), f"problem=({PROBLEM})")
    warn_among_the_patches(solve)

    killed = Job("solve", tmp_path_factory.mktemp("killed"), f"problem=({PROBLEM})", solve)
    ranks_among_the_patches(killed)[1].kill()

    deserted = container_job(tmp_path_factory.mktemp("deserted"), DESERTING_ENGINE, solve)
    outputs = tmp_path_factory.mktemp("outputs")
    settings = f"binds=(/srv) problem+=(--output={outputs}/u.npy)"
    container = container_job(tmp_path_factory.mktemp("container"), ENGINE, solve, settings)
    warn_among_the_patches(container)

    folder = tmp_path_factory.mktemp("scaling")
    for study in ("strong", "weak"):
        (folder / f"{study}-1.json").write_text(json.dumps(MEASURED_BEFORE))
    settings = f"strong_coarse=4 weak_coarse=3 scaling_refinement=4; {WITHOUT_EXPORTS}"
    scaling = Job("scaling", folder, settings, solve, ["--export=NONE"])

    settings = "sweep_driver=ideal_basis_functions.py sweep_tasks=2 sweep_ranks=1"
    folder = tmp_path_factory.mktemp("sweep")
    sweep = Job("sweep", folder, f"{settings} sweep_options=(--quick)", solve)
    return SimpleNamespace(
        solve=solve,
        killed=killed,
        deserted=deserted,
        container=container,
        outputs=outputs,
        scaling=scaling,
        sweep=sweep,
    )


@pytest.fixture(scope="module")
def expected():
    command = [sys.executable, "-m", "lod_hpc", "solve", *PROBLEM.split(), "--json"]
    return pytest.approx(json.loads(output_of(*command))["energy"], rel=1e-10, abs=0)


@pytest.mark.parametrize("name", ["solve", "container"])
def test_a_warned_job_is_requeued_and_finishes_with_the_right_answer(jobs, expected, name):
    job = getattr(jobs, name)
    assert "The finished patches are in" in job.finish()
    result = job.read()
    assert (result["ranks"], result["energy"]) == (2, expected)
    assert 0 < result["patches_restored"] < 256
    assert result["patches_restored"] + result["patches_computed"] == 256


def test_kernels_are_compiled_once_and_no_cache_is_left_on_the_nodes(jobs):
    assert jobs.solve.finish().count("compiling the kernels") == 1
    assert f"lod-hpc-{jobs.solve.numbers}-" not in output_of("srun", "-N2", "ls", "/dev/shm")


def test_the_engine_gets_warm_caches_and_the_folders_of_the_problem(jobs):
    logs = jobs.container.finish()
    assert all(f"node{number}: run --bind lod-hpc.sif with kernels-" in logs for number in (1, 2))
    cache, *bound = (jobs.container.folder / "bound").read_text().strip().split(",")
    assert cache.startswith("/dev/shm/lod-hpc-")
    assert sorted(bound) == sorted(["/srv", str(jobs.container.folder), str(jobs.outputs)])


def test_a_scaling_study_without_exports_keeps_what_is_measured_and_tabulates_it(jobs):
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


@pytest.mark.parametrize("name", ["killed", "deserted"])
def test_a_lost_rank_fails_the_job_within_a_minute_and_for_good(jobs, name):
    job = getattr(jobs, name)
    job.finish("FAILED")
    facts = job.facts()
    assert facts["RunTime"] < "00:01:00" and facts["Restarts"] == "0"
    assert facts["ExitCode"] != "0:0" and not (job.folder / "result.json").exists()


def test_a_job_that_slurm_keeps_requeueing_gives_up(tmp_path):
    shutil.copy(CHECKOUT / "slurm/settings.sh", tmp_path)
    variables = {"SLURM_JOB_NUM_NODES": "2", "SLURM_NTASKS": "2", "SLURM_RESTART_COUNT": "21"}
    script = ["bash", CHECKOUT / "slurm/solve.sbatch", CHECKOUT, tmp_path]
    result = subprocess.run(script, env=os.environ | variables, capture_output=True, text=True)
    assert result.returncode == 75 and "unfinished after 20 restarts" in result.stderr


def test_a_folder_that_a_node_does_not_share_is_named(tmp_path):
    output_of("srun", "--nodelist=node2", "mount", "-t", "tmpfs", "tmpfs", tmp_path)
    job = Job("solve", tmp_path, "")
    assert f"not all nodes see {tmp_path}" in job.finish("FAILED")
    assert job.facts()["ExitCode"] == "2:0"

"""The image under a rootless Apptainer. containers/prove.sh builds it, and runs these tests."""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from slurm_jobs import Job, output_of, warn_among_the_patches

pytestmark = pytest.mark.skipif("LOD_HPC_PROOF" not in os.environ, reason="use containers/prove.sh")
PROOF = Path(os.environ.get("LOD_HPC_PROOF", "/"))
# Only root may mount a packed image on some machines, so the ordinary user gets the folder.
FOLDER, PACKED = PROOF / "work/image", PROOF / "lod-hpc.sif"
NOBODY = 65534
SMALL = ["--fine", "128", "--coarse", "8", "--degree", "1", "--oversampling", "2"]


@pytest.fixture(scope="module")
def unbound():
    """A folder of the host that Apptainer does not bind by itself."""
    with tempfile.TemporaryDirectory(dir="/run") as name:
        Path(name).chmod(0o777)
        yield Path(name)


@pytest.fixture(scope="module")
def home():
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        os.chown(name, NOBODY, NOBODY)
        Path(name, "modules").mkdir()
        Path(name, "modules/numpy.py").write_text("raise ImportError('the NumPy of the host')")
        yield Path(name)


@pytest.fixture(scope="module")
def cluster(home, unbound):
    """The variables of a cluster's modules. Each of the last four would end a run."""
    return {
        "PATH": f"{PROOF}/host/bin:/usr/bin:/bin",
        "PETSC_DIR": "/host/petsc",
        "CC": "icc",
        "PYTHONPATH": str(home / "modules"),
        "TMPDIR": str(unbound),
    }


@pytest.fixture(scope="module")
def as_user(home, cluster):
    def run(*command, **variables):
        variables |= cluster | {"HOME": str(home), "APPTAINER_CONFIGDIR": str(home / ".apptainer")}
        user = {"user": NOBODY, "group": NOBODY, "extra_groups": []}
        return output_of(*command, cwd=home, env=variables, **user)

    return run


def energy_outside(*problem):
    report = json.loads(output_of(sys.executable, "-m", "lod_hpc", "solve", *problem, "--json"))
    return pytest.approx(report["energy"], rel=1e-10, abs=0)


def test_the_image_passes_its_own_test(as_user):
    assert "energy error" in as_user("apptainer", "test", FOLDER)


def test_the_default_solve_where_the_site_binds_opt(as_user, home):
    run = ["apptainer", "run", "--bind", "/opt", FOLDER]
    report = json.loads(as_user(*run, "solve", "--json", "--output", "u.png"))
    assert report["energy"] == energy_outside()
    assert (home / "u.png").read_bytes().startswith(b"\x89PNG")


def test_a_script_gets_the_packages_of_the_image_and_the_threads_of_the_host(as_user):
    script = "import os, numpy; print(numpy.__file__, os.environ['OPENBLAS_NUM_THREADS'])"
    words = as_user("apptainer", "exec", FOLDER, "python", "-c", script, OMP_NUM_THREADS="3")
    assert words.startswith("/lod-hpc/env/") and words.endswith(" 3\n")


def test_two_ranks_under_the_mpiexec_of_the_host_and_of_the_image(as_user):
    launcher, solve = ["mpiexec", "--oversubscribe", "-n", "2"], ["solve", *SMALL, "--json"]
    expected = energy_outside(*SMALL)
    for command in (
        [*launcher, "apptainer", "run", FOLDER, *solve],
        ["apptainer", "exec", FOLDER, *launcher, "lod-hpc", *solve],
    ):
        report = json.loads(as_user(*command))
        assert (report["ranks"], report["energy"]) == (2, expected)


def test_the_job_reads_an_unbound_file_stops_cleanly_and_resumes(tmp_path, cluster, unbound):
    np.save(unbound / "rock.npy", np.random.default_rng(0).uniform(1, 10, (256, 256)))
    problem = f"--coefficient {unbound}/rock.npy --coarse 16 --degree 2 --oversampling 3"
    exports = " ".join(f"{name}={value}" for name, value in cluster.items())
    settings = f"export APPTAINER_USERNS=1 {exports}; image={PACKED} problem=({problem})"
    job = Job("container", tmp_path, settings)
    warn_among_the_patches(job)
    logs = job.finish()
    assert "The finished patches are in" in logs and "Bus error" not in logs
    result = job.read()
    assert (result["ranks"], result["energy"]) == (2, energy_outside(*problem.split()))
    assert 0 < result["patches_restored"] == 256 - result["patches_computed"] < 256
    assert job.facts()["Restarts"] == "1"

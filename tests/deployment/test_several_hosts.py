"""MPI over TCP between three hosts. Run with `slurm/local-hosts.sh ./run pytest THIS_FILE`."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import meshio
import numpy as np
import pytest

STATE = Path(os.environ.get("LOD_HPC_LOCAL_HOSTS", "/"))
SHARED, LOCAL = STATE / "shared", STATE / "local"
pytestmark = pytest.mark.skipif(
    "LOD_HPC_LOCAL_HOSTS" not in os.environ, reason="run pytest under slurm/local-hosts.sh"
)
ALL = "host1,host2,host3"
SOLVE = ["-m", "lod_hpc", "solve", "--json", "--rhs", "1+x"]
PROBLEM = ["--coefficient", "exp(2*tanh(sin(301*x + 97*y^2)*cos(283*y)))", "--fine", "288"]
PROBLEM += ["--coarse", "18", "--degree", "1", "--oversampling", "3"]
# With these turned off, NumPy rounds exp and tanh as on an older processor.
VECTOR_UNITS = " ".join(np.show_config("dicts")["SIMD Extensions"].get("found", ()))
SCRIPT = """
import sys
import lod_hpc
from lod_hpc import Box, MultiscaleSpace
from lod_hpc.parallel import folders
from lod_hpc.support import exits

folders.SECONDS_TO_APPEAR = exits.SECONDS_FOR_OTHER_RANKS = 0.5
space = MultiscaleSpace(Box(3, fine=12), 1)
for attempt in (
    lambda: space.save(sys.argv[1] + "/space.h5"),
    lambda: lod_hpc.write(sys.argv[1] + "/u.pvd", space.solve(1)),
    lambda: MultiscaleSpace(Box(3, fine=12), 1, checkpoint=sys.argv[1] + "/checkpoint"),
):
    try:
        attempt()
    except lod_hpc.InputError as error:
        print(error, flush=True)
space.comm.Barrier()
if space.comm.rank == 1:
    sys.exit(7)
space.solve(1)
"""


def start(hosts, *words, **variables):
    """Python on one rank for each of `hosts`, or without them on the login node."""
    exports = [word for name in ("PYTHONPATH", *variables) for word in ("-x", name)]
    launcher = ["mpiexec", "--host", hosts, *exports] if hosts else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, words)],
        cwd=SHARED,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(job, status=0, seconds=200):
    """The job's stdout and stderr. No `status` stands for any failure."""
    try:
        out, err = job.communicate(timeout=seconds)
    finally:
        job.terminate()
    assert job.returncode == status if status is not None else job.returncode != 0, err
    return out, err


def solve(hosts, name, *flags, **variables):
    """The report, with the solution's values."""
    out, _ = finish(start(hosts, *SOLVE, *flags, "--output", f"{name}.npy", **variables))
    return json.loads(out) | {"values": np.load(SHARED / f"{name}.npy")}


def on(host, command):
    return subprocess.check_output([STATE / "enter", host, command], text=True)


def wait_until(condition, job):
    while not condition():
        assert job.poll() is None, job.communicate()
        time.sleep(0.01)


@contextmanager
def unplugged(host):
    subprocess.run(["ip", "link", "set", host, "nomaster"], check=True)
    try:
        yield
    finally:
        subprocess.run(["ip", "link", "set", host, "master", "switch"], check=True)


@pytest.fixture(scope="module")
def agrees():
    """Checks a report against that of one rank."""
    alone = solve(None, "alone", *PROBLEM)

    def check(report, ranks):
        assert report["ranks"] == ranks
        assert report["energy"] == pytest.approx(alone["energy"], rel=1e-10, abs=0)
        assert abs(report["values"] - alone["values"]).max() < 1e-10 * abs(alone["values"]).max()

    return check


def test_each_host_gets_the_ranks_that_it_is_given_and_a_signal_reaches_them():
    script = "import os, signal as s; s.pthread_sigmask(s.SIG_BLOCK, [s.SIGUSR1]); "
    script += "print(os.uname().nodename, flush=True); s.sigwait([s.SIGUSR1])"
    job = start("host1,host2:2", "-c", script)
    hosts = sorted(job.stdout.readline().strip() for _ in range(3))
    job.send_signal(signal.SIGUSR1)
    finish(job, seconds=60)
    assert hosts == ["host1", "host2", "host2"]


def test_three_hosts_solve_and_save_and_two_load(agrees):
    agrees(solve(ALL, "three", *PROBLEM, "--save", "space.h5", "--output", "u.pvd"), 3)
    pieces = [meshio.read(path) for path in (SHARED / "u").glob("*.vtu")]
    assert len(pieces) == 3 and sum(len(piece.cells[0]) for piece in pieces) == 288**2
    for host in ALL.split(","):
        assert on(host, "ls $LOD_HPC_CACHE").count("kernels-") == 1
    assert list(LOCAL.iterdir()) == []

    loaded = solve("host3,host1", "loaded", "--load", "space.h5")
    agrees(loaded, 2)
    assert loaded["patches_computed"] == 0


def test_the_command_refuses_a_folder_that_is_not_shared_before_the_work():
    _, err = finish(start(ALL, *SOLVE, *PROBLEM, "--save", LOCAL / "space.h5"), status=2)
    assert err.count("lod-hpc: ") == 1 and "host2 does not see" in err


def test_a_script_is_refused_such_a_folder_and_ends_with_its_failing_rank():
    out, _ = finish(start("host1,host2", "-c", SCRIPT, LOCAL), status=7, seconds=100)
    assert out.count("host2 does not see") == 3 * 2
    assert on("host1", f"ls -A {LOCAL}").split() == ["cache", "checkpoint", "tmp"]
    assert on("host1", f"ls -A {LOCAL}/checkpoint").split() == ["lock"]


def test_an_exception_on_one_rank_of_a_script_ends_the_job():
    script = "from lod_hpc import MultiscaleSpace; from mpi4py.MPI import COMM_WORLD as world; "
    job = start("host1,host2", "-c", script + "1 / world.rank; world.Barrier()")
    assert "ZeroDivisionError" in finish(job, status=1, seconds=60)[1]


def test_a_limit_on_one_host_refuses_the_job_on_all():
    on("host2", "mount -t tmpfs tmpfs /sys/fs/cgroup && echo 200000000 >/sys/fs/cgroup/memory.max")
    try:
        _, err = finish(start("host1,host2,host2", *SOLVE, *PROBLEM), status=2)
    finally:
        on("host2", "umount /sys/fs/cgroup")
    assert err.count("lod-hpc: ") == 1 and "host2" in err and "/sys/fs/cgroup" in err


def test_a_host_that_falls_silent_ends_the_job_within_a_minute():
    script = "from mpi4py import MPI; import time; MPI.COMM_WORLD.Barrier(); open('up', 'w')"
    job = start(ALL, "-c", script + "; time.sleep(300)")
    wait_until((SHARED / "up").exists, job)
    # TCP probes only idle connections, and the last messages of the start are still under way.
    wait_until(lambda: b"timer:(on" not in subprocess.check_output(["ss", "-Htno"]), job)
    with unplugged("host3"):
        finish(job, status=None, seconds=60)


def test_after_a_host_is_killed_the_others_resume_on_another_kind_of_processor(agrees):
    """The last test, since the host stays dead."""
    flags = [*PROBLEM, "--checkpoint", "progress"]
    job = start(ALL, *SOLVE, *flags)
    logs = (SHARED / "progress").glob
    wait_until(lambda: any(log.stat().st_size > 200_000 for log in logs("patches-2-*")), job)
    os.kill(int((STATE / "host3.pid").read_text()), signal.SIGKILL)
    finish(job, status=None, seconds=60)

    resumed = solve("host2,host1", "resumed", *flags, NPY_DISABLE_CPU_FEATURES=VECTOR_UNITS)
    agrees(resumed, 2)
    assert 0 < resumed["patches_restored"] == 18**2 - resumed["patches_computed"] < 18**2

"""Kills checkpointed MPI jobs with SIGKILL at seeded random moments, and goes on from each.

usage: kill_and_restart.py [KILLS]

Every start has 1 to 3 ranks. A job is killed when it has recorded a random share of the patches
or, one time in five, at a random time of its start-up. After up to ten kills in a row the job
may finish, and its solution must be that of an undisturbed run.
"""

import json
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

PROBLEM = shlex.split("--coefficient A2 --fine 384 --coarse 16 --degree 2 --oversampling 4 --json")


def start(ranks: int, folder: Path) -> psutil.Popen:
    words = [*PROBLEM, "--checkpoint", str(folder), "--output", f"{folder}.npy"]
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "lod_hpc", "solve", *words]
    return psutil.Popen(command, stdout=subprocess.PIPE)


def finish(ranks: int, folder: Path) -> tuple[dict[str, int], np.ndarray]:
    return json.loads(start(ranks, folder).communicate()[0]), np.load(f"{folder}.npy")


def recorded(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.glob("*.log"))


def kill(job: psutil.Popen, folder: Path, size: float, seconds: float) -> None:
    """Kill the job once its logs have this size, or after this time."""
    deadline = time.monotonic() + seconds
    while recorded(folder) < size and time.monotonic() < deadline:
        if job.poll() is not None:
            sys.exit(f"a job ended with status {job.returncode} before it was killed")
        time.sleep(0.001)
    for process in [*job.children(recursive=True), job]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    job.communicate()


def main(kills: int) -> int:
    random, worst = np.random.default_rng(0), 0.0
    with tempfile.TemporaryDirectory() as scratch:
        _, expected = finish(1, Path(scratch, "whole"))
        total = recorded(Path(scratch, "whole"))
        for first in range(0, kills, 10):
            folder, count = Path(scratch, f"from-{first}"), min(10, kills - first)
            for share in np.sort(random.uniform(0.01, 0.95, count)):
                seconds = random.uniform(0.2, 5) if random.random() < 0.2 else np.inf
                size = max(share * total, recorded(folder) + 1)
                kill(start(random.integers(1, 4), folder), folder, size, seconds)
            report, solution = finish(random.integers(1, 4), folder)
            difference = np.abs(solution - expected).max() / np.abs(expected).max()
            worst = max(worst, difference)
            print(
                f"{count} kills, then {report['patches_restored']} patches restored and "
                f"{report['patches_computed']} computed: the solution differs by {difference:.1e}",
                flush=True,
            )
    return int(worst > 1e-10)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 50))

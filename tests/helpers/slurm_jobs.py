"""Jobs on the SLURM of slurm/local-cluster.sh."""

import json
import os
import re
import shutil
import subprocess
import time
from pathlib import Path

import psutil

CHECKOUT = Path(__file__).parents[2]
# Each local node has a /dev/shm of its own.
SMALL_CLUSTER = "nodes=2 ranks_per_node=1 scratch=/dev/shm"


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

    def __init__(self, name, folder, settings, kernels_of=None, options=()):
        if kernels_of:
            shutil.copy(*kernels_of.folder.glob("kernels-*.tar"), folder)
        shipped, edited = CHECKOUT / "slurm/settings.sh", folder / "edited.sh"
        edited.write_text("\n".join([shipped.read_text(), SMALL_CLUSTER, settings]))
        env = os.environ | {"LOD_HPC_SETTINGS": str(edited)}
        submit = [CHECKOUT / "slurm/submit", name, folder, *options]
        numbers = output_of(*submit, cwd=folder, env=env)
        self.name, self.folder, self.numbers = name, folder, ",".join(numbers.split())

    def states(self, *options):
        return output_of("squeue", "-h", "--format=%T", "--jobs", self.numbers, *options).split()

    def finish(self, state="COMPLETED"):
        """Wait for the end in this state, and return the logs."""
        wait_until(lambda: not self.states(), pause=0.2)
        logs = "".join(path.read_text() for path in sorted(self.folder.glob("*.out")))
        assert set(self.states("--states=all")) == {state}, logs
        return logs

    def facts(self):
        """What scontrol knows of the job."""
        return dict(re.findall(r"(\w+)=(\S+)", output_of("scontrol", "show", "job", self.numbers)))

    def read(self, name="result.json"):
        return json.loads((self.folder / name).read_text())


def ranks_among_the_patches(job):
    checkpoint = job.folder / "checkpoint"
    wait_until(lambda: any(checkpoint.glob("*.log")) or not job.states(), pause=0.05)
    ranks = [
        process
        for process in psutil.process_iter(["name", "cmdline"])
        if process.info["name"] == "lod-hpc" and str(checkpoint) in process.info["cmdline"]
    ]
    assert len(ranks) == 2, job.finish()
    return ranks


def warn_among_the_patches(job):
    """Send the warning of the time limit, and hold the ranks so that they cannot outrun it."""
    ranks = ranks_among_the_patches(job)
    for rank in ranks:
        rank.suspend()
    wait_until(lambda: all(rank.status() == psutil.STATUS_STOPPED for rank in ranks))
    output_of("scancel", "--batch", "--signal=USR1", job.numbers)
    if job.name == "container":
        wait_until((job.folder / "checkpoint/stop").exists)
        time.sleep(0.3)  # until the ranks' next look for that file is due
    else:
        statuses = [Path(f"/proc/{rank.pid}/status") for rank in ranks]
        wait_until(lambda: all(f"ShdPnd:\t{0:016}" not in path.read_text() for path in statuses))
    for rank in ranks:
        rank.resume()

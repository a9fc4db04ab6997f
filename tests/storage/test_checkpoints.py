"""Builds that are stopped, killed or disturbed, and then go on."""

import fcntl
import json
import resource
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from launching import environment, line
from problems import channels, rough

from lod_hpc import Box, InputError, MultiscaleSpace


def build(folder, seed=0, layers=1, method="splod"):
    space = MultiscaleSpace(
        Box(4), rough((20, 20), 1e4, seed), None, 1, layers, method, checkpoint=folder
    )
    counts = space.statistics()
    return space.solve("x").energy, counts["patches_restored"], counts["patches_computed"]


@pytest.mark.parametrize("method", ["splod", "plod", "adapted"])
def test_a_torn_last_record_is_computed_again(tmp_path, method):
    energy, *counts = build(tmp_path, method=method)
    assert counts == [0, 16] and build(tmp_path, method=method) == (energy, 16, 0)
    (log,) = tmp_path.glob("*.log")
    whole = log.read_bytes()
    for torn in (whole[:-5], whole[:-40] + bytes(40)):
        log.write_bytes(torn)
        assert build(tmp_path, method=method) == (energy, 15, 1)
        (added,) = set(tmp_path.glob("*.log")) - {log}
        added.unlink()


@pytest.mark.parametrize("place", [3, 100])
def test_a_corrupted_record_is_an_error(tmp_path, place):
    build(tmp_path)
    (log,) = tmp_path.glob("*.log")
    damaged = bytearray(log.read_bytes())
    damaged[place] ^= 1
    log.write_bytes(damaged)
    with pytest.raises(InputError, match="corrupted at byte"):
        build(tmp_path)


def test_other_problems_formats_and_jobs_are_refused_and_nothing_is_lost(tmp_path, monkeypatch):
    energy, *_ = build(tmp_path)
    with pytest.raises(InputError, match="another problem, which differs in coefficient"):
        build(tmp_path, seed=1)
    with pytest.raises(InputError, match="differs in oversampling"):
        build(tmp_path, layers=2)
    monkeypatch.setattr("lod_hpc.storage.checkpoint._SECONDS_FOR_LOCK", 0)
    with (
        (tmp_path / "lock").open() as other_job,
        pytest.raises(InputError, match="in use by another job"),
    ):
        fcntl.flock(other_job, fcntl.LOCK_EX)
        build(tmp_path)
    manifest = tmp_path / "problem.json"
    text = manifest.read_text()
    for changed, message in [
        (text[:40], "truncated"),
        (json.dumps(json.loads(text) | {"format_version": 99}), "newer"),
    ]:
        manifest.write_text(changed)
        with pytest.raises(InputError, match=message):
            build(tmp_path)
    manifest.write_text(text)
    assert build(tmp_path) == (energy, 16, 0)


def test_a_full_disk_is_an_error_and_keeps_what_was_recorded(tmp_path):
    energy, *_ = build(None)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot write"):
            build(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    again, restored, computed = build(tmp_path)
    assert again == energy and restored > 0 and computed > 0


def recorded(folder):
    return sum(path.stat().st_size for path in folder.glob("*.log"))


def test_real_jobs_are_killed_and_signalled_at_random_moments(command, tmp_path):
    np.save("k.npy", channels(288, 1e4) * rough((288, 288)))
    flags = ["solve", "--coefficient", "k.npy", "--coarse", 18, "--degree", 1, "--oversampling", 4]
    expected = command.json(*flags, "--checkpoint", "whole")["energy"]
    total, folder, random = (
        recorded(tmp_path / "whole"),
        tmp_path / "parts",
        np.random.default_rng(0),
    )
    for ranks, kind in [(2, signal.SIGKILL), (2, signal.SIGUSR1), (1, signal.SIGTERM)]:
        moment = recorded(folder) + total * random.uniform(0.02, 0.15)
        words = line(ranks, "-m", "lod_hpc", *flags, "--checkpoint", folder, "--json")
        job = psutil.Popen(
            words, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        while recorded(folder) < moment and job.poll() is None:
            time.sleep(0.002)
        # A gentle signal goes to one rank only, which has to tell the other.
        processes = [*job.children(), job] if ranks > 1 else [job]
        for process in processes if kind == signal.SIGKILL else processes[:1]:
            process.send_signal(kind)
        out, err = job.communicate(timeout=200)
        assert (job.returncode, out) == (-9 if kind == signal.SIGKILL else 75, ""), err
        assert kind == signal.SIGKILL or err.count("run the same command") == 1
    report = command.json(*flags, "--checkpoint", folder)
    assert report["energy"] == pytest.approx(expected, rel=1e-10)
    assert 0 < report["patches_restored"] == 324 - report["patches_computed"] < 324

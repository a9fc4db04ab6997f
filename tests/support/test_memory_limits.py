"""The limits on memory that a scheduler or a container sets."""

import psutil
import pytest
from cgroups import enter_job, write_cgroup
from PIL import Image

from lod_hpc.parallel.memory import INTERPRETER, TooLarge, check_fit
from lod_hpc.parallel.ranks import ranks_of
from lod_hpc.support import limits

MB = 10**6


@pytest.mark.parametrize("version", [1, 2])
def test_the_tightest_limit_above_a_task_counts_without_cached_files(
    monkeypatch, tmp_path, version
):
    job = enter_job(monkeypatch.setattr, tmp_path, version, 500 * MB, 450 * MB, cached=250 * MB)
    assert limits.free_memory() == 300 * MB
    write_cgroup(job.parent, version, 900 * MB, used=800 * MB)  # shared with other jobs
    assert limits.free_memory() == 100 * MB
    write_cgroup(job / "step_0/task_0", version, 40 * MB, used=50 * MB)
    assert limits.free_memory() == 0


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "path, mounted", [("/", ""), ("/docker/abc", ""), ("/docker/x/job", "job")]
)
def test_a_container_sees_only_the_end_of_its_path(monkeypatch, tmp_path, version, path, mounted):
    controller = "memory" if version == 1 else ""
    write_cgroup(tmp_path / controller / mounted, version, 500 * MB, used=100 * MB)
    (tmp_path / "membership").write_text(f"0:{controller}:{path}\n")
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    assert limits.free_memory() == 400 * MB


@pytest.mark.parametrize(
    "high, most, free", [(300 * MB, 450 * MB, 200), (300 * MB, None, 200), ("max", 450 * MB, 350)]
)
def test_the_soft_limit_counts_where_it_is_lower(monkeypatch, tmp_path, high, most, free):
    job = enter_job(monkeypatch.setattr, tmp_path, 2, most, used=100 * MB)
    (job / "memory.high").write_text(f"{high}\n")
    assert limits.free_memory() == free * MB


def test_without_cgroups_the_machine_is_the_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "CGROUPS", tmp_path / "none")
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "none")
    assert 0 < limits.free_memory() <= psutil.virtual_memory().total


@pytest.mark.parametrize(
    "line",
    [
        "solve --fine 32",
        "solve --load space.h5",
        "upscale --fine 32",
        "eigen --fine 32",
        "inspect scan.png",
    ],
)
def test_every_subcommand_heeds_the_limit_of_the_job(command, monkeypatch, tmp_path, line):
    Image.new("L", (3000, 3000)).save("scan.png")
    if "--load" in line:
        command.json("solve", "--fine", 8, "--coarse", 2, "--save", "space.h5")
    enter_job(monkeypatch.setattr, tmp_path / "cgroup", 2, 500 * MB, used=500 * MB - 1000)
    assert "memory" in command.refusal(*line.split())


def test_what_a_script_holds_already_is_not_taken_for_the_problem(monkeypatch, tmp_path):
    enter_job(monkeypatch.setattr, tmp_path, 2, 9000 * MB, used=8500 * MB)
    large = psutil.Process().memory_info()._replace(rss=8500 * MB)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: large)
    check_fit(INTERPRETER + 400 * MB, ranks_of())
    with pytest.raises(TooLarge):
        check_fit(INTERPRETER + 600 * MB, ranks_of())

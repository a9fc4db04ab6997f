"""Mock trees of cgroups, laid out as SLURM does."""

from lod_hpc.support import limits

JOBS = {1: "slurm/uid_7/job_42", 2: "system.slice/slurmstepd.scope/job_42"}


def write_cgroup(folder, version, limit=None, used=0, cached=0):
    """`cached` of the `used` bytes are copies of files."""
    folder.mkdir(parents=True, exist_ok=True)
    files, prefix = {"memory.max": limit or "max", "memory.current": used}, ""
    if version == 1:
        files = {"memory.limit_in_bytes": limit or 2**63 - 4096, "memory.usage_in_bytes": used}
        prefix = "total_"
    files["memory.stat"] = f"{prefix}active_file {cached // 4}\n"
    files["memory.stat"] += f"{prefix}inactive_file {cached - cached // 4}"
    for name, content in files.items():
        (folder / name).write_text(f"{content}\n")


def enter_job(setattr, top, version, limit, used=0, cached=0, task=0, task_limit=None):
    """Make this process a task of a job with these limits. Returns the job's folder."""
    path = f"{JOBS[version]}/step_0/task_{task}"
    mount = top / "memory" if version == 1 else top
    write_cgroup(mount / JOBS[version], version, limit, used, cached)
    write_cgroup(mount / path, version, task_limit, used, cached)
    lines = f"5:cpu,cpuacct:/\n4:memory:/{path}\n0::/\n" if version == 1 else f"0::/{path}\n"
    (top / f"membership_{task}").write_text(lines)
    setattr(limits, "CGROUPS", top)
    setattr(limits, "MEMBERSHIP", top / f"membership_{task}")
    return mount / JOBS[version]

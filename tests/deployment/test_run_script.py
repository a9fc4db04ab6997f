"""./run and its installer, on a copy of the checkout. No test builds Firedrake."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml

CHECKOUT = Path(__file__).parents[2]
needs_run = pytest.mark.skipif("LOD_HPC_ENV" not in os.environ, reason="use ./run pytest")


@pytest.fixture
def clone():
    """Outside pytest's private folders, so that an ordinary user can enter it."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o777)
        for file in ("run", "setup.cfg"):
            shutil.copy(CHECKOUT / file, folder)
        shutil.copytree(CHECKOUT / "containers", folder / "containers")
        (folder / "lod_hpc").mkdir()
        (folder / "lod_hpc/__init__.py").touch()
        yield folder


def run(clone, *command, env, **options):
    return subprocess.run(
        [clone / "run", *command], env=env, cwd="/", capture_output=True, text=True, **options
    )


def run_without_root(clone, environment, **programs):
    """`./run true` on a bare system, with `programs` as shell scripts in place of the real ones."""
    stand_ins = clone / "bin"
    stand_ins.mkdir(exist_ok=True)
    for name, script in (programs | {"python3": "exit 1"}).items():
        path = stand_ins / name.replace("_", "-")
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
    env = {"PATH": f"{stand_ins}:/usr/bin:/bin", "LOD_HPC_ENV": str(environment)}
    user = 65534 if os.geteuid() == 0 else None
    return run(clone, "true", env=env, user=user, stdin=subprocess.DEVNULL)


LACKS_TWO = 'case "$*" in *gfortran | *libmumps-dev) exit 1 ;; esac; printf installed'


@needs_run
def test_another_clone_shares_the_environment_but_runs_its_own_code(clone):
    program = "import lod_hpc, sys; print(lod_hpc.__file__, sys.prefix); sys.exit(7)"
    result = run(clone, "python", "-c", program, env=dict(os.environ))
    assert (result.returncode, result.stderr) == (7, "")
    assert result.stdout.split() == [str(clone / "lod_hpc/__init__.py"), sys.prefix]


def test_without_sudo_the_missing_packages_are_named(clone):
    result = run_without_root(clone, clone / "env", dpkg_query=LACKS_TWO, sudo="exit 1")
    assert (result.returncode, result.stdout) == (1, "")
    assert "apt-get install gfortran libmumps-dev\n" in result.stderr
    assert "Put micromamba on the PATH" in result.stderr


@pytest.mark.parametrize("conda", ["micromamba", "mamba", "conda"])
def test_conda_installs_the_pinned_packages_and_a_failed_step_is_tried_again(clone, conda):
    for _ in range(2):
        result = run_without_root(clone, clone / "env", **{conda: 'echo "$0 $*"; exit 9'})
        assert (result.returncode, result.stdout) == (9, "")
        assert "stopped while installing MPI, PETSc and the compilers" in result.stderr
    calls = re.findall(f".*/{conda} install (.*)", (clone / "env/install.log").read_text())
    pins = yaml.safe_load((clone / "containers/environment.yml").read_text())["dependencies"]
    assert [call.split()[-len(pins) :] for call in calls] == [pins, pins]


def test_an_environment_from_debian_stays_so_when_conda_appears(clone):
    (clone / "env").mkdir()
    (clone / "env").chmod(0o777)
    (clone / "env/pyvenv.cfg").touch()
    programs = {"dpkg_query": LACKS_TWO, "sudo": "exit 1", "micromamba": "exit 9"}
    assert "apt-get install" in run_without_root(clone, clone / "env", **programs).stderr


@needs_run
def test_the_variables_of_another_stack_are_dropped(clone):
    if Path(sys.prefix, "above-active").exists():
        pytest.skip("an active Firedrake keeps its variables")
    foreign = dict.fromkeys(["PETSC_DIR", "OMPI_CC", "CPATH"], "/cluster/stack")
    result = run(clone, "env", env=os.environ | foreign)
    assert result.returncode == 0 and "/cluster/stack" not in result.stdout


def test_with_sudo_they_are_installed_and_a_failed_step_is_tried_again(clone):
    sudo = 'case "$*" in *install*) echo "sudo $*"; exit 100 ;; esac'
    for _ in range(2):
        result = run_without_root(clone, clone / "env", dpkg_query=LACKS_TWO, sudo=sudo)
        assert result.returncode != 0
        assert result.stdout == ""
        assert "--no-install-recommends gfortran libmumps-dev\n" in result.stderr
        assert "stopped while installing 2 system packages" in result.stderr
    assert (clone / "env/install.log").read_text().count("apt-get install") == 2


@pytest.mark.parametrize("folder", ["/proc/env", "/tmp/with space"])
def test_an_unusable_folder_is_refused(clone, folder):
    result = run_without_root(clone, folder)
    assert result.returncode == 1
    assert folder in result.stderr
    assert "Set LOD_HPC_ENV" in result.stderr


@needs_run
def test_an_active_firedrake_is_used_and_none_is_built(clone):
    if Path(sys.prefix, "above-active").exists():
        pytest.skip("these tests already run above an active Firedrake")
    env = os.environ | {"LOD_HPC_ENV": str(clone / "env"), "PIP_NO_INDEX": "1"}
    program = "import importlib.util as u, sys; print(u.find_spec('firedrake').origin, sys.prefix)"
    result = run(clone, "python", "-c", program, env=env)
    assert result.returncode == 0, result.stderr
    firedrake, prefix = map(Path, result.stdout.split())
    assert firedrake.is_relative_to(sys.prefix)
    assert prefix.parent == clone
    assert not (clone / "env").exists()

    # That Firedrake has a pytest too, which would not see the packages above it.
    (clone / "test_prefix.py").write_text(
        f"import sys\ndef test(): assert sys.prefix == '{prefix}'"
    )
    env["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    result = run(clone, "pytest", clone / "test_prefix.py", env=env)
    assert result.returncode == 0, result.stdout

"""What can be known of the container without building it. containers/prove.sh builds it."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
DEFINITION = (CHECKOUT / "containers/lod-hpc.def").read_text()
SECTIONS = dict(re.findall(r"^%(\w+)\n(.*?)(?=^%|\Z)", DEFINITION, re.MULTILINE | re.DOTALL))


@pytest.mark.parametrize("name", ["post", "environment", "runscript", "test"])
def test_the_scripts_are_valid_for_sh(name):
    subprocess.run(["sh", "-n"], input=SECTIONS[name], text=True, check=True)


def test_the_image_is_built_from_files_that_exist():
    sources = SECTIONS["files"].split()[::2] + re.findall(r"source/(\S+)", SECTIONS["post"])
    assert "containers/install.sh" in sources
    assert [source for source in sources if not (CHECKOUT / source).exists()] == []


def test_the_wrapper_drops_the_stack_of_the_host_and_keeps_its_settings(tmp_path):
    for name in ("wrapper.sh", "own-stack.sh"):
        shutil.copy(CHECKOUT / "containers" / name, tmp_path)
    (tmp_path / "env/bin").mkdir(parents=True)
    (tmp_path / "env/bin/printenv").symlink_to(shutil.which("printenv"))
    (tmp_path / "printenv").symlink_to("wrapper.sh")

    def inside(**variables):
        variables["PATH"] = os.defpath
        lines = subprocess.check_output([tmp_path / "printenv"], env=variables, text=True)
        return dict(line.split("=", 1) for line in lines.splitlines())

    foreign = dict.fromkeys(["PETSC_DIR", "CC", "OMPI_CC", "PYTHONPATH", "TMPDIR"], "/not/bound")
    assert inside(**foreign).keys().isdisjoint(foreign)
    kept = inside(TMPDIR=str(tmp_path), OMP_NUM_THREADS="3", LOD_HPC_PYTHONPATH="/mine")
    assert kept["TMPDIR"] == str(tmp_path)
    assert (kept["OPENBLAS_NUM_THREADS"], kept["PYTHONPATH"]) == ("3", "/mine")


@pytest.mark.parametrize(
    "job, name", [("container", "14:30"), ("container", "a,b"), ("solve", "5%")]
)
def test_a_folder_that_the_engine_or_sbatch_would_misread_is_refused(tmp_path, job, name):
    submit = [CHECKOUT / "slurm/submit", job, tmp_path / name]
    result = subprocess.run(submit, capture_output=True, text=True)
    assert result.returncode == 2 and "Name another folder" in result.stderr
    assert list(tmp_path.iterdir()) == []

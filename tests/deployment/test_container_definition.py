"""What can be known of the definition file without building it. containers/prove.sh builds it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def sections(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sections")
    parse = [sys.executable, "definition.py", "lod-hpc.def", folder]
    subprocess.run(parse, cwd=CHECKOUT / "containers", check=True)
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["post", "environment", "runscript", "test"])
def test_the_scripts_are_valid_for_sh(sections, name):
    subprocess.run(["sh", "-n"], input=sections[name], text=True, check=True)


def test_the_image_is_built_by_the_installer_from_files_that_exist(sections):
    targets = dict(line.split() for line in sections["files"].splitlines())
    assert [source for source in targets if not (CHECKOUT / source).exists()] == []
    assert targets["containers/install.sh"] in sections["post"]
    assert "run lod-hpc.sif" in sections["help"]


@pytest.mark.parametrize("name", ["environment", "test"])
def test_a_tmpdir_of_the_host_is_kept_only_if_the_image_has_it(sections, tmp_path, name):
    script = sections[name].split("lod-hpc doctor")[0] + "\nmktemp --dry-run"
    for folder, expected in [(tmp_path, tmp_path), (tmp_path / "missing", Path("/tmp"))]:
        variables = {"PATH": os.defpath, "TMPDIR": str(folder)}
        made = subprocess.check_output(["sh", "-ec", script], env=variables, text=True)
        assert Path(made).parent == expected

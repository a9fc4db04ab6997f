"""An output never replaces an input, and one that fails does not take the numbers with it."""

import errno
import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

SMALL = ["--fine", 8, "--coefficient", 1]


@pytest.fixture
def inputs(command):
    """The contents of some input files, by their paths."""
    rock = np.tile([1.0, 7.0], (8, 4))
    np.save("rock.npy", rock)
    Path("link.npy").symlink_to("rock.npy")
    with h5py.File("rock.h5", "w") as file:
        file["k"] = rock
    Path("slices").mkdir()
    for name in ("solution.png", "slices/z0.png", "slices/z1.png", "slices/z2.png"):
        Image.fromarray(rock.astype(np.uint8)).save(name)
    rock.tofile("rock.raw")
    header = "NDims = 2\nDimSize = 8 8\nElementType = MET_DOUBLE\nElementDataFile = rock.raw\n"
    Path("rock.mhd").write_text(header)
    Path("case.toml").write_text("fine = 8")
    np.savetxt("rock.csv", rock, delimiter=",")
    return {path: path.read_bytes() for path in Path().rglob("*.*")}


@pytest.mark.parametrize(
    "line",
    [
        "solve --coefficient rock.npy --output ./rock.npy",
        "solve --coefficient link.npy --output rock.npy",
        "solve --coefficient rock.h5 --save rock.h5",
        "solve --coefficient rock.mhd --save rock.raw",
        "upscale --coefficient slices --output slices/z2.png",
        "inspect slices/z*.png --output slices/z1.png",
        "solve --rhs rock.npy --output slices/../rock.npy",
        "solve case.toml --save case.toml",
        "eigen --fine 8 --coefficient 1 --density rock.npy --output rock.npy",
        "heat --end 1 --coefficient 1 --initial rock.npy --output rock.npy",
        "wave --end 1 --coefficient rock.csv --probe 0.5,0.5 --output rock.csv",
        "inspect rock.npy --window x=0:4 --output rock.npy",
    ],
)
def test_an_output_does_not_replace_an_input(command, inputs, line):
    assert "is an input of this run" in command.refusal(*line.split())
    assert all(path.read_bytes() == content for path, content in inputs.items())


def test_the_default_picture_gives_way_to_an_input(command, inputs):
    status, out, err = command("upscale", "--coefficient", "solution.png")
    assert status == 0 and "1.75" in out and "no picture" in err
    assert Path("solution.png").read_bytes() == inputs[Path("solution.png")]


def test_two_outputs_do_not_share_a_name(command):
    assert "both name" in command.refusal("solve", *SMALL, "--save", "u.npy", "--output", "u.npy")


@pytest.fixture
def full_disk(inputs, tmp_path, monkeypatch):
    sync = os.fsync

    def fail_here(descriptor):
        if os.readlink(f"/proc/self/fd/{descriptor}").startswith(str(tmp_path.resolve())):
            raise OSError(errno.ENOSPC, "full")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", fail_here)


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ("solve --coefficient rock.npy --save s.h5 --output u.pvd", "energy"),
        ("eigen --coefficient rock.npy --count 1 --save s.h5", "eigenvalues"),
        ("heat --coefficient rock.npy --end 1 --steps 20 --output u.npy", "energy"),
        ("inspect rock.npy --output u.npy", "shape"),
    ],
)
def test_a_full_disk_leaves_the_numbers(command, full_disk, line, key):
    status, out, err = command(*line.split(), "--json")
    report = json.loads(out)
    assert report[key] and not report.get("outputs") and "save" not in report
    assert status == 2 and err.count("cannot write") == line.count("--save") + line.count("--out")


def test_a_picture_that_nobody_asked_for_may_fail(command, full_disk):
    status, out, err = command("upscale", "--coefficient", "rock.npy")
    assert status == 0 and "1.75" in out and "wrote" not in out and "warning: cannot write" in err


def test_the_fine_method_has_nothing_to_save(command):
    assert "--save" in command.refusal("solve", *SMALL, "--method", "fine", "--save", "s.h5")
    status, out, err = command("eigen", *SMALL, "--count", 49, "--save", "s.h5", "--json")
    assert len(json.loads(out)["eigenvalues"]) == 49
    assert status == 2 and "cannot write s.h5" in err

"""`lod-hpc heat` and `wave`, as a user runs them."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

SMALL = ["--coefficient", 1, "--fine", 16, "--coarse", 2, "--end", 0.1]
MODE = "sin(pi*x) * sin(pi*y)"


def test_all_outputs_of_a_wave(command):
    outputs = [f"--output=u.{suffix}" for suffix in ("npy", "csv", "pvd", "png", "gif")]
    words = ["--initial", MODE, "--frames", 2, "--steps", 20, "--probe", "0.5,0.5", "--reference"]
    report = command.json("wave", *SMALL, *words, *outputs)
    frames, table = np.load("u.npy"), np.loadtxt("u.csv", delimiter=",", skiprows=1)
    assert (report["rhs"], report["times"], frames.shape) == ("0", [0.05, 0.1], (2, 17, 17))
    assert table[:, 0] == pytest.approx(np.linspace(0, 0.1, 21))
    assert table[:, 1] == pytest.approx(np.cos(2**0.5 * np.pi * table[:, 0]), abs=5e-3)
    assert frames[:, 8, 8] == pytest.approx(table[[10, 20], 1], abs=5e-3)
    assert report["energy_error"] < 2 * report["estimated_error"] < 0.05
    assert 0 < report["estimated_time_error"] < 1e-3 and len(report["boundary_fluxes"]) == 2
    series = list(ElementTree.parse("u.pvd").iter("DataSet"))
    assert [float(one.get("timestep")) for one in series] == report["times"]
    assert all(Path(one.get("file")).exists() for one in series)
    assert Image.open("u.gif").n_frames == 2 and Image.open("u.png").width > 1000


def test_a_case_file_and_a_stored_space(command):
    Path("case").mkdir()
    np.save("case/rho.npy", np.full((16, 16), 2.0))
    Path("case/heat.toml").write_text(
        f'density = "rho.npy"\ninitial = "{MODE}"\nprobe = [[0.5, 0.5]]\nsteps = 40\n'
        '[solver_parameters]\nts_type = "cn"\n'
    )
    first = command.json("heat", "case/heat.toml", *SMALL, "--save", "space.h5")
    assert first["probe_values"] == pytest.approx([np.exp(-(np.pi**2) / 10)], rel=1e-2)
    words = ["--load", "space.h5", "--end", 0.1, "--output", "u.npy", "-ts_type", "bdf"]
    status, summary, err = command("heat", "case/heat.toml", *words)
    assert (status, err, first["scheme"]) == (0, "", "cn")
    assert "40 by bdf" in summary and "from the time steps" in summary


def test_the_history_of_each_well_is_in_the_table_and_the_report(command):
    wells = ["--well", "0.3,0.3,radius=0.001,rate=2", "--well", "0.7,0.6,radius=0.001,pressure=-1"]
    words = [*SMALL, *wells, "--pulse", "t < 0.05", "--frames", 2, "--output", "u.csv"]
    report = command.json("heat", *words, "--output", "u.png")
    (injector, producer), table = report["wells"], np.loadtxt("u.csv", delimiter=",", skiprows=1)
    header = "t,rate(0.3 0.3),pressure(0.3 0.3),rate(0.7 0.6),pressure(0.7 0.6)\n"
    assert Path("u.csv").read_text().startswith(header)
    columns = [well[key] for well in report["wells"] for key in ("rates", "pressures")]
    assert pytest.approx(np.array([report["well_times"], *columns])) == table.T
    assert table[1:, 1] == pytest.approx(2 * (table[1:, 0] <= 0.05))
    assert (injector["rate"], producer["pressure"], set(table[1:, 4])) == (0, -1, {-1})
    assert [injector["pressure"], producer["rate"]] == pytest.approx(table[-1, 2:4])
    assert "well 2" in command("heat", *words)[1]
    assert "wave cannot take a Well" in command.refusal("wave", *words)


@pytest.mark.parametrize("source", ["2*t", "2*t + 0*sin(x*t)"])
def test_a_source_that_changes_can_be_confined_to_what_conducts(command, source):
    np.save("half.npy", np.repeat([[1.0], [0.0]], 4, axis=0) * np.ones(8))
    words = ["heat", "--coefficient", "half.npy", "--method", "fine", "--end", 1, "--steps", 10]
    assert "--confine-rhs" in command.refusal(*words, "--rhs", "1")
    report = command.json(*words, "--rhs", source, "--confine-rhs")
    assert report["heat_balance"]["supplied"] == pytest.approx([0.5], rel=2e-2)
    assert "confined" in command.json(*words)["rhs"]


def test_the_density_has_phases_and_a_field_of_its_own(command):
    """A closed sample with ρ = 3 and 5 in equal parts ends at the mean that ρ weights."""
    labels = np.repeat([[1], [2]], 4, axis=0) * np.ones(8, int)
    np.savez("part.npz", labels=labels, capacity=2.0 * labels + 1)
    words = ["heat", "--coefficient", "part.npz", "--field", "labels", "--phases", "1=1,2=7"]
    words += ["--density", "part.npz", "--initial", "y", "--neumann", "all=0", "--end", 100]
    words += ["--steps", 64, "--method", "fine", "--mass", "lumped", "--probe", "0,0"]
    assert "--density-phases" in command.refusal(*words)
    for own in (["--density-phases", "1=3,2=5"], ["--density-field", "capacity"]):
        assert command.json(*words, *own)["probe_values"] == pytest.approx([(0.75 + 3.75) / 8])
    assert "part.npz, field capacity" in command(*words, *own)[1]
    assert "names none" in command.refusal("heat", *SMALL, *own)


def test_a_dry_run_counts_the_frames(command):
    words = ["heat", "--fine", 128, "--end", 1, "--dry-run", "--frames"]
    few, many = (command.json(*words, count)["estimated_memory_bytes"] for count in (1, 1000))
    assert many > few + 1000 * 129**2 * 8


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--end 0", "positive time"),
        ("--end 1e250", "positive time"),
        ("--end 1e-200", "positive time"),
        (f"--frames {10**30}", "memory"),
        ("--mass heavy", "consistent, lumped"),
        ("--steps 0", "steps must be"),
        ("--frames 1e9", "--frames cannot"),
        ("--frames 999999999999", "memory"),
        ("--pulse x*t", "t alone"),
        ("--pulse 1/t", "not finite at t = 0"),
        ("--probe 2,2", "outside"),
        ("--probe 0.5", "coordinates"),
        ("--density -1", "density is negative"),
        ("--initial t", "unknown name 't'"),
        ("--rhs 1 --rhs x", "one --rhs"),
        ("--output u.csv", "--probe"),
        ("--velocity 1", "unrecognized"),
        ("-ts_type none_such", "none_such"),
        ("-ts_max_time 3", "--end"),
    ],
)
def test_bad_input_is_refused_before_the_build(command, monkeypatch, words, cause):
    monkeypatch.setattr("lod_hpc.MultiscaleSpace.build", lambda space: pytest.fail("built"))
    assert cause in command.refusal("heat", *SMALL, *words.split())

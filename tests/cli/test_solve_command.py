"""`lod-hpc solve`, `upscale` and `eigen`, as a user runs them."""

import codecs
import json
import subprocess
import sys

import meshio
import numpy as np
import pytest
from launching import environment, launch
from PIL import Image
from problems import channels, l_shape, rough

SMALL = ["--fine", "24", "--coarse", "4"]


def test_help_needs_no_firedrake():
    code = "import sys; sys.modules['firedrake'] = None; import lod_hpc.__main__"
    done = subprocess.run(
        [sys.executable, "-c", code, "solve", "--help"],
        capture_output=True,
        text=True,
        env=environment(),
    )
    assert (done.returncode, done.stderr) == (0, "") and "--oversampling" in done.stdout


def test_the_summary_shows_defaults_sides_an_estimate_and_the_picture(command, tmp_path):
    status, out, err = command(
        "solve", "--fine", 32, "--rhs", 1, "--dirichlet", "xmin=-y", "--neumann", "ymax=2"
    )
    assert (status, err) == (0, "")
    for text in (
        "coarse 4x4",
        "splod, degree 1, oversampling 3",
        "Dirichlet -y",
        "Neumann 2",
        "no-flow",
        "estimated error",
        "solution.png",
    ):
        assert text in out
    assert Image.open(tmp_path / "solution.png").width > 800


def test_two_ranks_print_one_json_object_and_nothing_else(command, tmp_path):
    flags = ["solve", *SMALL, "--rhs", "1", "--reference", "--estimate", "--well", "0.5,0.5=-1"]
    done = launch(2, "-m", "lod_hpc", *flags, "--json", "-coarse_ksp_view", cwd=tmp_path)
    assert done.returncode == 0 and "KSP Object: (coarse_)" in done.stderr
    report, alone = json.loads(done.stdout), command.json(*flags)
    for key in ("energy", "energy_error", "l2_error", "estimated_error", "boundary_flux"):
        assert report[key] == pytest.approx(alone[key], rel=1e-10)
    assert (report["fine_dofs"], report["coarse_dofs"], report["ranks"]) == (625, 64, 2)
    assert {"offline", "online"} <= report["seconds"].keys() and report["peak_memory_bytes"] > 1e8
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flags", [["--coefficient", "1.8 - x - y", *SMALL], ["--colour"]])
def test_bad_input_on_two_ranks_gives_one_message(tmp_path, flags):
    done = launch(2, "-m", "lod_hpc", "solve", *flags, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("lod-hpc: error") == 1
    assert "Traceback" not in done.stderr


def test_a_crash_on_one_rank_ends_the_job(tmp_path):
    code = (
        "from mpi4py import MPI; import lod_hpc.cli.request as request\n"
        "if MPI.COMM_WORLD.rank: request.Request = None\n"
        "import lod_hpc.__main__"
    )
    done = launch(2, "-c", code, "solve", *SMALL, cwd=tmp_path)
    assert done.returncode == 1 and "TypeError" in done.stderr


@pytest.mark.parametrize(
    ("fine", "shape"), [("12", (13,)), ("12x8", (9, 13)), ("8x6x6", (7, 7, 9))]
)
def test_outputs_of_a_linear_solution(command, tmp_path, fine, shape):
    outputs = [word for name in ("u.npy", "u.PNG", "u.pvd", "u.pvd") for word in ("--output", name)]
    command.json(
        "solve",
        "--fine",
        fine,
        "--dimension",
        len(shape),
        "--coarse",
        2,
        "--size",
        2,
        "--coefficient",
        3,
        "--rhs",
        0,
        "--dirichlet",
        "all=5*x",
        "--reference",
        "--estimate",
        *outputs,
    )
    assert np.allclose(np.load("u.npy"), np.broadcast_to(np.linspace(0, 10, shape[-1]), shape))
    (path,) = (tmp_path / "u").glob("*.vtu")
    piece = meshio.read(path)
    assert np.allclose(piece.point_data["u"], 5 * piece.points[:, 0])
    assert np.allclose(piece.cell_data["flux"][0], [-15, 0, 0])
    assert {
        "estimated_error",
        "coefficient",
    } <= piece.cell_data.keys() and "error" in piece.point_data
    assert Image.open("u.PNG").format == "PNG"


def test_a_mesh_with_a_value_for_each_region(command, tmp_path):
    l_shape(tmp_path / "l.msh", 2)
    report = command.json(
        "solve",
        "--mesh",
        "l.msh",
        "--refine",
        2,
        "--coefficient",
        "sand=2,clay=0.5",
        "--rhs",
        1,
        "--dirichlet",
        "inlet=4",
        "--well",
        "-0.5,0.5=1",
        "--output",
        "u.npy",
        "--output",
        "u.png",
    )
    assert report["boundary_flux"] == pytest.approx({"inlet": 4, "untagged": 0})
    x, _, u = np.load("u.npy").T
    assert len(u) == report["fine_dofs"] == 225 and np.allclose(u[x == -1], 4)


def test_several_sources_give_a_list(command):
    np.save("f.npy", rough((8, 12)))
    report = command.json(
        "solve",
        "--fine",
        24,
        "--rhs",
        1,
        "--rhs",
        "-2",
        "--rhs",
        "f.npy",
        "--projected-load",
        "--output",
        "u.npy",
    )
    first, second, _ = (solution["energy"] for solution in report["solutions"])
    assert second == pytest.approx(4 * first) and np.load("u.npy").shape == (3, 25, 25)
    assert command.json("solve", "--rhs", "f.npy")["fine"] == [12, 8]


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
    ],
)
def test_a_case_file_has_the_flags_as_keys(command, tmp_path, encode):
    (tmp_path / "case").mkdir()
    np.save("case/k.npy", rough((12, 16)))
    lines = [
        'coefficient = "k.npy"',
        "coarse = [4, 3]",
        "size = 1",
        "degree = 0",
        'rhs = "5 / 2"',
        "reference = true",
        'output = "u.npy"',
        'well = ["0.5,0.5=1"]',
        'patch-solver = "condensed"',
        "[dirichlet]",
        "xmin = 1",
        "[solver_parameters]",
        'coarse_pc_type = "lu"',
    ]
    (tmp_path / "case/run.toml").write_bytes(encode("\n".join(lines)))
    report = command.json("solve", "case/run.toml", "--degree", 1)
    expected = command.json(
        "solve",
        "--coefficient",
        "case/k.npy",
        "--coarse",
        "4x3",
        "--size",
        1,
        "--rhs",
        2.5,
        "--well",
        "0.5,0.5=1",
        "--dirichlet",
        "xmin=1",
    )
    assert report["energy"] == pytest.approx(expected["energy"]) and "energy_error" in report
    assert (tmp_path / "case/u.npy").exists()


def test_high_contrast_chooses_the_adapted_method_or_earns_a_hint(command):
    np.save("k.npy", channels(24, 1e6))
    assert command.json("solve", "--coefficient", "k.npy")["method"] == "adapted"
    status, _, err = command("solve", "--coefficient", "k.npy", "--method", "splod", "--json")
    assert status == 0 and err.count("\n") == 1 and "--method adapted" in err


def test_a_tolerance_is_met_or_the_status_says_not(command):
    report = command.json("solve", *SMALL, "--tolerance", "1e-6", "--reference")
    assert report["energy_error"] < 1e-6 and report["cg_steps"] > 0
    assert "CG steps" in command("solve", *SMALL, "--tolerance", "1e-6", "--output", "u.npy")[1]
    assert "the error reached is" in command.refusal(
        "solve", *SMALL, "--tolerance", "1e-20", status=3
    )


def test_a_dry_run_builds_nothing(command, tmp_path):
    report = command.json("solve", "--fine", 256, "--oversampling", "ideal", "--dry-run")
    assert report["patches_computed"] == 0 and report["estimated_memory_bytes"] > 3e8
    assert "GB per rank" in command("solve", *SMALL, "--dry-run")[1] and not list(
        tmp_path.iterdir()
    )


def test_upscale_and_eigen(command):
    np.save("k.npy", np.tile([1.0, 4.0], (24, 12)))
    report = command.json(
        "upscale", "--coefficient", "k.npy", "--estimate", "--reference", "--output", "u.png"
    )
    assert report["effective"] == pytest.approx([1.6, 2.5]) == report["reference_effective"]
    assert (
        report["harmonic_mean"] == pytest.approx([1.6, 1.6])
        and max(report["estimated_error"]) < 1e-9
    )
    assert (
        "effective y      2.5"
        in command("upscale", "--coefficient", "k.npy", "--output", "u.npy")[1]
    )
    report = command.json(
        "eigen",
        "--coefficient",
        1,
        "--fine",
        32,
        "--count",
        3,
        "--reference",
        "--output",
        "m.npy",
        "--output",
        "m.pvd",
    )
    assert report["eigenvalues"] == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=5e-3)
    assert max(report["eigenvalue_errors"]) < 1e-3 and np.load("m.npy").shape == (3, 33, 33)
    assert "eigenvalue 6" in command("eigen", *SMALL)[1]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("eclipse/SPE10_MODEL1.DATA", []),
        ("eclipse/SPE9.DATA", []),
        ("eclipse/EightCells.grdecl", []),
        ("gslib/ti_strebelle.sgems", ["--phases", "0=1,1=1e4"]),
        ("images/berea_slice200.png", ["--phases", "0=1,255=1e-3"]),
    ],
)
@pytest.mark.filterwarnings("ignore:the estimated error is")  # rightly 6% for SPE10's model 1
def test_real_files_need_no_further_flag(command, real_data, name, flags):
    report = command.json(
        "solve", "--coefficient", real_data / name, *flags, "--estimate", "--reference"
    )
    assert report["estimated_error"] == pytest.approx(report["energy_error"], rel=0.1, abs=1e-12)

"""Each mistake gets status 2 and one message that names it, before any patch is solved."""

import numpy as np
import pytest
from problems import l_shape, write_gmsh

SQUARES = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)]


@pytest.fixture
def files(command, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "lod_hpc.offline.stage.solve_patches", lambda *_: pytest.fail("the long work began")
    )
    for name, value in {"good": 1, "zero": 0, "negative": -2, "nan": np.nan}.items():
        values = np.ones((12, 16))
        values[7, 3] = value
        np.save(f"{name}.npy", values)
    for name, matrix in {"skew": [[2, 1], [0, 2]], "indefinite": [[1, 2], [2, 1]]}.items():
        values = np.tile(np.eye(2), (12, 12, 1, 1))
        values[7, 3] = matrix
        np.save(f"{name}.npy", values)
    np.save("pickled.npy", np.array([{}]), allow_pickle=True)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "good.npy").read_bytes()[:-9])
    for name, text in {"key": "degre = 1", "syntax": "rhs = x + 1", "kind": "json = 1"}.items():
        (tmp_path / f"{name}.toml").write_text(text)
    l_shape(tmp_path / "l.msh", 1)
    write_gmsh(tmp_path / "twisted.msh", SQUARES, [[0, 1, 4, 3], [1, 2, 4, 5]])
    write_gmsh(tmp_path / "mixed.msh", SQUARES, [[0, 1, 4, 3], [1, 2, 5]], [3, 2])
    write_gmsh(
        tmp_path / "folded.msh", [(0, 0), (1, 0), (0, 1), (0.2, 0.2)], [[0, 1, 2], [1, 3, 2]], 2
    )
    write_gmsh(tmp_path / "apart.msh", [*SQUARES, (5, 5)], [[0, 1, 3], [2, 6, 5]], 2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--coefficient 0 --fine 8", "zero everywhere"),
        ("--coefficient zero.npy --well 0.21,0.62=1", "well at (0.21, 0.62) lies where the coeff"),
        ("--coefficient zero.npy --projected-load", "projected load"),
        ("--coefficient negative.npy --fine 32x24", "negative (-2) in cell x=3, y=7"),
        ("--coefficient nan.npy", "NaN in cell x=3, y=7"),
        ("--coefficient skew.npy", "not symmetric in cell x=3, y=7"),
        ("--coefficient indefinite.npy", "not positive definite in cell x=3, y=7"),
        ("--coefficient -1 --fine 8", "negative (-1) in cell x=0, y=0"),
        ("--coefficient missing.npy", "missing.npy"),
        ("--coefficient cut.npy", "cut.npy"),
        ("--coefficient pickled.npy", "pickled"),
        ("--coefficient good.npy --fine 20x12", "must be a multiple"),
        ("--coefficient good.npy --coarse 2x2x2 --fine 16x12x4", "has 3 numbers"),
        ("--coefficient good.npy --dimension 3", "has 2 dimensions"),
        ("--coefficient sand=1 --fine 8", "a box has no regions"),
        ("--fine 20 --rhs good.npy", "must be a multiple"),
        ("--fine 16 --coarse 4 --degree 3", "p + 2 = 5 fine cells"),
        ("--fine 4 --coarse 8", "do not fit"),
        ("--fine 8x8 --coarse 2x2x2", "numbers"),
        ("--fine 0", "--fine"),
        ("--fine 8.5", "--fine"),
        ("--size 1xnan", "--size"),
        ("--dimension 4", "--dimension"),
        ("--degree -1", "degree"),
        ("--oversampling many", "--oversampling"),
        ("--method best", "unknown method 'best'"),
        ("--tolerance 0", "--tolerance"),
        ("--phases 0=1", "none is given"),
        ("--rhs foo(x)", "foo"),
        ("--rhs __import__('os')", "__import__"),
        ("--fine 8 --rhs z", "z"),
        ("--fine 8 --rhs log(x-0.5)", "the source is nan at"),
        ("--fine 8 --dirichlet all=1/x", "the Dirichlet data is inf at"),
        ("--fine 8 --dirichlet left=1", "unknown side 'left'"),
        ("--fine 8 --neumann zmin=1", "unknown side 'zmin'"),
        ("--fine 8 --dirichlet xmin", "SIDE=FORMULA"),
        ("--fine 8 --dirichlet xmin=1 --neumann xmin=0", "'xmin' is named twice"),
        ("--fine 8 --dirichlet all=1 --dirichlet xmin=0", "named twice"),
        ("--fine 8 --neumann all=1 --rhs 1", "imbalance is 5"),
        ("--fine 8 --well 2,0.5=1", "(2, 0.5) is outside"),
        ("--fine 8 --well 0.5=1", "coordinates"),
        ("--mesh l.msh --well 0.5,0.5=1", "outside"),
        ("--mesh l.msh --dirichlet inlet=1 --neumann 7=0", "named twice"),
        ("--mesh l.msh --refine 1 --degree 1", "2 refinements"),
        ("--mesh l.msh --coefficient granite=1", "unknown region"),
        ("--mesh l.msh --fine 8", "--fine describes a box"),
        ("--mesh twisted.msh", "inverted"),
        ("--mesh folded.msh", "inverted"),
        ("--mesh mixed.msh", "mix"),
        ("--mesh apart.msh --neumann all=0 --rhs 0", "2 parts"),
        ("--refine 2", "needs --mesh"),
        ("--output nowhere/u.png", "cannot write nowhere/u.png"),
        ("--output u.jpg", "unknown format"),
        ("--save nowhere/s.h5", "cannot write"),
        ("--load good.npy", "not a stored space"),
        ("--fine 8 -patch_pc_type magic", "magic"),
        ("--fine 100000", "GB of memory"),
        ("--fine 4000 --dimension 3", "GB of memory"),
        ("--fine 512 --coarse 64 --degree 5 --oversampling ideal", "GB of memory"),
        ("key.toml", "unknown key 'degre'. Did you mean 'degree'?"),
        ("syntax.toml", "line 1"),
        ("kind.toml", "true or false"),
        ("missing.toml", "missing.toml"),
        ("--coef 1", "unrecognized"),
    ],
)
def test_refusal(command, files, flags, message):
    assert message in command.refusal("solve", *flags.split())

"""The measurements. Each takes a scratch folder, and compares runs that it makes side by side."""

import math
import os
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from unittest.mock import patch

import numpy as np
from processes import Report, lod, multigrid, plain, random_coefficient, square_mesh

import lod_hpc

SMALL = {"fine": 512, "coarse": 16, "degree": 1, "oversampling": 2, "method": "splod"}
WIDE = SMALL | {"degree": 3, "oversampling": 3}
DEEP = SMALL | {"degree": 2, "oversampling": 3}
TOTAL = {"degree": 2, "polynomials": "total"}
TUNINGS = ["gamg-sor", "boomeramg-0.7", "boomeramg-0.25", "gamg"]  # the first two suit large grids
KEPT = (
    *("wall", "further", "seconds", "flops", "energy", "coarse_dofs", "cg_steps"),
    *("coarse", "degree", "oversampling", "method", "polynomials", "coarse_solver"),
)


def solve(coefficient: object, ranks: int = 1, further: int = 0, **flags: object) -> Report:
    """What is kept of a run. Its memory is the sum over the ranks. See command.py on `further`."""
    with patch.dict(os.environ, FURTHER=str(further)):
        report = lod(ranks, **{"coefficient": coefficient, "rhs": 1} | flags)
    memory = sum(rank["peak_memory_bytes"] for rank in report["by_rank"])
    return {name: report[name] for name in KEPT if name in report} | {"memory_bytes": memory}


def planned(coefficient: object, ranks: int = 1, **flags: object) -> int:
    """The bytes that `--dry-run` expects, for all ranks."""
    report = lod(ranks, coefficient=coefficient, **flags, dry_run=True)
    return ranks * report["estimated_memory_bytes"]


def fastest(reports: Iterable[Report]) -> Report:
    """Of repeated runs, the one that the machine disturbed least."""
    return min(reports, key=lambda report: report["wall"])


def data_file(name: str) -> Path:
    return Path(os.environ["LOD_HPC_DATA"]) / name


def beside_multigrid(run: Report, hard: list[Report]) -> Report:
    """The run with its error, and with G at that error under the best of the tunings."""
    # The solution is Galerkin's, so its error follows from the two energies.
    error, found = abs(1 - run["energy"] / hard[0]["energy"]) ** 0.5, []
    for report in hard:
        steps = int(np.argmax(np.array(report["errors"]) <= error))
        found.append({"wall": report["wall"][steps], "again": report["solving"][steps]})
        found[-1] |= {"iterations": steps, "tuning": report["tuning"]}
    best, paid = fastest(found), {}
    for way, seconds in run["further"].items():
        # The space has paid for itself once it is ahead of every tuning.
        each = seconds / (100 if way == "hundred_moments" else 1)
        if way != "estimate" and all(one["again"] > each for one in found):
            behind = (max(run["wall"] - one["wall"], 0) / (one["again"] - each) for one in found)
            paid[way] = 1 + math.ceil(max(behind))
    compared = {"G": best, "tunings": found, "over_G": run["wall"] / best["wall"], "paid": paid}
    return run | {"energy_error": error} | compared


def against_baselines(
    coefficient: Path, cells: int, cases: dict[str, Report], rounds: int = 1, direct: str = "mumps"
) -> Report:
    """The whole space and one solve against B and G, and the memory against its estimate."""
    # First on a tiny grid, so that the kernels are compiled.
    plain(coefficient, 4, direct)
    degree = next(iter(cases.values())).get("degree", 1)
    solve(1, fine=12, coarse=2, degree=degree, dimension=np.load(coefficient).ndim)
    soft = fastest(plain(coefficient, cells, direct) for _ in range(rounds))
    hard, runs = multigrid(coefficient, cells, TUNINGS[: 4 if cells < 2000 else 3]), {}
    if not math.isclose(hard[0]["energy"], soft["energy"], rel_tol=1e-8):
        raise AssertionError("B and G have not solved the same problem")
    for name, flags in cases.items():
        is_plain = "tolerance" not in flags
        run = fastest(solve(coefficient, further=2 * is_plain, **flags) for _ in range(rounds))
        run = beside_multigrid(run, hard) | {"over_B": run["wall"] / soft["wall"]}
        runs[name] = run | ({"planned_bytes": planned(coefficient, **flags)} if is_plain else {})
    return {direct: soft, "runs": runs}


def square(folder: Path) -> Report:
    cases = {"512², p = 1, ℓ = 2": SMALL, "512², p = 3, ℓ = 3": WIDE}
    return against_baselines(random_coefficient(folder, 128, 128), 512, cases, rounds=2)


def large_square(folder: Path) -> Report:
    cases = {"2048², p = 2, ℓ = 3": DEEP | {"fine": 2048, "coarse": 32}}
    return against_baselines(random_coefficient(folder, 128, 128), 2048, cases)


def many_sources(folder: Path) -> Report:
    """Against CHOLMOD, whose kept factors are the fastest for a further source."""
    cases = {"1024², p = 2, ℓ = 3": DEEP | {"fine": 1024}}
    return against_baselines(random_coefficient(folder, 128, 128), 1024, cases, direct="cholmod")


def cube(folder: Path) -> Report:
    cases = {"64³, noise": {}, "64³, noise, p = 2": TOTAL}
    return against_baselines(random_coefficient(folder, 64, 64, 64), 64, cases)


def electrode_window(folder: Path, cells: int) -> Path:
    window, phases = ",".join(f"{axis}=0:{cells}" for axis in "xyz"), {0: 1, 85: 1e-6, 170: 1e-3}
    field = lod_hpc.read_field(data_file("images/electrode.tiff"), phases=phases, window=window)
    np.save(path := folder / f"electrode-{cells}.npy", field.read())
    return path


def electrode(folder: Path) -> Report:
    cases = {"64³, electrode": {}, "64³, electrode, p = 2": TOTAL}
    cases["64³, electrode, 1e-4"] = {"tolerance": 1e-4}
    return against_baselines(electrode_window(folder, 64), 64, cases)


def large_electrode(folder: Path) -> Report:
    """128³ voxels beside 64³. B does not fit."""
    small, path = solve(electrode_window(folder, 64)), electrode_window(folder, 128)
    run = beside_multigrid(solve(path, further=1), multigrid(path, 128, TUNINGS[:2]))
    more = {"over_small": run["wall"] / small["wall"], "planned_bytes": planned(path)}
    return {"small": small, "runs": {"128³, electrode": run | more}}


def spe10(folder: Path) -> Report:
    """All of SPE10 with a drop along y. B does not fit."""
    model = data_file("spe10/model2.npz")
    with np.load(model) as arrays:
        diagonal = np.stack([arrays[name] for name in ("kx", "kx", "kz")], axis=-1)
    np.save(path := folder / "spe10.npy", diagonal.astype(float))
    flags = {"size": "1200x2200x170", "dirichlet": ["ymin=1", "ymax=0"], "rhs": 0}
    expected, run = planned(model, **flags), solve(model, further=2, **flags)
    run = beside_multigrid(run, multigrid(path, 60, TUNINGS[:2], 1200, 2200, 170))
    return {"runs": {"SPE10": run | {"planned_bytes": expected}}}


def two_ranks(folder: Path) -> Report:
    """Five pairs of runs on one rank and on two, and the median of their ratios."""
    coefficient, flags = random_coefficient(folder, 304, 304), SMALL | {"fine": 1216, "coarse": 76}
    pairs = [[solve(coefficient, ranks, **flags) for ranks in (1, 2)] for _ in range(5)]
    walls = [one["wall"] / two["wall"] for one, two in pairs]
    builds = [one["seconds"]["offline"] / two["seconds"]["offline"] for one, two in pairs]
    medians = {"speed_up": statistics.median(walls), "of_build": statistics.median(builds)}
    return medians | {"speed_ups": walls, "of_builds": builds, "last": pairs[-1]}


def variants(folder: Path) -> Report:
    """The saddle solver, a periodic A, a mesh and the adapted method, each beside its rival."""
    coefficient = random_coefficient(folder, 128, 128)
    np.save(periodic := folder / "periodic.npy", np.tile(np.load(coefficient)[:8, :8], (32, 32)))
    mesh = {"mesh": square_mesh(folder, 16), "degree": 1, "oversampling": 2, "method": "splod"}
    few, many = SMALL | {"fine": 128, "coarse": 8}, SMALL | {"fine": 768, "coarse": 32}
    berea = {"phases": "0=1e6,255=1", "coarse": 16, "degree": 1, "oversampling": 3}
    solve(1, **mesh | {"oversampling": 0}, refine=2)
    solve(1, fine=8, coarse=2, degree=1, patch_solver="saddle")
    return {
        "box": solve(coefficient, **SMALL),
        "unstructured": solve(coefficient, **mesh, refine=5),
        "condensed": solve(coefficient, **few),
        "saddle": solve(coefficient, **few, patch_solver="saddle"),
        "random": solve(random_coefficient(folder, 256, 256), **many),
        "periodic": solve(periodic, **many),
        "splod": solve(data_file("images/berea_slice200.png"), **berea, method="splod"),
        "adapted": solve(data_file("images/berea_slice200.png"), **berea, method="adapted"),
    }


def growth(folder: Path) -> Report:
    """Ten times the elements, twice over, at H/h = 16."""
    return {
        count**2: solve(
            random_coefficient(folder, 4 * count, 4 * count),
            **SMALL | {"fine": 16 * count, "coarse": count},
        )
        for count in (10, 32, 101)
    }


def largest(folder: Path) -> Report:
    """The paper's largest case."""
    flags = {"fine": 512, "coarse": 64, "degree": 3, "oversampling": 5}
    return solve("A1", 2, **flags) | {"planned_bytes": planned("A1", 2, **flags)}


def storage(folder: Path) -> Report:
    """Loading against building, and a build with a checkpoint against one without."""
    coefficient, flags = random_coefficient(folder, 128, 128), WIDE | {"fine": 1024}
    path = folder / "space.h5"
    return {
        "built": solve(coefficient, **flags, save=path),
        "loaded": solve(coefficient, load=path),
        "checkpointed": solve(coefficient, **flags, checkpoint=folder / "checkpoint"),
        "bytes": path.stat().st_size,
    }


PARTS: dict[str, Callable[[Path], Report]] = {
    part.__name__: part
    for part in (
        *(square, many_sources, large_square, cube, electrode, large_electrode, spe10, two_ranks),
        *(variants, growth, largest, storage),
    )
}

"""The measurements. Each takes a scratch folder, and compares runs that it makes side by side."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
from processes import HERE, Report, lod, plain, python, random_coefficient, square_mesh

import lod_hpc

SMALL = {"fine": 512, "coarse": 16, "degree": 1, "oversampling": 2}
WIDE = SMALL | {"degree": 3, "oversampling": 3}
CUBE = {"fine": 64, "coarse": 8, "degree": 1, "oversampling": 1}


def solve(coefficient: object, ranks: int = 1, **flags: object) -> Report:
    return lod(ranks=ranks, **{"coefficient": coefficient, "rhs": 1, "method": "splod"} | flags)


def summary(report: Report) -> Report:
    """What is kept of a run."""
    kept = (
        "wall",
        "seconds",
        "flops",
        "energy",
        "coarse_dofs",
        "peak_memory_bytes",
        "estimated_error",
        "energy_error",
    )
    return {name: report[name] for name in kept if name in report}


def fastest(reports: Iterable[Report]) -> Report:
    """Of repeated runs, the one that the machine disturbed least."""
    return min(reports, key=lambda report: report["wall"])


def against_plain(
    folder: Path, shape: tuple[int, ...], cases: list[Report], rounds: int = 1
) -> Report:
    """The whole space and one solve against one fine solve, and the memory against its estimate."""
    coefficient, solvers = random_coefficient(folder, *shape), ("mumps", "cholmod", "gamg")
    # Once on a tiny grid first, so that the kernels are compiled.
    plain(coefficient, 4, "mumps")
    solve(1, fine=8, coarse=2, degree=1, dimension=len(shape))
    theirs, ours = [], []
    for _ in range(rounds):
        theirs.append(plain(coefficient, cases[0]["fine"], *solvers))
        ours.append([solve(coefficient, **flags) for flags in cases])
    others, runs = {name: fastest(found[name] for found in theirs) for name in solvers}, []
    for flags, repeats in zip(cases, zip(*ours, strict=True), strict=True):
        run, planned = flags | summary(fastest(repeats)), solve(coefficient, **flags, dry_run=True)
        run["estimated_memory_bytes"] = planned["estimated_memory_bytes"]
        run["over_B"] = run["wall"] / others["mumps"]["wall"]
        # The Galerkin error follows from the two energies.
        run["energy_error"] = max(1 - run["energy"] / others["mumps"]["energy"], 0) ** 0.5
        runs.append(run)
    return {"plain": others, "runs": runs}


def many_sources(folder: Path) -> Report:
    """The first source and one more, for the space and for each plain solver."""
    coefficient = random_coefficient(folder, 128, 128)
    flags = SMALL | {"fine": 1024, "degree": 2, "oversampling": 3}
    first = solve(coefficient, **flags)["wall"]
    others = plain(coefficient, 1024, "mumps", "cholmod", "gamg")
    (again,) = python(HERE / "online.py", coefficient, *flags.values())[2]
    return {"first": first, "again": again, "plain": others}


def variants(folder: Path) -> Report:
    """The saddle solver, a periodic coefficient and an unstructured mesh, against the box."""
    coefficient = random_coefficient(folder, 128, 128)
    np.save(periodic := folder / "periodic.npy", np.tile(np.load(coefficient)[:8, :8], (32, 32)))
    mesh, few = (
        {"mesh": square_mesh(folder, 16), "degree": 1, "oversampling": 2},
        SMALL | {"fine": 256},
    )
    many = SMALL | {"fine": 768, "coarse": 32}
    solve(1, **mesh | {"oversampling": 0}, refine=2)
    solve(1, fine=8, coarse=2, degree=1, patch_solver="saddle")
    runs = {
        "box": solve(coefficient, **SMALL),
        "unstructured": solve(coefficient, **mesh, refine=5),
        "condensed": solve(coefficient, **few),
        "saddle": solve(coefficient, **few, patch_solver="saddle"),
        "random": solve(random_coefficient(folder, 256, 256), **many),
        "periodic": solve(periodic, **many),
    }
    return {name: summary(run) for name, run in runs.items()}


def adapted(folder: Path) -> Report:
    """The adapted method against sp-LOD at equal ℓ."""
    data, runs = Path(os.environ["LOD_HPC_DATA"]), {}
    berea = {
        "coefficient": data / "images/berea_slice200.png",
        "phases": "0=1e6,255=1",
        "coarse": 16,
    }
    block = {
        "coefficient": data / "images/electrode.tiff",
        "phases": "0=1,85=1e-6,170=1e-3",
        "coarse": 6,
    }
    block["window"] = "x=0:48,y=0:48,z=0:48"
    for name, flags, layers in [("Berea", berea, 2), ("Berea", berea, 3), ("electrode", block, 1)]:
        for method in ("splod", "adapted"):
            runs[f"{name} {layers} {method}"] = summary(
                solve(**flags, degree=1, oversampling=layers, method=method)
            )
    return runs


def growth(folder: Path) -> Report:
    """Ten times the elements, twice over, at H/h = 16."""
    runs = {}
    for count in (10, 32, 101):
        coefficient = random_coefficient(folder, 4 * count, 4 * count)
        runs[count**2] = summary(
            solve(coefficient, **SMALL | {"fine": 16 * count, "coarse": count})
        )
    return runs


def largest(folder: Path) -> Report:
    """The paper's largest case."""
    flags = {"fine": 512, "coarse": 64, "degree": 3, "oversampling": 5, "ranks": 2}
    run = lod(**flags)
    estimate = lod(**flags, dry_run=True)["estimated_memory_bytes"]
    return summary(run) | {"by_rank": run["by_rank"], "estimated_memory_bytes": estimate}


def ranks(folder: Path) -> Report:
    """One problem on more and more ranks. Beyond the cores, only each rank's own share counts."""
    coefficient = random_coefficient(folder, 256, 256)
    flags = SMALL | {"fine": 1024, "coarse": 32, "oversampling": 3}
    runs: dict[int, list[Report]] = {}
    for count in (1, 2, 1, 2, 4, 16):
        where = "distributed" if count > 2 else "auto"
        runs.setdefault(count, []).append(solve(coefficient, count, **flags, coarse_solve=where))
    best = {count: fastest(repeats) for count, repeats in runs.items()}
    return {count: summary(run) | {"by_rank": run["by_rank"]} for count, run in best.items()}


def storage(folder: Path) -> Report:
    """Loading against building, and a build with a checkpoint against one without."""
    coefficient, flags = random_coefficient(folder, 128, 128), WIDE | {"fine": 1024}
    path = folder / "space.h5"
    rounds = [
        {
            "built": solve(coefficient, **flags, save=path),
            "loaded": lod(load=path, rhs=1),
            "checkpointed": solve(coefficient, **flags, checkpoint=folder / f"checkpoint-{index}"),
        }
        for index in range(2)
    ]
    runs = {name: summary(fastest(found[name] for found in rounds)) for name in rounds[0]}
    return runs | {"bytes": path.stat().st_size}


def eigenvalues(folder: Path) -> Report:
    """100 eigenvalues on A1, against shift-and-invert on the fine matrices."""
    np.save(folder / "A1.npy", lod_hpc.paper_coefficient("A1").read())
    ours, fine = (
        lod("eigen", count=100, fine=1024),
        plain(folder / "A1.npy", 1024, "eigen")["eigen"],
    )
    error = np.abs(np.divide(ours["eigenvalues"], fine["eigenvalues"]) - 1).max()
    return summary(ours) | {
        "coarse": ours["coarse"],
        "fine_wall": fine["wall"],
        "largest_error": error,
    }


def tarbert(folder: Path) -> Report:
    """32 layers of SPE10, in feet."""
    block = Path(os.environ["LOD_HPC_DATA"]) / "spe10/tarbert_block.npz"
    flags = {
        "size": "1200x2200x64",
        "coarse": "8x16x4",
        "degree": 1,
        "oversampling": 1,
        "method": "adapted",
    }
    run = solve(block, 2, **flags, reference=True, estimate=True)
    return flags | summary(run) | {"by_rank": run["by_rank"]}


PARTS: dict[str, Callable[[Path], Report]] = {
    "square": partial(against_plain, shape=(128, 128), cases=[SMALL, WIDE], rounds=3),
    "large_square": partial(
        against_plain,
        shape=(128, 128),
        cases=[{"fine": 2048, "coarse": 32, "degree": 2, "oversampling": 3}],
    ),
    "cube": partial(against_plain, shape=(32, 32, 32), cases=[CUBE, CUBE | {"oversampling": 2}]),
} | {
    part.__name__: part
    for part in (
        many_sources,
        variants,
        adapted,
        growth,
        largest,
        ranks,
        storage,
        eigenvalues,
        tarbert,
    )
}

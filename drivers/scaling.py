"""The figures of docs/scaling.md, in drivers/results/scaling.json.

`weak` gives each of 1, 4, 16 and 64 ranks the same work, `iterations` counts the steps of the
coarse solve on growing grids, and `model` measures what the model for a billion unknowns needs.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

RESULTS = Path(__file__).parent / "results" / "scaling.json"
# The method, the coefficient, and the Dirichlet sides.
CASES = {
    "splod-noise": ("splod", "noise", "all"),
    "adapted-pores-floating": ("adapted", "pores", []),
    "splod-pores": ("splod", "pores", "all"),
}


class Clock:
    """CPU time without that of the calls it `ignores`, in which waiting ranks spin."""

    def __init__(self) -> None:
        self._ignored, self._depth = 0.0, 0

    def __call__(self) -> float:
        return time.process_time() - self._ignored

    def ignores(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **more: Any) -> Any:
            start, self._depth = time.process_time(), self._depth + 1
            try:
                return function(*arguments, **more)
            finally:
                self._depth -= 1
                self._ignored += 0 if self._depth else time.process_time() - start

        return timed


class Ignored:
    """A communicator whose calls the clock ignores."""

    def __init__(self, comm: Any, clock: Clock) -> None:
        self._comm, self._clock = comm, clock

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._comm, name)
        return self._clock.ignores(found) if callable(found) else found


def coefficient(kind: str, cells: int) -> np.ndarray:
    """Noise in [1, 10], or pores some five cells wide that conduct 1e6 and fill 38%."""
    from scipy.ndimage import gaussian_filter

    random = np.random.default_rng(0)
    if kind == "noise":
        return 10 ** random.random((cells, cells))
    smooth = gaussian_filter(random.standard_normal((cells, cells)), 2.0, mode="wrap")
    return np.where(smooth > 0.3 * smooth.std(), 1e6, 1.0)


def weak() -> dict[str, Any]:
    """The most that any rank takes for 16² elements of 8² cells, with p = 1 and ℓ = 2."""
    from mpi4py import MPI

    from lod_hpc import Box, MultiscaleSpace
    from lod_hpc.parallel.ranks import Ranks, ranks_of
    from lod_hpc.parallel.scatter import Scatter

    ranks, clock = ranks_of(), Clock()
    ranks.comm, ranks.machine = Ignored(ranks.comm, clock), Ignored(ranks.machine, clock)
    for kind, name in ((Ranks, "exchange"), (Scatter, "gather"), (Scatter, "add")):
        setattr(kind, name, clock.ignores(getattr(kind, name)))
    rough, count = "2 + sin(7000*x*y + 900*x)", 16 * math.isqrt(ranks.size)
    MultiscaleSpace(Box(3), rough, 8, 1, 2, comm=MPI.COMM_SELF).solve(1)  # loads all the code
    idle, start = psutil.Process().memory_info().rss, clock()
    options = {"coarse_solve": "distributed", "build": False}
    space = MultiscaleSpace(Box(count), rough, 8, 1, 2, "splod", **options)
    space.check_memory()
    setup = clock() - start
    space.solve(1)
    found = space.statistics()
    mine = found["by_rank"][ranks.rank]
    added = mine["peak_memory_bytes"] - idle
    return {
        **{name: max(rank[name] for rank in found["by_rank"]) for name in mine},
        "setup_seconds": ranks.max(setup),
        "added_memory_bytes": ranks.max(added),
        "coarse_iterations": found["coarse_iterations"],
    }


def iterations(case: str, count: str) -> dict[str, Any]:
    """CG's steps for count² elements of 8² cells, with p = 1 and ℓ = 1."""
    from lod_hpc import Box, MultiscaleSpace

    method, kind, sides = CASES[case]
    values = coefficient(kind, 8 * int(count))
    options = {"coarse_solve": "distributed", "dirichlet_sides": sides}
    space = MultiscaleSpace(Box(int(count)), values, None, 1, 1, method, **options)
    space.solve("x - 0.5", projected_load=True)
    found = space.statistics()
    names = ("coarse_solver", "coarse_iterations", "seconds")
    return {"coarse_dofs": space.coarse_dofs, **{name: found[name] for name in names}}


def model() -> dict[str, Any]:
    """One rank's share of 1,024: the topology of 31² of 992² elements, and the work for 31²."""
    from lod_hpc import Box, MultiscaleSpace
    from lod_hpc.geometry.boundary import Boundary
    from lod_hpc.geometry.box_mesh import BoxMesh
    from lod_hpc.geometry.numbering import Numbering
    from lod_hpc.geometry.patches import Patch

    process = psutil.Process()
    before, start = process.memory_info().rss, time.process_time()
    mesh = BoxMesh([np.linspace(0, 1, 992 * 32 + 1)] * 2, (992, 992), (0, 1))
    boundary, numbering = Boundary(mesh, "all"), Numbering(mesh)
    for element in range(300 * 961, 301 * 961):
        Patch(mesh, mesh.neighbourhoods(np.array([element]), 3).indices, boundary.fixed)
        numbering.of(element)
    topology = {
        "topology_seconds": time.process_time() - start,
        "topology_bytes": process.memory_info().rss - before,
    }
    del mesh, boundary, numbering
    values = coefficient("noise", 992)
    space = MultiscaleSpace(Box(31), values, None, 1, 3, "splod", coarse_solve="distributed")
    moments = space.moments(1)
    start = time.process_time()
    space.solve_moments(moments)
    return topology | {"coarse_solve_seconds": time.process_time() - start} | space.statistics()


def record(ranks: int, *words: str) -> None:
    """Run one measurement in new processes, and store it under its words."""
    line = ["mpiexec", "--oversubscribe", "-n", str(ranks), sys.executable, __file__, "one", *words]
    polite = {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}
    done = subprocess.run(line, env=os.environ | polite, stdout=subprocess.PIPE, check=True)
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    name = f"{' '.join(words)} on {ranks}"
    results[name] = json.loads(done.stdout, parse_float=lambda text: float(f"{float(text):.4g}"))
    RESULTS.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
    print(name, results[name], flush=True)


def main() -> None:
    if sys.argv[1:2] == ["one"]:
        from mpi4py import MPI

        found = {"weak": weak, "iterations": iterations, "model": model}[sys.argv[2]](*sys.argv[3:])
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(found))
        return
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["weak", "iterations", "model"])
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 4, 16, 64], help="squares")
    parser.add_argument("--elements", nargs="+", default=["32", "256"], help="along each axis")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    flags = parser.parse_args()
    if "model" in flags.parts:
        record(1, "model")
    for ranks in flags.ranks if "weak" in flags.parts else ():
        record(ranks, "weak")
    for case in flags.cases if "iterations" in flags.parts else ():
        for count in flags.elements:
            record(2, "iterations", case, count)


if __name__ == "__main__":
    main()

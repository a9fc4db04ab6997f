"""Prints results that must not depend on the ranks, and writes into the current folder."""

import json
import pickle
import warnings

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from mpi4py import MPI
from problems import channels, rough

import lod_hpc
from lod_hpc import Box, MultiscaleSpace
from lod_hpc.offline import multigrid, system

warnings.filterwarnings("ignore", "the estimated error is", lod_hpc.LodWarning)
POINTS = np.random.default_rng(0).random((4, 2))


def facts(solution):
    flux = solution.boundary_flux.values()
    return [
        solution.energy,
        *solution.at(POINTS),
        *solution.errors(),
        *flux,
        solution.estimate().error,
    ]


def failure(action):
    """The error on each rank."""
    try:
        action()
    except Exception as error:
        return MPI.COMM_WORLD.allgather(f"{type(error).__name__}: {error}")


def results():
    data = {"dirichlet": "x^2", "neumann": {"ymin": "x"}, "wells": {(0.5, 0.5): 1}}
    mixed = {"dirichlet_sides": ["xmin", "ymax"]}
    values = channels(26, 1e3)
    for method in ("splod", "plod", "adapted"):
        space = MultiscaleSpace(Box((5, 4)), values, None, 1, 1, method, **mixed)
        yield method, facts(space.solve("x", **data))
    yield "array", space.solve(1).array().ravel()
    yield "matrix", np.linalg.eigvalsh(space.vary(method="splod").coarse_matrix().toarray())
    yield "eigenvalues", (pairs := lod_hpc.eigenpairs(space, 3)).values
    yield "fine eigenvalues", [*pairs.reference(), *pairs.modes[1].at(POINTS)]
    yield "effective", lod_hpc.upscale(space).values
    yield "improved", facts(space.solve("x", **data).improved(1e-3))[:5]
    solution = space.solve("x", **data)
    for name in ("u.pvd", "u.png", "u.npy"):
        lod_hpc.write(name, solution, reference=solution.reference(), estimate=solution.estimate())
    space.save("space.h5")

    small = rough((12, 12))
    alone = MultiscaleSpace(Box(1), small, None, 1, 1, coarse_solve="distributed")
    yield (
        "one element",
        facts(alone.solve("exp(x)", dirichlet="y")),
    )
    saddle = MultiscaleSpace(Box(3), small, None, 1, 1, patch_solver="saddle", **mixed)
    yield "saddle", facts(saddle.solve("x", **data))
    multigrid._GROUPS[2] = (6, 1)  # so that there are several
    for sides in ("all", []):
        space = MultiscaleSpace(
            Box(4), rough((20, 20)), None, 1, 1, dirichlet_sides=sides, coarse_solve="distributed"
        )
        solution = space.solve("x - y", projected_load=True)
        assert space.statistics()["coarse_solver"] == "multigrid"
        yield f"distributed {sides}", [solution.energy, *solution.at(POINTS)]
    space.save("distributed.h5")
    system.solves_directly = lambda *_: False
    loaded = MultiscaleSpace.load("distributed.h5", coarse_solve="root")
    yield "loaded", loaded.solve("x - y").at(POINTS)
    system.solves_directly = lambda *_: True

    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 2)
    x, y = fd.SpatialCoordinate(hierarchy[-1])
    function = fd.Function(fd.FunctionSpace(hierarchy[-1], "DG", 0)).interpolate(
        2 + fd.sin(30 * x * y)
    )
    solution = MultiscaleSpace(hierarchy, function, None, 1, 1, dirichlet_sides=[1, 4]).solve(x * y)
    yield "hierarchy", [*facts(solution), fd.assemble(solution.function * x * fd.dx)]
    on_own_mesh = saddle.solve(1).function
    yield "function", [fd.assemble(on_own_mesh * fd.dx), fd.assemble(on_own_mesh * fd.ds(2))]
    yield from on_parts()


def on_parts():
    """What rank 0 must not hold or send whole."""
    comm, values = MPI.COMM_WORLD, rough((12, 24))
    if comm.rank == 0:
        np.savetxt("k.txt", values)
    comm.Barrier()
    field = lod_hpc.read_field("k.txt", comm=comm, on_root=True)
    assert comm.rank == 0 or len(pickle.dumps(vars(field))) < values.nbytes / 2
    for fine in (None, (48, 24)):
        space = MultiscaleSpace(Box((4, 2), (2, 1), fine), "k.txt", None, 1, 1)
        assert space.differences(coefficient=values) == []
        yield f"scattered {fine}", [space.solve(field).energy]

    for counts in ((64,), (12, 20), (8, 6, 6)):
        edges = [np.linspace(0, 1, count + 1) ** 1.5 for count in counts]
        solution = MultiscaleSpace(Box(2, edges=edges), 1, method="fine").interpolate("exp(x)")
        function = solution.function
        assert (get_level(function.function_space().mesh())[0] is None) == (comm.size == 1)
        measures = (fd.dx, fd.ds(1), fd.ds(2), fd.ds(2 * len(counts)))
        yield f"refined {counts}", [fd.assemble(function * measure) for measure in measures]


def failures():
    values = np.ones((12, 12))
    values[11, 10] = -1
    yield "cell", failure(lambda: MultiscaleSpace(Box(3), values))
    space = MultiscaleSpace(Box(3), 1, 4, 1, 1)
    yield "source", failure(lambda: space.solve("sqrt(1.9 - x - y)"))
    yield "callable", failure(lambda: space.solve(lambda x, y: 1 // int((x + y).max() < 1.9)))
    yield "file", failure(lambda: space.save("missing/space.h5"))


report = {
    "results": {name: list(values) for name, values in results()},
    "failures": dict(failures()),
}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(report))

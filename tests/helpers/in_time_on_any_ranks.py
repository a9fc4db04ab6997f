"""Prints results of eigenvalues, heat and waves that must not depend on the ranks."""

import json

from mpi4py import MPI
from problems import channels

import lod_hpc
from lod_hpc import Box, MultiscaleSpace
from lod_hpc.applications.eigen import solver as eigensolver


def results(assign=setattr):
    # On three ranks, one has no element.
    space = MultiscaleSpace(Box((2, 1)), channels(16, 30), dirichlet_sides="xmin", build=False)
    data = {"wells": {(0.7, 0.5): 1}, "pulse": "sin(t)^2", "dirichlet": "y * t^3", "density": "1+x"}
    for run in (lod_hpc.heat, lod_hpc.wave):
        result = run(space, end=1, steps=10, frames=2, probes=[(0.2, 0.3), (0.9, 0.9)], **data)
        errors = [*result.estimated_errors, result.errors()[1].energy]
        yield run.__name__, [*result.probe_values[-1], *errors]
    for name in ("u.npy", "u.csv", "u.pvd"):
        lod_hpc.write(name, result)
    for largest in (1500, 0):
        assign(eigensolver, "_LARGEST_DENSE", largest)
        pairs = lod_hpc.eigenpairs(space, 2, tolerance=1e-6 if largest else None)
        yield f"eigen {largest}", [*pairs.values, pairs.modes[1].at((0.2, 0.3))]


if __name__ == "__main__":
    report = {name: list(values) for name, values in results()}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(report))

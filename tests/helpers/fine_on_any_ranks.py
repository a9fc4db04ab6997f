"""Prints results of the fine method and of zeros that must not depend on the ranks."""

import json
import re

import numpy as np
from mpi4py import MPI
from problems import channels, rough

from lod_hpc import Box, InputError, MultiscaleSpace, upscale
from lod_hpc.fine import multigrid, solver

solver._LARGEST_FACTORISED = (0, 0, 0)
multigrid._LARGEST_SHARED = 300
DROP, POINTS = {"xmin": 1, "xmax": 0}, np.random.default_rng(0).random((20, 2))
pores = rough((40, 40)) * (rough((40, 40), seed=1) > 3.4)
samples = {
    "channels": (Box(4), channels(40, 1e8)),
    "one element": (Box(1), channels(20, 1e13)),
    "pores": (Box(5), pores),
    "fibres": (Box(4), {"kx": pores, "ky": pores.T}),
}
results = {}
for name, sample in samples.items():
    space = MultiscaleSpace(*sample, method="fine", dirichlet_sides=list(DROP))
    solution = space.solve(space.confined("x"), dirichlet=DROP)
    results[name] = [solution.energy, *solution.at(POINTS), *solution.boundary_flux.values()]
    results[name + " steps"] = solution.cg_steps
found = upscale(MultiscaleSpace(Box((3, 5)), pores, method="fine"), 1e-7)
results["bounds"] = [*found.values, *found.lower_bound, found.gap_causes.count("corners")]
for conditions in ("periodic", "linear"):
    stripes = np.indices((12, 9, 10)).sum(axis=0) % 5 < 2
    for name, values in (("pores", pores), ("stripes", stripes * rough(stripes.shape))):
        space = MultiscaleSpace(Box(size=1), values, build=False)
        found = upscale(space, 1e-7, conditions=conditions)
        results[f"{conditions} {name}"] = np.ravel([found.tensor, found.lower_tensor]).tolist()
closed = MultiscaleSpace(Box(5), pores, None, 1, 1, dirichlet_sides=[])
try:
    closed.check(1)
except InputError as error:
    results["refused at"] = [float(word) for word in re.findall(r"\d[\d.]*", str(error))]
results["closed"] = np.isnan(closed.interpolate(1).array()).sum(axis=1).tolist()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(results))

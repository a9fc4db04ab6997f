"""Run under mpiexec: updates, users' forms and Firedrake's data. It ends with an error or "ok"."""

import firedrake as fd
import numpy as np
from problems import rough

from lod_hpc import Box, MultiscaleSpace


def build(values, place):
    return MultiscaleSpace(Box(8), values, None, 1, 1, "adapted", coarse_solve=place)


for place in ("root", "distributed"):
    values = rough((32, 32))
    space = build(values, place)
    for cell in [(15, 15), (1, 2)]:
        values[cell] = values[cell[0] - 1, cell[1] - 2] = 1e4
        space = space.vary(coefficient=values)
    assert space.statistics()["patches_computed"] == 4
    fresh = build(values, place).solve(1, dirichlet={"xmin": 1})
    assert space.solve(1, dirichlet={"xmin": 1}).errors(fresh.array()).energy < 1e-10

nodal = space.function_space
u, v, (x, y) = fd.TrialFunction(nodal), fd.TestFunction(nodal), fd.SpatialCoordinate(nodal.mesh())
form = (u.dx(0) + x * u) * v * fd.dx
first, second = (matrix := space.assemble(form)).createVecs()
whole = np.random.default_rng(0).random((2, first.size))
first.array[:], second.array[:] = whole[:, slice(*first.owner_range)]
trial, test = space.expand(first).function, space.expand(whole[1]).function
assert np.isclose(second.dot(matrix * first), fd.assemble(form(test, trial)), rtol=1e-10)
with trial.dat.vec_ro as wanted:
    assert (space.prolongation() * first - wanted).norm() < 1e-10

source = fd.Function(nodal).interpolate(x * y)
for data, corrected in ((source, True), (source * v * fd.dx, False)):
    expected = space.solve("x*y", correct_source=corrected)
    assert space.solve(data, correct_source=corrected).errors(expected).energy < 1e-10
print("ok")

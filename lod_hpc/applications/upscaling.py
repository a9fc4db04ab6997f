"""The effective conductivity of a sample along each axis."""

from dataclasses import dataclass

import numpy as np

from lod_hpc.applications.tolerance import solve_to_tolerance
from lod_hpc.errors import InputError
from lod_hpc.fields.tensors import as_matrices
from lod_hpc.problem.domain import Domain
from lod_hpc.solution import Solution
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import AXES, Floats


@dataclass(frozen=True)
class Effective:
    """Effective conductivities, x first, with the means that bound them and their `solutions`."""

    values: tuple[float, ...]
    harmonic: tuple[float, ...]
    arithmetic: tuple[float, ...]
    solutions: tuple[Solution, ...]

    def estimate(self) -> tuple[float, ...]:
        """By how much, relatively, each value exceeds the fine mesh's: the energy error squared."""
        return tuple(solution.estimate().error ** 2 for solution in self.solutions)

    def reference(self) -> tuple[float, ...]:
        """The values from fine solves."""
        pairs = zip(self.values, self.solutions, strict=True)
        return tuple(value * u.reference().norms().energy ** 2 / u.energy for value, u in pairs)


def upscale(space: MultiscaleSpace, tolerance: float | None = None) -> Effective:
    """Put a unit drop along each axis, with no flow through the other sides.

    Each axis has Dirichlet sides of its own, so give a space with `build=False`. A `tolerance`
    bounds the solutions' energy errors. The sample is the bounding box: holes do not conduct.
    """
    mesh = space.plan.domain.mesh
    lengths, solutions, last = np.ptp(mesh.bounds, axis=0), [], space
    ends = [(f"{name}min", f"{name}max") for name in AXES[: mesh.dimension]]
    if missing := [side for pair in ends for side in pair if side not in mesh.aliases]:
        raise InputError(f"the mesh has no flat side {missing[0]}. Upscaling needs a box.")
    for name, own, (inlet, outlet) in zip(AXES, mesh.axis_names, ends, strict=False):
        folder = space.plan.asked.checkpoint and space.plan.asked.checkpoint / name
        along = last.vary(dirichlet_sides=(inlet, outlet), checkpoint=folder, build=False)
        drop = {inlet: 1.0, outlet: 0.0}
        if tolerance is None:
            solutions.append(along.solve(dirichlet=drop))
        else:
            solutions.append(solve_to_tolerance(along, 0.0, tolerance, dirichlet=drop))
        last, solutions[-1].name = solutions[-1].space, f"u_{own}"
    values = np.array([solution.energy for solution in solutions]) * lengths**2 / lengths.prod()
    harmonic, arithmetic = _means(last.plan.domain, float(lengths.prod()))
    found, lower, upper = (tuple(a.tolist()) for a in (values, harmonic, arithmetic))
    return Effective(found, lower, upper, tuple(solutions))


def _means(domain: Domain, volume: float) -> tuple[Floats, Floats]:
    """The bounds from a uniform flux and from a uniform gradient."""
    dimension = domain.mesh.dimension
    sums = np.zeros((3, dimension))
    for element, values in domain.coefficients.items():
        matrices, volumes = as_matrices(values, dimension), domain.space(element).cell_volumes
        inverses = (
            np.linalg.inv(matrices) if values.ndim == 3 else as_matrices(1 / values, dimension)
        )
        sums[0] += volumes @ np.diagonal(inverses, axis1=1, axis2=2)
        sums[1] += volumes @ np.diagonal(matrices, axis1=1, axis2=2)
        sums[2] += volumes.sum()
    resistance, conductance, filled = domain.ranks.sum(sums)
    return np.isclose(filled, volume, rtol=1e-9, atol=0) * volume / resistance, conductance / volume

"""On seeded random problems, a time-harmonic solution is within its estimate of an exact one."""

import numpy as np
import pytest
from judge import Judge
from scipy.sparse.csgraph import connected_components
from seeded import coefficient, lengths, noise, pattern, seeds, views
from told import unless_told

from lod_hpc import Box, MultiscaleSpace, helmholtz

pytestmark = pytest.mark.filterwarnings("ignore:.*(per wavelength|near a resonance)")
GRIDS = [(96,), (24, 24), (32, 16), (16, 24), (24, 24), (8, 8, 8), (24, 24)]
GIVEN = [{}, {}, {"method": "fine"}, {}, {"method": "plod"}, {}, {"degree": 0}, {"method": "lod"}]


class Case:
    """Random data of every kind, and the fine problem as dense matrices."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.cells = cells = GRIDS[seed % len(GRIDS)]
        self.size, shape = lengths(random, cells), cells[::-1]
        self.given, matrices = coefficient(random, shape, decades=4)
        conducts = np.ones(shape, bool)
        if len(cells) == 2 and seed % 3 == 1:
            conducts = noise(seed, 32)[: cells[1], : cells[0]] > -1
            self.given, matrices = ((a.T * conducts.T).T for a in (self.given, matrices))
        self.density = 10 ** (random.uniform(-3, 3) + random.random() * pattern(random, shape))
        least = np.linalg.eigvalsh(matrices)[..., 0][conducts]
        unit, width = np.median(least) / self.size.max(), (self.size / cells).max()
        speed = np.quantile(np.sqrt(least / self.density[conducts]), 0.1)
        self.frequency = speed / width * 10 ** random.uniform(-1.3, -0.2)

        names = [axis + end for axis in "xyz"[: len(cells)] for end in ("min", "max")]
        kinds = dict(zip(names, random.choice(list("AAADNR"), len(names)), strict=True))
        self.absorbing = [name for name in names if kinds[name] == "A" and seed % 5]
        self.held = [name for name in names if kinds[name] == "D"]
        self.robin = {n: 10 ** random.uniform(-2, 3) * unit for n in names if kinds[n] == "R"}
        self.reaction = (seed % 4 == 3) * conducts * self.frequency**2 * self.density
        self.reaction *= 2 * pattern(random, shape)
        self.value = random.choice([0.0, 2.0])

        self.judge = judge = Judge(matrices, self.size)
        terms = judge.mass(self.reaction) + sum(
            h * judge.side_mass(n) for n, h in self.robin.items()
        )
        self.stiffness = (judge.stiffness() + terms).astype(float)
        self.mass = judge.mass(self.density * conducts).astype(float)
        self.damping = np.zeros(self.mass.shape)
        for name in self.absorbing:
            axis = "xyz".index(name[0])
            self.damping += judge.side_mass(name, np.sqrt(self.density * matrices[..., axis, axis]))
        _, parts = connected_components(self.mass > 0)
        self.fixed = np.concatenate([judge.side(side) for side in self.held] or [np.empty(0, int)])
        anchors = [*parts[self.fixed], *parts[terms.any(axis=1)]]
        self.live = np.isin(parts, anchors or np.bincount(parts).argmax())
        is_live = (conducts.ravel() & self.live[judge.corners].all(axis=1)).reshape(shape)
        self.source = unit / self.size.max() * is_live * pattern(random, shape)

    def exact(self):
        matrix = self.stiffness - self.frequency**2 * self.mass - 1j * self.frequency * self.damping
        load = self.judge.load(self.source).astype(float)
        load += sum(h * self.judge.side_load(n).astype(float) for n, h in self.robin.items())
        nodal, free = np.zeros(len(load), complex), self.live.copy()
        nodal[self.fixed], free[self.fixed] = self.value, False
        free &= self.stiffness.diagonal() > 0
        nodal[free] = np.linalg.solve(matrix[free][:, free], (load - matrix @ nodal)[free])
        return nodal

    def norm(self, nodal):
        matrix = self.stiffness + self.frequency**2 * self.mass
        return np.sqrt(abs(nodal.conj() @ matrix @ nodal))

    def solve(self, view, tolerance, **given):
        space = MultiscaleSpace(
            view.box(self.cells, self.size),
            view.coefficient(self.given),
            dirichlet_sides=[view.name(side) for side in self.held],
            reaction=view.source * view.array(self.reaction),
            robin={view.name(side): view.flux * h for side, h in self.robin.items()} or None,
            build=False,
            **given,
        )
        return helmholtz(
            space,
            view.source * view.array(self.source),
            frequency=self.frequency,
            absorbing=[view.name(side) for side in self.absorbing],
            density=view.source * view.array(self.density),
            dirichlet={view.name(side): self.value for side in self.held},
            ambient={view.name(side): 1.0 for side in self.robin},
            tolerance=tolerance,
        )


@pytest.mark.parametrize("seed", seeds(8))
def test_a_solution_is_within_its_estimate_in_any_view(seed):
    case = Case(seed)
    view = list(views(case.random, case.size).values())[seed % 4]
    tolerance, exact = [None, None, 10 ** -case.random.uniform(2, 6)][seed % 3], case.exact()
    with unless_told("not met|cannot resolve|estimated error"):
        response = case.solve(view, tolerance, **GIVEN[seed % len(GIVEN)])
        found = np.nan_to_num(view.back(response.array())).ravel()
        error = case.norm((found - exact) * case.live) / case.norm(exact)
        assert error < (tolerance or 2e-2)
        assert error < 2 * response.estimated_errors + 1e-6


def on_any_ranks():
    """A sweep that the ranks share, many sources, and factors that they make together."""
    a, probes = np.exp(noise(3, 24)), [(0.1, 0.2), (0.8, 0.9)]
    data = {"absorbing": ["xmax", "ymin"], "probes": probes, "dirichlet": {"xmin": 1}}
    space = MultiscaleSpace(Box(4), a, None, 1, 1, "splod", dirichlet_sides="xmin")
    sweep = helmholtz(space, ["x", 0], frequency=[1, 2, 3], tolerance=1e-8, **data)
    points = np.linspace((0.1, 0.9), (0.9, 0.2), 9)
    many = helmholtz(space.vary(method="fine"), frequency=4, point_sources=points, **data)
    closed = helmholtz(MultiscaleSpace(Box(1, fine=12), 1, None, 3), 1, frequency=3, probes=probes)
    data = {"frequency": 4, "absorbing": "xmax", "probes": probes, "tolerance": 5e-2}
    lone = helmholtz(space, point_sources=points, **data)
    flows = list(sweep.field(2, 1).boundary_flux.values())
    found = {"sweep": sweep.probe_values, "many": many.probe_values, "flows": flows}
    found |= {"closed": closed.probe_values, "lone": lone.probe_values}
    return {name: [np.real(values), np.imag(values)] for name, values in found.items()}

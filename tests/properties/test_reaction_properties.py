"""Random problems with a reaction and Robin sides, against an independent dense solve."""

import numpy as np
import pytest
from judge import Judge
from seeded import coefficient, lengths, pattern, seeds, views
from told import honest_estimate, unless_told

from lod_hpc import Box, MultiscaleSpace, solve_to_tolerance

METHODS = ("splod", "plod", "adapted", "fine", "splod", "lod", "adapted", "fine")


class Case:
    """Data whose terms are of any relative size, and its exact fine solution."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.cells = [(24,), (12, 16), (16, 12), (6, 6, 6)][seed // 4 % 4]
        self.coarse = tuple(n // (3 if len(self.cells) == 3 else 4) for n in self.cells)
        shape, self.size = self.cells[::-1], lengths(random, self.cells)
        self.given, matrices = coefficient(random, shape, decades=5)
        unit, length = matrices[..., 0, 0].min(), self.size.max()
        self.reaction = 10 ** random.uniform(-3, 5) * unit / length**2 * pattern(random, shape)
        self.reaction *= seed % 3 > 0
        if seed % 5 == 4:  # zeros that nothing is cut off by, as every node is held
            self.reaction += 1e-3 * unit / length**2
            is_solid = random.random(shape) > 0.2
            self.given, matrices = (self.given.T * is_solid.T).T, (matrices.T * is_solid.T).T
        names = list(
            random.permutation([a + end for a in "xyz"[: len(shape)] for end in ("min", "max")])
        )
        level = random.choice([0, 300])
        self.robin = {
            n: 10 ** random.uniform(-3, 6) * unit / length for n in names[: seed % 3 % 2 + 1]
        }
        self.ambient = {name: level + random.normal() for name in self.robin}
        self.dirichlet = (
            {names[-1]: level + 1.0} if len(names) > len(self.robin) and seed % 2 else {}
        )
        self.source = unit / length**2 * random.normal()

        self.judge = judge = Judge(matrices, self.size)
        self.masses = {name: h * judge.side_mass(name) for name, h in self.robin.items()}
        self.inside = judge.stiffness() + judge.mass(self.reaction)
        self.matrix = self.inside + sum(self.masses.values())
        load = judge.load(np.full(shape, self.source))
        load += sum(self.ambient[name] * mass.sum(axis=1) for name, mass in self.masses.items())
        self.exact, free = np.zeros(len(load), np.longdouble), np.ones(len(load), bool)
        for name, value in self.dirichlet.items():
            self.exact[judge.side(name)], free[judge.side(name)] = value, False
        inverse = np.linalg.inv(self.matrix[free][:, free].astype(float))
        for _ in range(6):
            self.exact[free] += inverse @ (load - self.matrix @ self.exact)[free]

    def space(self, view, method, **more):
        return MultiscaleSpace(
            view.box(self.cells, self.size, self.coarse),
            view.coefficient(self.given),
            degree=1,
            oversampling=1,
            method=method,
            robin={view.name(name): view.flux * h for name, h in self.robin.items()},
            dirichlet_sides=[view.name(name) for name in self.dirichlet],
            **{"reaction": view.source * view.array(self.reaction)} | more,
        )

    def data(self, view):
        kinds = {"ambient": self.ambient, "dirichlet": self.dirichlet}
        return {k: {view.name(name): g for name, g in given.items()} for k, given in kinds.items()}

    def error(self, nodal):
        """Relative to the norm with u − G on the Robin sides, or to a(u, u) if that is less."""
        jumps = {name: self.exact - value for name, value in self.ambient.items()}
        size = (
            self.judge.energy(self.exact) + self.exact @ self.judge.mass(self.reaction) @ self.exact
        )
        size += sum(jump @ self.masses[name] @ jump for name, jump in jumps.items())
        size, error = min(size, self.exact @ self.matrix @ self.exact), nodal.ravel() - self.exact
        return float(np.sqrt(abs(error @ self.matrix @ error) / size))


@pytest.mark.parametrize("seed", seeds(16))
def test_estimates_tolerances_and_flows_are_true(seed, tmp_path):
    case, method = Case(seed), METHODS[seed % 8]
    view = list(views(case.random, case.size).values())[[0, 1, 3][seed % 3]]
    source, data = view.source * case.source, case.data(view)
    with unless_told("round-off"):
        if seed % 7 < 3:
            space = case.space(view, method, checkpoint=tmp_path / "patches")
        else:  # by way of a reaction that differs in one corner
            other = view.source * view.array(case.reaction).copy()
            other.flat[0] += view.source * abs(case.source)
            space = case.space(view, method, reaction=other)
            space = space.vary(reaction=view.source * view.array(case.reaction))
        if space.is_multiscale and seed % 3:
            space.save(tmp_path / "space.h5")
            space = MultiscaleSpace.load(tmp_path / "space.h5")
        solution = space.solve(source, **data)
        error, supply = case.error(view.back(solution.array())), case.source * case.size.prod()
        flows = np.array([*solution.boundary_flux.values(), solution.absorbed]) / view.rate
        assert flows.sum() == pytest.approx(supply, abs=1e-9 * abs(flows).sum())
        assert honest_estimate(solution).error > 0.5 * min(error, 1) - 1e-7

        accurate = solve_to_tolerance(space, source, 1e-6, **data)
        assert case.error(view.back(accurate.array())) < 2e-6
        energy = float(case.exact @ case.matrix @ case.exact)
        assert accurate.energy / view.rate == pytest.approx(energy, rel=1e-5)
        flows = {n: (m @ (case.exact - case.ambient[n])).sum() for n, m in case.masses.items()}
        largest = max(abs(supply), *(abs(f) / view.rate for f in accurate.boundary_flux.values()))
        for name, flow in flows.items():
            found = accurate.boundary_flux[view.name(name)] / view.rate
            assert found == pytest.approx(float(flow), abs=1e-3 * largest)


def on_any_ranks():
    random, found = np.random.default_rng(0), {}
    values = (1 + random.random((16, 16))) * (random.random((16, 16)) > 0.1)
    reaction = 50.0 * (random.random((16, 16)) > 0.7)
    for method in ("splod", "adapted", "fine"):
        space = MultiscaleSpace(Box(4), values, None, 1, 1, method, robin={"ymax": "1 + x"})
        for name, one in {"robin": space, "both": space.vary(reaction=reaction)}.items():
            solution = one.solve(one.confined(1), ambient="5 + x")
            numbers = [solution.energy, solution.absorbed, *solution.boundary_flux.values()]
            found[f"{method} {name}"] = numbers
            if one.is_multiscale:  # the fine method has only round-off to report
                errors = [honest_estimate(solution).error, *solution.errors()]
                found[f"{method} {name} errors"] = errors
    return found

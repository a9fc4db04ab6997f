"""Random problems on periodic boxes, against an independent dense solve and their own shifts."""

import numpy as np
import pytest
from judge import Judge
from seeded import coefficient, lengths, pattern, seeds, views
from told import honest_estimate, unless_told

from lod_hpc import Box, MultiscaleSpace, solve_to_tolerance

METHODS = ("splod", "plod", "adapted", "fine", "splod", "lod", "adapted", "fine")


class Case:
    """One axis or more is periodic. Another may have a Dirichlet side, and there may be zeros."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.coarse = [(5, 4), (2, 3), (4, 2, 2), (6,)][seed // 4 % 4]
        self.cells = tuple((3 if len(self.coarse) == 3 else 4) * n for n in self.coarse)
        shape, self.size = self.cells[::-1], lengths(random, self.cells)
        self.periodic = ["x", *(a for a in "yz"[: len(shape) - 1] if random.random() < 0.5)]
        self.sides = [a + "min" for a in "xyz"[: len(shape)] if a not in self.periodic][: seed % 3]
        self.given, matrices = coefficient(random, shape, decades=3)
        unit = matrices[..., 0, 0].min() / self.size.max() ** 2
        self.reaction = (seed % 5 > 2) * 100 * unit * (0.1 + pattern(random, shape))
        if seed % 5 == 4:
            is_solid = random.random(shape) > 0.15
            self.given, matrices = (self.given.T * is_solid.T).T, (matrices.T * is_solid.T).T
        self.source = unit * random.normal(size=shape)
        self.source -= self.source.mean()

        judge = Judge(matrices, self.size)
        self.matrix = (judge.stiffness() + judge.mass(self.reaction)).astype(float)
        numbers = judge.numbers.copy()
        for axis in self.periodic:
            along = numbers.swapaxes(0, -1 - "xyz".index(axis))
            along[-1] = along[0]
        joined = np.equal.outer(numbers.ravel(), np.unique(numbers)) * 1.0
        for side in self.sides:
            joined = joined[:, ~joined[judge.side(side)].any(axis=0)]
        is_singular = not (self.sides or self.reaction.any())
        joined, load = joined[:, int(is_singular) :], judge.load(self.source).astype(float)
        self.exact = joined @ np.linalg.solve(joined.T @ self.matrix @ joined, load @ joined)
        volumes = judge.load(np.ones(shape)).astype(float)
        self.exact -= is_singular * (volumes @ self.exact) / volumes.sum()

    def space(self, view, method, shift=0, **more):
        box = view.box(self.cells, self.size, self.coarse)
        axis = len(self.cells) - 1
        return MultiscaleSpace(
            Box(box.coarse, edges=box.edges, periodic=[view.name(a) for a in self.periodic]),
            view.coefficient(np.roll(self.given, shift, axis)),
            degree=1,
            oversampling=1,
            method=method,
            reaction=view.source * view.array(np.roll(self.reaction, shift, axis)),
            dirichlet_sides=[view.name(side) for side in self.sides],
            **more,
        )

    def error(self, nodal):
        error = nodal.ravel() - self.exact
        return np.sqrt(abs(error @ self.matrix @ error) / (self.exact @ self.matrix @ self.exact))


@pytest.mark.parametrize("seed", seeds(16))
def test_solutions_are_periodic_true_and_shift_with_their_data(seed, tmp_path):
    case, method = Case(seed), METHODS[seed % 8]
    view = list(views(case.random, case.size).values())[[0, 1, 3][seed % 3]]
    source, shift = view.source * view.array(case.source), case.cells[0] // case.coarse[0]
    with unless_told("round-off"):
        space = case.space(view, method, checkpoint=tmp_path / "patches" if seed % 2 else None)
        if space.is_multiscale and seed % 3:
            space.save(tmp_path / "space.h5")
            space = MultiscaleSpace.load(tmp_path / "space.h5")
        solution = space.solve(source)
        nodal = view.back(solution.array())
        assert nodal[..., 0] == pytest.approx(nodal[..., -1], abs=1e-14 * abs(nodal).max())
        assert honest_estimate(solution).error > 0.5 * min(case.error(nodal), 1) - 1e-7
        accurate = view.back(solve_to_tolerance(space, source, 1e-7).array())
        assert case.error(accurate) < 2e-7
        assert accurate.ravel() == pytest.approx(case.exact, abs=1e-5 * abs(case.exact).max())

        moved = view.source * view.array(np.roll(case.source, shift, -1))
        shifted = view.back(case.space(view, method, shift).solve(moved).array())
        expected = np.roll(nodal[..., :-1], shift, -1)
        assert shifted[..., :-1] == pytest.approx(expected, abs=1e-10 * abs(nodal).max())


def on_any_ranks():
    random, found = np.random.default_rng(0), {}
    values = (1 + random.random((16, 20))) * (random.random((16, 20)) > 0.1)
    for method, periodic in (("splod", "x"), ("adapted", True), ("fine", True)):
        space = MultiscaleSpace(Box((5, 4), 1, periodic=periodic), values, None, 1, 2, method)
        solution = space.solve(wells={(0.52, 0.52): 1, (0.02, 0.97): -1})
        found[method], found[f"{method} energy"] = solution.array(), solution.energy
    return found

"""On seeded random problems, the eigenvalues are all there and within their estimates."""

import numpy as np
import pytest
from judge import Judge
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components
from seeded import coefficient, lengths, noise, pattern, seeds, views
from told import unless_told

from lod_hpc import Box, MultiscaleSpace, eigenpairs

GRIDS = [(96,), (24, 24), (24, 16), (16, 24), (24, 24), (8, 8, 8)]


def exact_values(matrices, size, density, reaction, robin, held, count):
    """Without the cells that neither conduct nor react, and the parts that they cut off."""
    judge = Judge(matrices, size)
    terms = judge.mass(reaction) + sum(h * judge.side_mass(side) for side, h in robin.items())
    stiffness = (judge.stiffness() + terms).astype(float)
    mass = judge.mass(density * (matrices.any(axis=(-1, -2)) | (reaction > 0))).astype(float)
    _, parts = connected_components(mass > 0)
    fixed = np.concatenate([judge.side(side) for side in held] or [np.empty(0, int)])
    anchors = [*parts[fixed], *parts[terms.any(axis=1)]]
    free = np.isin(parts, anchors or np.bincount(parts).argmax())
    free[fixed] = False
    stiffness, mass = stiffness[free][:, free], mass[free][:, free]
    shift = 1 / (mass.diagonal() / stiffness.diagonal()).max() / len(mass)
    return 1 / eigh(mass, stiffness + shift * mass, eigvals_only=True)[::-1][:count] - shift


@pytest.mark.parametrize("seed", seeds(6))
def test_eigenvalues_are_within_their_estimates_in_any_view(seed):
    random, cells = np.random.default_rng(seed), GRIDS[seed % len(GRIDS)]
    size, count = lengths(random, cells), int(random.integers(2, 7))
    given, matrices = coefficient(random, cells[::-1], decades=6)
    if seed % 3 == 1:
        conducts = noise(seed, 24)[: cells[1], : cells[0]] > -0.8
        given, matrices = ((a.T * conducts.T).T for a in (given, matrices))
    density = 10 ** (random.uniform(-3, 3) + random.uniform(0, 2) * pattern(random, cells[::-1]))
    sides = [axis + end for axis in "xyz"[: len(cells)] for end in ("min", "max")]
    held = [sides, sides[:2], sides[-1:], []][random.integers(4)]
    unit = matrices[matrices > 0].min() / size.max()
    reaction = 10 ** random.uniform(-2, 4) * unit / size.max() * pattern(random, cells[::-1])
    reaction *= random.random() < 0.4
    robin = {} if "xmin" in held or seed % 2 else {"xmin": 10 ** random.uniform(-3, 4) * unit}
    exact = exact_values(matrices, size, density, reaction, robin, held, count)

    view = list(views(random, size).values())[seed % 4]
    given_too = [{}, {}, {"method": "fine"}, {"method": "splod", "oversampling": 1}, {"degree": 0}]
    space = MultiscaleSpace(
        view.box(cells, size),
        view.coefficient(given),
        dirichlet_sides=[view.name(side) for side in held],
        reaction=view.source * view.array(reaction),
        robin={view.name(side): view.flux * h for side, h in robin.items()} or None,
        build=False,
        **given_too[seed % 5],
    )
    tolerance = [None, None, 10 ** -random.uniform(2, 6)][random.integers(3)]
    with unless_told("not met|may be missing|estimated error"):
        density = view.source * view.array(density)
        pairs = eigenpairs(space, count, density=density, tolerance=tolerance)
        errors = pairs.errors(exact)
        assert errors.max() < (tolerance or 2e-2)
        assert (errors < 2 * pairs.estimated_errors + 1e-6).all()


def on_any_ranks():
    a = np.exp(2 * noise(3, 16)) * (noise(4, 16) > -1)
    space = MultiscaleSpace(Box(4), a, None, 0, 1, "adapted", dirichlet_sides=["xmin"], build=False)
    options = {"solver_parameters": {"reference_pc_type": "cholesky"}}  # which leads to ARPACK
    fine = MultiscaleSpace(Box(2, fine=12), 1, method="fine", **options)
    swept = eigenpairs(space, 3, tolerance=1e-8)
    return {"swept": swept.values, "multiple": eigenpairs(fine, 6).values}

"""The solutions of a time-harmonic problem in one space, for all its sources and frequencies.

A solution is u = Px + q. The part q does not depend on ω: it carries the Dirichlet data, and the
response near a source that the basis cannot hold. So x solves PᵀZP x = Pᵀ(f − Zq).
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from lod_hpc.fine.balance import Losses
from lod_hpc.fine.function import Errors, FineFunction
from lod_hpc.parallel.memory import Footprint, check_more
from lod_hpc.problem.conditions import Conditions
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Complexes, Floats
from lod_hpc.toolkit.harmonic.bases import EnrichedBasis, HarmonicBasis, NodalBasis
from lod_hpc.toolkit.harmonic.columns import Columns, by_parts
from lod_hpc.toolkit.harmonic.factors import dense_bytes, factors_for, is_dense
from lod_hpc.toolkit.harmonic.forms import HarmonicForms
from lod_hpc.toolkit.harmonic.iteration import DIRECTIONS, Iteration, Outcome
from lod_hpc.toolkit.harmonic.problem import HarmonicProblem

Key = tuple[int, int]  # the indices of a frequency and a source
_CHUNK = 32  # columns that are tested at once
_BATCH_NODES = 4e6  # over all columns of a local array
_WORKING_ARRAYS = 7
_SPREAD = 1.4  # by which single sources are commonly worse than their sum
_FEW = 8  # point sources up to which each is checked, and not their sum


class Checks(NamedTuple):
    """Which solutions get an estimate, and how far they are improved.

    Attributes:
        goal: the estimate above which a solution is improved.
        doubted_from: of many point sources, those whose error may reach this are checked singly.
        iterates_many: whether they are improved even if most of them miss the goal.
        lowest: frequencies below it are checked only if another solution has needed improving.
    """

    goal: float = 1e-8
    doubted_from: float = 1e-8
    iterates_many: bool = True
    lowest: float = 0.0


class HarmonicSystem:
    """Making one builds the space's matrices, and `solve` does the rest. All is collective.

    Attributes:
        outcomes: the estimates that are known, by frequency and source.
        worst: the largest estimate among all that were checked.
        resonances: without absorbing sides, the eigenvalue next to each ω².
    """

    def __init__(
        self,
        space: MultiscaleSpace,
        problem: HarmonicProblem,
        densities: Mapping[int, Floats],
        frequencies: Floats,
    ) -> None:
        self.space, self.frequencies, self.problem = space, frequencies, problem
        self._domain, self._grid = space.plan.domain, space.plan.domain.grid
        self._forms = forms = HarmonicForms(self._domain, densities, problem.sides)
        with space.profile.phase("offline", "coarse_matrix"):
            self._basis: HarmonicBasis = (
                EnrichedBasis(forms, space.operators.model, space.profile)
                if space.is_multiscale
                else NodalBasis(forms)
            )
            partition = self._basis.partition
            triangles = self._basis.triangles(frequencies.max())
            self._factors = factors_for(triangles, partition, space.plan.options)
        self.size = int(partition.cuts[-1])
        self._known = known = self._basis.responses(problem.loads) + self._lift()
        static = problem.loads + known.mapped(lambda element, q: -forms.forces(element, q))
        terms = static, known.mapped(forms.inertia), known.mapped(forms.damping)
        self._terms = list(map(self._restricted, terms))
        self._mixing = np.vstack([np.eye(problem.count), np.ones(problem.count)])
        self._coefficients: dict[int, Complexes] = {}  # by frequency, [row, column of the loads]
        self._improved: dict[Key, Complexes] = {}  # the solutions that have left the space
        self.outcomes: dict[Key, Outcome] = {}
        self.worst, self.resonances = 0.0, np.empty(0)

    def solve(self, checks: Checks) -> None:
        """Find all solutions, and iterate on the fine mesh where an estimate misses the goal."""
        is_due = self.frequencies >= checks.lowest
        for indices in self._rounds(range(len(self.frequencies))):
            for place, index in enumerate(indices):
                self._coefficients[index] = self._galerkin(place)
            if not self.problem.sides:
                self.resonances = np.append(self.resonances, self._factors.nearest_eigenvalues())
            self._control(indices, [i for i in indices if is_due[i]], checks)
        if self._improved:  # the space alone is not enough, so it may not be for the others
            for indices in self._rounds(np.flatnonzero(~is_due).tolist()):
                self._control(indices, indices, checks)

    @property
    def limited_by(self) -> str:
        """What the space lacks most for the solution with the largest estimate."""
        worst = max(self.outcomes.values(), key=lambda outcome: outcome.worst, default=None)
        return worst.estimate.limited_by if worst else "oversampling"

    def estimate_all(self) -> None:
        """Complete the `outcomes`, for which the matrices are factorised again."""
        every = np.ndindex(len(self.frequencies), self.problem.count)
        lacking = [
            (index, source) for index, source in every if (index, source) not in self.outcomes
        ]
        for indices in self._rounds(sorted({index for index, _ in lacking})):
            self._check(indices, [key for key in lacking if key[0] in indices], np.inf)

    def parts(self, key: Key) -> tuple[FineFunction, FineFunction]:
        """The real and the imaginary part of one solution."""
        local = self.functions([key])[:, 0]
        real, imaginary = (self._grid.split(part.copy()) for part in (local.real, local.imag))
        return (
            FineFunction(self._domain, real.__getitem__, "real_part"),
            FineFunction(self._domain, imaginary.__getitem__, "imaginary_part"),
        )

    def at(self, points: Floats) -> Complexes:
        """All solutions' values, [frequency, source, point], without their fine functions."""
        probes, ranks = Columns.of_points(self._grid, points), self._grid.ranks
        hats, known = self._restricted(probes).T, probes.dot(self._known)
        own = np.array([by_parts(hats.__matmul__, x) for x in self._coefficients.values()])
        values = (by_parts(ranks.sum, own) + known) @ self._mixing
        for (index, source), local in self._improved.items():
            found = by_parts(lambda u: probes.dot(Columns.of_local(self._grid, u)), local[:, None])
            values[index, :, source] = found[:, 0]
        floating = Columns.of(self._grid, [{e: 1.0 * n for e, n in self._domain.floating.items()}])
        values[:, probes.dot(floating)[:, 0] > 1e-8] = np.nan
        return values.swapaxes(1, 2)

    def errors(self, key: Key, reference: "HarmonicSystem") -> Errors:
        """The relative errors of one solution, in the norm of a + ω² mass and in L²(ρ)."""
        exact = reference.functions([key])
        both = np.hstack([self.functions([key]) - exact, exact])
        squares = self._forms.apply(both, self.frequencies[[key[0]] * 2])[1].sum(axis=0)
        energies, masses = self._grid.ranks.sum(squares)
        return Errors(*(float(np.sqrt(e / (u or 1))) for e, u in (energies + masses, masses)))

    def integrals(self, key: Key) -> tuple[float, dict[str, complex]]:
        """a(u, ū) of one solution, and its outflow −∫A∇u·n through each side."""
        domain, frequency, local = self._domain, self.frequencies[[key[0]]], self.functions([key])
        conditions, ranks = self.problem.conditions, domain.ranks
        image, squares = self._forms.apply(local, frequency)
        residual = self.problem.loads.combined(self._mixing[:, [key[1]]]) - image
        tested = by_parts(lambda parts: ranks.sum(self._basis.lifts().T @ parts), residual)
        flows = conditions.outflow | dict(zip(domain.boundary.sides, tested[:, 0], strict=True))
        if domain.terms.sides:
            pairs = (conditions, local[:, 0].real), (Conditions(domain), local[:, 0].imag)
            real, imag = (Losses(domain, c, self._grid.split(u).__getitem__).net for c, u in pairs)
            flows |= dict(zip(domain.terms.sides, real + 1j * imag, strict=False))
        flows |= self._forms.outflow(local[:, 0], frequency[0])
        order = [*(side for side in domain.mesh.sides if side in flows), *flows]
        return float(ranks.sum(squares[:, 0].sum())), {side: complex(flows[side]) for side in order}

    def _lift(self) -> Columns:
        """The static solution for the Dirichlet data serves as its extension."""
        problem, values = self.problem, {}
        if problem.dirichlet is not None:
            static = self.space.solve(dirichlet=problem.dirichlet)
            with self._grid.ranks.together():
                values = {element: static.on(element) for element in self._grid.owned}
            self.space.release()
        return Columns.of(self._grid, [*[{}] * problem.count, values])

    def _restricted(self, loads: Columns) -> csr_array:
        chunks = [loads[first : first + _CHUNK] for first in range(0, loads.count, _CHUNK)]
        blocks = [csr_array(self._basis.restrict(chunk)) for chunk in chunks]
        return hstack(blocks or [csr_array((len(self._basis.partition.owned), 0))], format="csr")

    def _rounds(self, indices: Sequence[int]) -> Iterator[Sequence[int]]:
        """The frequencies in groups, each with its factors while it is worked on."""
        step = self._factors.capacity
        groups = [indices[first : first + step] for first in range(0, len(indices), step)]
        for group in self.space.profile.track(groups, "frequencies", len(groups)):
            self._factors.factorise(self.frequencies[group])
            yield group
        self._factors.factorise(np.empty(0))

    def _galerkin(self, place: int) -> Complexes:
        frequency, (static, inertia, damping) = self._factors.frequencies[place], self._terms
        loads = (static + frequency**2 * inertia + 1j * frequency * damping).tocsc()
        found = np.zeros(loads.shape, complex)
        (used,) = np.nonzero(self._grid.ranks.max(np.diff(loads.indptr)))
        for some in np.split(used, range(_CHUNK, len(used), _CHUNK)) if len(used) else ():
            found[:, some] = self._factors.solve(
                loads[:, some].toarray(), np.full(len(some), place)
            )
        return found

    def functions(self, keys: Sequence[Key]) -> Complexes:
        """Those solutions as a local array."""
        indices, sources = map(list, zip(*keys, strict=True))
        local = self._combined(indices, self._mixing[:, sources])
        for column, key in enumerate(keys):
            if key in self._improved:
                local[:, column] = self._improved[key]
        return local

    def _combined(self, indices: Sequence[int], weights: Floats) -> Complexes:
        """The Galerkin solutions at these frequencies for the loads with these `weights`."""
        vectors = [self._coefficients[i] @ w for i, w in zip(indices, weights.T, strict=True)]
        local = by_parts(self._basis.expand, np.column_stack(vectors))
        local.real += self._known.combined(weights)
        return local

    def _control(self, factorised: Sequence[int], indices: Sequence[int], checks: Checks) -> None:
        """Check the solutions at these frequencies. Many point sources are first taken together."""
        points, goal = self.problem.lone_points, checks.goal
        is_due = np.ones((len(indices), self.problem.count), bool)
        sums = self._sampled(factorised, indices) if len(points) > _FEW else ()
        for due, (usual, bounds) in zip(is_due, sums, strict=False):
            if usual <= goal or not checks.iterates_many:
                due[points] = (bounds >= checks.doubted_from) & (usual <= goal)
                self.worst = max(self.worst, 0.0 if due.all() else usual)
        self._check(factorised, [(indices[i], j) for i, j in np.argwhere(is_due).tolist()], goal)

    def _check(self, factorised: Sequence[int], keys: Sequence[Key], goal: float) -> None:
        """Estimate these solutions' errors, and improve those that miss the goal."""
        for batch in self._batches(keys):
            indices, sources = map(list, zip(*batch, strict=True))
            local, outcomes = self._iterated(factorised, indices, self._mixing[:, sources], goal)
            for key, function, outcome in zip(batch, local.T, outcomes, strict=True):
                self.outcomes[key], self.worst = outcome, max(self.worst, outcome.worst)
                if outcome.steps:
                    self._improved[key] = function.copy()
            if self._improved:
                check_more(16.0 * local.size * (_WORKING_ARRAYS + 2 * DIRECTIONS), self._grid.ranks)

    def _sampled(
        self, factorised: Sequence[int], indices: Sequence[int]
    ) -> Iterator[tuple[float, Floats]]:
        """At each frequency, the usual error of the point sources, and about a bound for each.

        Both come from one sum of the solutions, scaled to the norm 1. A source is worse than usual
        by an error near it, such as on an absorbing side, and the sum's error then stands out
        there. Sources in one element share a sign, so that such errors do not cancel.
        """
        points, loads, known = self.problem.lone_points, self.problem.loads, self._known
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self._grid.mesh.size)
        signs, local = np.where(loads.sums(signs) < 0, -1.0, 1.0), abs(loads.paired(known))
        for batch in self._batches(indices):
            weights, totals = np.zeros((loads.count, len(batch))), []
            for index, column in zip(batch, weights.T, strict=True):
                vectors = self._coefficients[index]
                squares = partial(self._factors.squares, frequency=self.frequencies[index])
                sizes = np.sqrt(squares(vectors) + local)
                column[points] = (signs / np.where(sizes > 0, sizes, np.inf))[points]
                totals.append(squares(vectors @ column[:, None])[0] + local @ column**2)
            outcomes = self._iterated(factorised, batch, weights, np.inf)[1]
            for (estimate, worst, _), total in zip(outcomes, totals, strict=True):
                errors = total * estimate.by_element**2
                excess = known.sums(errors - np.median(errors))[points]
                yield _SPREAD * worst, np.sqrt(estimate.error**2 + excess.clip(0))

    def _iterated(
        self, factorised: Sequence[int], indices: Sequence[int], weights: Floats, goal: float
    ) -> tuple[Complexes, list[Outcome]]:
        solve = partial(self._factors.solve, which=np.searchsorted(factorised, indices))
        iteration = Iteration(self._forms, self._basis, self.frequencies[indices], solve)
        with self.space.profile.phase("estimate"):
            local = self._combined(indices, weights)
            return local, iteration.run(local, self.problem.loads.combined(weights), goal)

    def _batches(self, items: Sequence) -> list[Sequence]:
        step = _batch_size(self.space)
        return [items[first : first + step] for first in range(0, len(items), step)]


def harmonic_footprint(
    space: MultiscaleSpace, problem: HarmonicProblem, size: Sequence[float], frequencies: int
) -> Footprint:
    """This rank's memory for a system whose plain matrix has this `MatrixSize`. Collective."""
    domain, ranks, (rows, entries, factor) = space.plan.domain, space.comm.size, size
    if space.is_multiscale:  # a facet has the polynomials of one dimension less
        facets, count = sum(map(len, problem.sides.values())), domain.polynomials.count
        growth = 1 + facets * count ** (1 - 1 / domain.mesh.dimension) / rows
        rows, entries, factor = rows * growth, entries * growth**2, factor * growth**2
    nodes, loads = domain.grid.offsets[-1], problem.loads.parts.values()
    reach = (2 * space.plan.layers + 1) ** domain.mesh.dimension * space.is_multiscale
    known = min(reach * sum(values.size for _, values in loads), problem.loads.count * nodes)
    # Upper triangles of K, M and B, and the sums and the copies for one frequency.
    matrices, factors = 36 * entries / ranks, (1 + 3 * bool(problem.sides)) * factor / ranks
    if is_dense(rows, entries):
        matrices, factors = 48 * entries, dense_bytes(rows, -(-frequencies // ranks))
    columns = min(_batch_size(space), frequencies * problem.count)
    parts = {
        "the Galerkin matrices": matrices,
        "their factors": factors,
        "the fine matrices": 2 * 12.0 * 3**domain.mesh.dimension * nodes,
        "the sources and solutions": 32.0 * known + 16 * rows * frequencies * problem.count / ranks,
        "the error estimate": 16.0 * nodes * columns * _WORKING_ARRAYS,
    }
    return Footprint(parts)


def _batch_size(space: MultiscaleSpace) -> int:
    return int(np.clip(_BATCH_NODES * space.comm.size / space.fine_dofs, 1, 16))

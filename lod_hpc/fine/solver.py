"""The fine problem itself: a method of its own, and the judge of multiscale solutions.

Small problems are factorised, and the others go to CG with the multigrid of a network that has
about the same energy. On a box with a diagonal A, that CG stores no matrix and no indices on the
finest level. Either way the solution is refined with residuals that no matrix has spoilt.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import final

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from lod_hpc.algebra.petsc import Options, Product
from lod_hpc.errors import LodWarning, SolverError
from lod_hpc.fine.answer import Answer, Estimate, Problem
from lod_hpc.fine.iteration import MOST_STEPS, Correction, Iteration
from lod_hpc.fine.multigrid import multigrid
from lod_hpc.fine.operator import FineOperator
from lod_hpc.fine.refinement import Refinable
from lod_hpc.fine.system import BoxSystem, ElementSystem, FineSystem, conducting_share
from lod_hpc.parallel.memory import check_more
from lod_hpc.parallel.null_space import spring_for
from lod_hpc.problem.dirichlet import side_lifts
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.problem.sources import Source
from lod_hpc.problem.voxels import is_diagonal_on_box
from lod_hpc.support.arrays import Floats
from lod_hpc.support.profile import Profile

_EPSILON = float(np.finfo(float).eps)
_TOLERANCE = 1e-10
_LARGEST_FACTORISED = (np.inf, 300_000, 20_000)  # nodes, by dimension
_LARGEST_LEAK = 1e-2  # the share of any function's energy by which the matrix may be wrong
_BOX_BYTES_PER_NODE, _BOX_BYTES_PER_UNKNOWN = 55, 150


def fine_bytes(domain: Domain, is_factorised: bool = False, is_assembled: bool = False) -> float:
    """This rank's share of what a fine solve takes. Small ones are factorised. Collective."""
    nodes, dimension = float(domain.grid.numbering.size), domain.mesh.dimension
    if _is_small(domain) or is_factorised:
        per_node = [300, 500 + 36 * np.log2(nodes), 2000 + 100 * nodes ** (1 / 3)][dimension - 1]
    elif is_assembled or not _suits_box_system(domain):
        per_node = 240 + conducting_share(domain) * (200 + 12 * 3**dimension)
    else:
        per_node = _BOX_BYTES_PER_NODE + conducting_share(domain) * _BOX_BYTES_PER_UNKNOWN
    return nodes * per_node / domain.ranks.size


def _suits_box_system(domain: Domain) -> bool:
    is_plain = not (_is_small(domain) or domain.terms)
    return is_plain and is_diagonal_on_box(domain.grid, domain.coefficients)


def _is_small(domain: Domain) -> bool:
    return domain.grid.numbering.size <= _LARGEST_FACTORISED[domain.mesh.dimension - 1]


def _is_chosen(options: Options) -> bool:
    return any(name.startswith("pc_") for name in options.given)


class FineSolver:
    """The `Solver` with the nodal basis. Options that start with `reference_` change its ways."""

    def __init__(
        self, domain: Domain, options: Options, profile: Profile, pins_all: bool = False
    ) -> None:
        is_chosen = _is_chosen(options)
        kind = options.given.get("pc_type", "cholesky" if is_chosen else "")
        check_more(fine_bytes(domain, kind in ("cholesky", "lu"), is_chosen), domain.ranks)
        self.domain, self._options, self._profile = domain, options, profile
        is_box = not is_chosen and _suits_box_system(domain)
        self.system: FineSystem = (BoxSystem if is_box else ElementSystem)(domain, pins_all)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.system.sizes

    def matrix(self, operator: FineOperator) -> PETSc.Mat:
        check_more(fine_bytes(self.domain, is_assembled=True), self.domain.ranks)
        return self.system.assemble(operator)

    def restrict(self, source: Source) -> Floats:
        return self.system.restrict(source.loads)

    def expand(self, coefficients: Floats) -> ValuesOn:
        return self.system.expand(coefficients).__getitem__

    def rows(self, element: int) -> csr_array:
        index, offsets = element - self.domain.owned.start, self.domain.grid.offsets
        numbers = self.system.numbers[offsets[index] : offsets[index + 1]]
        (free,) = np.nonzero(numbers >= 0)
        return csr_array((np.ones(len(free)), (free, numbers[free])), (len(numbers), self.sizes[1]))

    def row_lengths(self) -> list[int]:
        return [int(a.max() >= 0) for a in self.domain.grid.split(self.system.numbers).values()]

    def solve(self, problems: Sequence[Problem]) -> list[Answer]:
        return [self._solve(problem) for problem in problems]

    @cached_property
    def equations(self) -> "_Equations":
        """The matrix and its solver. Collective."""
        return _Equations(self.system, self._options, self._profile)

    def release(self) -> None:
        """Free the `equations` until they are needed again. Collective."""
        if equations := vars(self).pop("equations", None):
            equations.iteration.destroy()
        if "_of_all_parts" in vars(self):
            self._of_all_parts.release()

    @cached_property
    def _of_all_parts(self) -> "FineSolver":
        return FineSolver(self.domain, self._options, self._profile, pins_all=True)

    def _solve(self, problem: Problem) -> Answer:
        domain, conditions = self.domain, problem.conditions
        if conditions.dirichlet.jump and domain.has_zeros and not self.system.pins_all:
            # A jump drives a flow in every part that winds around the box, not only in the largest.
            return self._of_all_parts._solve(problem)  # noqa: SLF001
        data, excess = conditions.dirichlet.values(), conditions.excess(*problem.source.integrals())
        loads, lifts = dict(problem.source.loads), {}
        if excess and domain.has_zeros:
            volumes = [(domain.space(e).volume, domain.masses(e).sum()) for e in domain.owned]
            excess *= np.divide(*domain.ranks.sum(np.reshape(volumes, (-1, 2)).sum(axis=0)))
        for element in domain.owned:
            if excess or element in conditions.loads:
                extra = conditions.loads.get(element, 0) - excess * domain.masses(element)
                loads[element] = loads[element] + extra
            if element in data and data[element].any():
                lifts[element] = data[element]
        tolerance = problem.tolerance or _TOLERANCE
        answer = FineAnswer(self, problem, loads, lifts, np.zeros(self.sizes[0]), 0).first(
            tolerance
        )
        if not np.isfinite(answer.energy):
            raise SolverError("the solution overflows in double precision. Lower the contrast.")
        if self.equations.iteration.is_direct and domain.round_off < 100 * tolerance:
            return answer
        answer = answer.improved(tolerance, MOST_STEPS)
        if not answer.error <= max(tolerance, 1e-4) or not answer.is_reliable:
            warnings.warn(
                f"the fine solution may be wrong by {answer.error:.1g} in energy, or more. Lower "
                "the contrast with a floor, or give a phase that is sealed the value 0.",
                LodWarning,
                stacklevel=2,
            )
        return answer


class _Equations:
    """The `iteration` that suits a system, and a function that gives its matrix's `diagonal`.

    It `is_sound` unless the user has chosen a solver whose matrix is spoilt by round-off.
    """

    def __init__(self, system: FineSystem, options: Options, profile: Profile) -> None:
        domain, self._system, self._profile = system.domain, system, profile
        is_chosen, is_box = _is_chosen(options), isinstance(system, BoxSystem)
        iterates = not (is_chosen or _is_small(domain))
        cycle, leak = None, 0.0 if is_box else domain.round_off
        if iterates or system.may_be_singular or leak > _LARGEST_LEAK:
            network, product = system.operators()
            self.diagonal: Callable[[], Floats] = network.diagonal
            if self._spring is not None:
                network.ground += self._spring
                product = _with_spring(product, self._spring)
            cycle = multigrid(network)
            if not is_box:
                leak = _EPSILON * domain.ranks.max(cycle(network.diagonal()).max(initial=0))
        self.is_sound = leak < 10 * _LARGEST_LEAK or not is_chosen
        matrix: PETSc.Mat | Product
        if (is_box or system.may_be_singular or leak > _LARGEST_LEAK) and not is_chosen:
            matrix = product
        else:
            matrix, cycle = self._assembled(), cycle if iterates else None
        track = lambda items: profile.track(items, "fine solve", len(items))  # noqa: E731
        self.iteration = Iteration(matrix, cycle, options, domain.ranks, track)

    @cached_property
    def _spring(self) -> Floats | None:
        """What makes a singular matrix definite. Parts that float have their own pins."""
        domain, system = self._system.domain, self._system
        if system.pins_all or not domain.is_singular:
            return None
        floating = domain.floating
        flags = {element: floating.get(element, domain.fixed(element)) for element in domain.owned}
        return spring_for(self.diagonal() * (system.restrict(flags) == 0), domain.ranks)

    def _assembled(self) -> PETSc.Mat:
        domain = self._system.domain

        def track(elements: range) -> Iterator[int]:
            return self._profile.track(elements, "fine matrix", len(elements))

        matrix = self._system.assemble(FineOperator(domain, domain.stiffness), track)
        entries = matrix.getDiagonal()
        self.diagonal = entries.array_r.copy().view
        if self._spring is not None:
            entries.array[:] += self._spring
        matrix.setDiagonal(entries)
        entries.destroy()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix


def _with_spring(product: Product, spring: Floats) -> Product:
    return lambda unknowns: product(unknowns) + spring * unknowns


@final
class FineAnswer(Refinable, Answer):
    """The `lifts` of the Dirichlet data on some rims, plus the `coefficients` at the free nodes."""

    def __init__(
        self,
        solver: FineSolver,
        problem: Problem,
        loads: dict[int, Floats],
        lifts: dict[int, Floats],
        coefficients: Floats,
        steps: int,
    ) -> None:
        self.problem, self.coefficients, self.steps = problem, coefficients, steps
        self._solver, self._loads, self._lifts = solver, loads, lifts
        domain, self._values = solver.domain, self._expanded()
        shares, sums = side_lifts(domain, 0), np.zeros(len(domain.boundary.sides) + 1)
        # One array, whose memory goes back to the system as that of many small ones would not.
        residuals, room = dict(loads), domain.grid.split(np.empty(domain.grid.offsets[-1]))
        with domain.ranks.together():
            for element, nodal in self._values.items():
                if nodal.any():
                    operator = domain.operator(element)
                    forces = operator.apply(nodal)
                    residuals[element] = np.subtract(loads[element], forces, out=room[element])
                    sums[-1] += operator.energy(nodal, forces)
                if element in shares:
                    sides, weights = shares[element]
                    sums[sides] += weights @ residuals[element][: weights.shape[1]]
        sums = domain.ranks.sum(sums)
        self.outflow, self.energy = sums[:-1], max(float(sums[-1]), 0.0)
        self._residual = solver.system.restrict(residuals)
        self._offset = problem.conditions.dirichlet.offset
        if domain.is_singular:
            self._offset = -domain.mean(self._values.__getitem__)

    def on(self, element: int) -> Floats:
        return self._values[element] + self._offset

    def _expanded(self) -> dict[int, Floats]:
        values = self._solver.system.expand(self.coefficients)
        for element, lift in self._lifts.items():
            values[element][: len(lift)] += lift
        return values

    @property
    def error(self) -> float:
        absolute = max(self.probe.energy, self._noise)
        is_constant = self.energy == 0 and self.probe.energy == 0
        return 0.0 if is_constant else float(np.sqrt(absolute / max(self.energy, absolute)))

    @property
    def is_reliable(self) -> bool:
        """Whether the `error` can be trusted. Collective."""
        return self._solver.equations.is_sound and not self.probe.has_stalled

    def estimate(self) -> Estimate:
        domain, error = self._solver.domain, self.error
        changes = self._solver.system.expand(self.probe.values)
        with domain.ranks.together():
            own = [max(domain.energy(e, change), 0.0) for e, change in changes.items()]
        energies = domain.ranks.concatenate(np.array(own))
        shares = energies / energies.sum() if energies.any() else energies + 1 / len(energies)
        is_final = self.has_stagnated or self.probe.energy < 100 * self._noise or error < 1e-11
        limit = "round-off" if is_final or self._iteration.is_direct else "iterations"
        return Estimate(error, limit, error * np.sqrt(shares), self.is_reliable)

    def first(self, tolerance: float) -> "FineAnswer":
        """The first solve from this start, whose energy says little of the solution's.

        It uses the start up, to leave its memory to the iteration.
        """
        ranks, loads = self._solver.domain.ranks, None
        del self._values
        if ranks.max(any(load.any() for load in self._loads.values())):
            loads = self._solver.system.restrict(self._loads)

        def allowed(change: Floats) -> float:
            work = 0.0 if loads is None else 2 * (loads @ change)
            return tolerance**2 * (self.energy + ranks.sum(work - self._residual @ change))

        return self._plus(self._iteration.solve(self._residual, allowed))

    @property
    def error_energy(self) -> float:
        return self.probe.energy

    @property
    def can_improve(self) -> bool:
        return not (
            self.has_stagnated or self.probe.has_stalled or self.probe.energy <= self._noise
        )

    @property
    def _iteration(self) -> Iteration:
        return self._solver.equations.iteration

    @cached_property
    def probe(self) -> Correction:
        """An estimate of the algebraic error e from A e = r, by a few CG iterations."""
        if not isinstance(self._solver.system, BoxSystem):
            return self._iteration.probe(self._residual)
        del self._values  # or they would set the peak of a scan's memory
        found = self._iteration.probe(self._residual)
        self._values = self._expanded()
        return found

    @cached_property
    def _noise(self) -> float:
        """A bound on the energy of the values' last digits."""
        sizes = np.maximum(abs(self.coefficients), abs(self.coefficients + self._offset))
        return _EPSILON**2 * self._solver.domain.ranks.sum(
            self._solver.equations.diagonal() @ sizes**2
        )

    def refined(self, tolerance: float, most_steps: int) -> "FineAnswer":
        allowed = max(tolerance**2 * self.energy, self._noise)
        is_enough = self.probe.energy < 9 * allowed and self.probe.steps <= most_steps
        if is_enough or not self._iteration.is_steered:
            return self._plus(self.probe)
        allowed = min(allowed, 0.1 * self.probe.energy)
        return self._plus(self._iteration.solve(self._residual, lambda _: allowed, most_steps))

    def _plus(self, correction: Correction) -> "FineAnswer":
        unknowns, steps = self.coefficients + correction.values, self.steps + correction.steps
        return FineAnswer(self._solver, self.problem, self._loads, self._lifts, unknowns, steps)

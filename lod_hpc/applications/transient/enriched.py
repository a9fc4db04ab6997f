"""A space together with a few fine functions, and its stiffness and mass matrices."""

import copy
from typing import Self

import numpy as np

from lod_hpc.applications.pencil import Pencil
from lod_hpc.support.arrays import Floats
from lod_hpc.toolkit import FineFunction, Source, combinations, floored_stiffness

INEXACT = 1e-3  # the share of a correction that may be noise, as it is solved only roughly


class EnrichedPencil:
    """The Galerkin matrices of the basis P and of added `functions` Z. All is collective.

    Z is orthonormal in the mass, and orthogonal to P. So the matrices are [K B; Bᵀ D] and
    [M 0; 0 I], and the factors of the `pencil` serve them through a small Schur complement. A
    vector has this rank's rows for P, and then all those for Z.

    If constants have no energy, one of Z is the constant, whose rows in B and D are exactly
    zero, and the rest of a vector is kept free of it. Otherwise round-off in K would change the
    total heat in a long step.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.ranks, self._own = pencil, pencil.ranks, pencil.own
        self._stiffness = floored_stiffness(pencil.space)
        self.functions: list[FineFunction] = []
        self._coupling, self._block = np.empty((self._own, 0)), np.empty((0, 0))
        self._bordered: tuple[float, Floats, Floats] | None = None
        self._constant: tuple[Floats, Floats] | None = None  # its other vector o, and M o
        self._place, self._least_shift = 0, 0.0  # the constant's own row
        if pencil.space.is_singular:
            self._separate_constant()

    @property
    def size(self) -> int:
        """The length of a vector."""
        return self._own + len(self.functions)

    def copy(self) -> Self:
        """The same, to be enriched further."""
        other = copy.copy(self)
        other.functions = list(self.functions)
        return other

    def add(self, function: FineFunction, least: float = 1e-7) -> float:
        """Add a function that is zero on the Dirichlet sides. Returns the share that was new.

        One with less than the `least` share outside the space would add only noise.
        """
        pencil, share = self.pencil, 1.0
        for _ in range(2):
            rest = self.remainder(function)
            whole, part = np.sqrt(pencil.mass.gram([function, rest]).diagonal().clip(0))
            if not share * part > least * whole:
                return 0.0
            function, share = combination([1 / part], [rest]), share * part / whole
            if share > 0.1:  # so no digits have cancelled
                break
        forces = self._stiffness @ function
        self._append(
            function, pencil.restrict(forces), pencil.products(forces, [*self.functions, function])
        )
        return float(share)

    def add_krylov(self, load: Source, count: int, fastest: float = np.inf) -> None:
        """Add up to `count` of A⁻¹b, A⁻¹MA⁻¹b, ..., for the part b of `load` that the space lacks.

        These are load-dependent Ritz vectors: they hold the slowest of the modes that b excites.
        The last is the first whose Rayleigh quotient exceeds `fastest`.
        """
        whole = self.ranks.sum(load.integrals()[1])
        for _ in range(count):
            load = load - self.pencil.mass @ self.expand(self.solve_mass(self.restrict(load)))
            if not self.ranks.sum(load.integrals()[1]) > 1e-8 * whole:
                break
            if not self.add(self.pencil.correction(load), INEXACT) or self._block[-1, -1] > fastest:
                break

    def restrict(self, source: Source) -> Floats:
        """The source tested with each basis function."""
        load = np.append(self.pencil.restrict(source), self.pencil.products(source, self.functions))
        return self._balanced(load)

    def expand(self, vector: Floats) -> FineFunction:
        """The function of a vector."""
        functions = [self.pencil.expand(vector[: self._own]), *self.functions]
        return combination([1.0, *vector[self._own :]], functions)

    def project(self, function: FineFunction) -> Floats:
        """The vector of the function's best approximation in the norm of the mass."""
        return self.solve_mass(self.restrict(self.pencil.mass @ function))

    def remainder(self, function: FineFunction) -> FineFunction:
        """The function less that approximation."""
        return combination([1.0, -1.0], [function, self.expand(self.project(function))])

    def embed(self, vector: Floats) -> Floats:
        """A vector from before the latest additions, as one of this space."""
        return np.pad(vector, (0, self.size - len(vector)))

    def dot(self, rows: Floats, vector: Floats) -> Floats:
        """The product of one vector, or of several rows, with a vector."""
        own = self._own
        return self.ranks.sum(rows[..., :own] @ vector[:own]) + rows[..., own:] @ vector[own:]

    def stiffness_times(self, vector: Floats) -> Floats:
        head, tail = vector[: self._own], vector[self._own :]
        forces = self.pencil.times(self.pencil.K, head)
        if not self.functions:
            return forces
        added = self.ranks.sum(head @ self._coupling) + self._block @ tail
        return np.concatenate([forces + self._coupling @ tail, added])

    def mass_times(self, vector: Floats) -> Floats:
        return np.concatenate(
            [self.pencil.times(self.pencil.M, vector[: self._own]), vector[self._own :]]
        )

    def solve_mass(self, load: Floats) -> Floats:
        head = self.pencil.solve_mass(load[: self._own])
        return self._without_constant(np.concatenate([head, load[self._own :]]))

    def solve(self, shift: float, load: Floats) -> Floats:
        """(K + `shift` M)⁻¹ `load`. With no shift, a constant without energy is left out."""
        if self._constant is None:
            return self._solve(shift, load)
        solution = self._without_constant(
            self._solve(max(shift, self._least_shift), self._balanced(load))
        )
        solution[self._place] = load[self._place] / shift if shift else 0.0
        return solution

    def _solve(self, shift: float, load: Floats) -> Floats:
        # Round-off in the times makes the shift waver, which must not cost new factors.
        if self._bordered is None or abs(self._bordered[0] - shift) > 1e-7 * shift:
            columns = [self.pencil.solve(shift, column) for column in self._coupling.T]
            solved = np.reshape(columns, self._coupling.T.shape).T
            schur = (
                self._block
                + shift * np.eye(len(columns))
                - self.ranks.sum(self._coupling.T @ solved)
            )
            self._bordered = shift, solved, np.linalg.inv(schur)
        shift, solved, inverse = self._bordered
        head = self.pencil.solve(shift, load[: self._own])
        if not self.functions:
            return head
        tail = inverse @ (load[self._own :] - self.ranks.sum(head @ self._coupling))
        return np.concatenate([head - solved @ tail, tail])

    def _append(self, function: FineFunction, coupling: Floats, energies: Floats) -> None:
        if self._constant is not None:
            energies[self._place - self._own] = 0
            self._constant = np.append(self._constant[0], 0), np.append(self._constant[1], 0)
        self.functions.append(function)
        self._coupling, self._bordered = np.column_stack([self._coupling, coupling]), None
        self._block = np.pad(self._block, (0, 1))
        self._block[-1], self._block[:, -1] = energies, energies

    def _separate_constant(self) -> None:
        pencil, one = self.pencil, self.pencil.space.interpolate(1.0)
        one = combination([pencil.mass.gram([one]).item() ** -0.5], [one])
        if not pencil.is_fine:
            self.add(one)  # which only p-LOD lacks
        vector = np.append(self.project(one), 0)
        self._place = len(vector) - 1
        self._append(one, np.zeros(self._own), np.zeros(len(self.functions) + 1))
        self._constant = vector, self.mass_times(vector)
        sizes = [matrix.norm() for matrix in (pencil.K, pencil.M)]
        noise = abs(self.dot(vector, self.stiffness_times(vector)))
        # K + σM must stay definite in the constant, whatever round-off does.
        self._least_shift = 8 * float(noise) + 1e-14 * sizes[0] / sizes[1]

    def _balanced(self, load: Floats) -> Floats:
        if self._constant is None:
            return load
        return load - self.dot(self._constant[0], load) * self._constant[1]

    def _without_constant(self, vector: Floats) -> Floats:
        if self._constant is None:
            return vector
        return vector - self.dot(self._constant[1], vector) * self._constant[0]


def combination(weights: list[float], functions: list[FineFunction]) -> FineFunction:
    """Σ weight × function, computed now so that it keeps none of them alive. Collective."""
    with functions[0].domain.ranks.together():
        return combinations(functions, np.array(weights)[:, None])[0]

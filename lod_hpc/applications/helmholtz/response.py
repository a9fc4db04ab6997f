"""The result of `helmholtz`: a complex solution for each frequency and each source."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.applications.pencil import timed
from lod_hpc.errors import InputError
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Complexes, Floats, Integers
from lod_hpc.toolkit import Errors, FineFunction
from lod_hpc.toolkit.harmonic import Estimate, HarmonicSystem


class Phasor:
    """One complex solution u. The wave is the real part of u exp(−iωt).

    Attributes:
        frequency: its angular frequency ω.
    """

    def __init__(
        self, system: HarmonicSystem, key: tuple[int, int], reference: Callable[[], HarmonicSystem]
    ) -> None:
        self._system, self._key, self._reference = system, key, reference
        self.frequency = float(system.frequencies[key[0]])

    def __repr__(self) -> str:
        return f"Phasor(frequency={self.frequency:g}, source={self._key[1]})"

    @property
    def real(self) -> FineFunction:
        """The real part."""
        return self._parts[0]

    @property
    def imag(self) -> FineFunction:
        """The imaginary part."""
        return self._parts[1]

    @property
    def energy(self) -> float:
        """a(u, ū)."""
        return self._integrals[0]

    @property
    def boundary_flux(self) -> dict[str, complex]:
        """The outflow −∫A∇u·n through each side."""
        return self._integrals[1]

    def array(self) -> Complexes:
        """All nodal values, laid out as by `FineFunction.array`."""
        return self.joined(self._system.space, self.real.array(), self.imag.array())

    @staticmethod
    def joined(space: MultiscaleSpace, real: Floats, imag: Floats) -> Complexes:
        """The complex array for those of the two parts."""
        values = real + 1j * imag
        if "fine" not in space.parameters:  # on a mesh, each row begins with the coordinates
            values[:, :-1] = real[:, :-1]
        return values

    def at(self, points: ArrayLike) -> Complexes:
        """The values at one point or at several."""
        return self.real.at(points) + 1j * self.imag.at(points)

    def estimate(self) -> Estimate:
        """The relative error against the fine solution, in the norm of a + ω² mass."""
        if self._key not in self._system.outcomes:
            self._system.estimate_all()
        return self._system.outcomes[self._key].estimate

    def errors(self) -> Errors:
        """The true relative errors in that norm and in L²(ρ), for which the fine mesh is solved."""
        return self._system.errors(self._key, self._reference())

    @cached_property
    def _parts(self) -> tuple[FineFunction, FineFunction]:
        return self._system.parts(self._key)

    @cached_property
    def _integrals(self) -> tuple[float, dict[str, complex]]:
        return self._system.integrals(self._key)


class Response:
    """The solutions for all frequencies and sources. All ranks must use its methods together.

    Its arrays begin with an axis for the frequency if a sequence of frequencies was given, and
    then with one for the source if a list of sources or point sources were given.

    Attributes:
        frequencies: all angular frequencies.
        sources: the number of sources.
        counts: the numbers of frequencies and of sources.
        shape: those of them for which the arrays have an axis.
        absorbing_sides: their names.
        space: the space that was used in the end.
        unknowns: the size of its Galerkin system, with the functions of the absorbing sides.
        probes: the points [probe, axis] that were given.
        probe_values: the values there, [frequency, source, probe].
    """

    def __init__(
        self,
        system: HarmonicSystem,
        has_axes: tuple[bool, bool],
        probes: Floats,
        solve_in: Callable[[MultiscaleSpace], HarmonicSystem],
    ) -> None:
        self._system, self._has_axes, self._solve_in = system, has_axes, solve_in
        self.frequencies, self.sources = system.frequencies, system.problem.count
        self.space, self.unknowns, self.probes = system.space, system.size, probes
        self.counts, self.absorbing_sides = (
            (len(self.frequencies), self.sources),
            (*system.problem.sides,),
        )
        self.shape = tuple(n for n, has in zip(self.counts, has_axes, strict=True) if has)
        self.probe_values = self.at(probes)

    def __repr__(self) -> str:
        return f"Response(frequencies={len(self.frequencies)}, sources={self.sources})"

    def field(self, frequency: int = 0, source: int = 0) -> Phasor:
        """The solution for the frequency and the source with these indices."""
        try:
            key = range(len(self.frequencies))[frequency], range(self.sources)[source]
        except (IndexError, TypeError):
            raise InputError(
                f"there is no solution ({frequency!r}, {source!r}). Give the index of one of the "
                f"{len(self.frequencies)} frequencies, and of one of the {self.sources} sources."
            ) from None
        return Phasor(self._system, key, lambda: self._fine)

    def array(self) -> Complexes:
        """All nodal values of all solutions, on every rank."""
        return self._table(Phasor.array)

    def at(self, points: ArrayLike) -> Complexes:
        """The values at `points`, [frequency, source, point]. No fine function is computed."""
        return self._shaped(self._system.at(self._system.problem.points(points)))

    @property
    def estimated_errors(self) -> Floats:
        """The relative error of each solution, in the norm of a + ω² mass."""
        return self._table(lambda field: field.estimate().error)

    @property
    def steps(self) -> Integers:
        """The iterations on the fine mesh by which each solution has left the space."""
        steps = np.zeros(self.counts, int)
        for key, outcome in self._system.outcomes.items():
            steps[key] = outcome.steps
        return self._shaped(steps)

    def reference(self) -> "Response":
        """The solutions of the same problem on the fine mesh."""
        return Response(self._fine, self._has_axes, self.probes, self._solve_in)

    def errors(self) -> Errors:
        """Against those, the relative errors in the norm of a + ω² mass, and in L²(ρ)."""
        return Errors(*np.moveaxis(self._table(Phasor.errors), -1, 0))

    @cached_property
    def _fine(self) -> HarmonicSystem:
        if not self.space.is_multiscale:
            return self._system
        with timed(self.space, "reference"):
            return self._solve_in(self.space.vary(method="fine"))

    def _table(self, value: Callable[[Phasor], ArrayLike]) -> np.ndarray:
        values = np.array([value(self.field(*key)) for key in np.ndindex(self.counts)])
        return self._shaped(values.reshape(*self.counts, *values.shape[1:]))

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[tuple(slice(None) if has else 0 for has in self._has_axes)]

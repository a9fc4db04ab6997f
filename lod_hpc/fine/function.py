"""Functions in the fine space, held element by element."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape, stop_annotating

from lod_hpc.fields.sampling import Distributed, Field, PointsOf, check_scalar
from lod_hpc.fine.nodal import gather_nodal
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.problem.data import Data, as_field, on_fine_mesh
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.problem.matching import home
from lod_hpc.problem.taping import check_not_taped, warn_unrecorded
from lod_hpc.support.arrays import Floats, join


class Errors(NamedTuple):
    """Errors relative to a reference, in the energy norm and in L²."""

    energy: float
    l2: float


class FineFunction(Field):
    """A continuous function in the fine space. All ranks must use its methods together.

    Its values on an element are computed when they are first needed. Functions of one space can
    be added, subtracted and scaled.
    """

    is_fixed = True
    # If it was solved for under pyadjoint's tape: what enters its `function` there.
    recording: Callable[["FineFunction", fd.Function], None] | None = None

    def __init__(self, domain: Domain, compute: ValuesOn, name: str = "u") -> None:
        self.name, self.domain, self._compute = name, domain, compute
        self._values: dict[int, Floats] = {}
        self._floating = domain.floating

    def __repr__(self) -> str:
        return f"FineFunction({self.name!r}, fine_dofs={self.domain.grid.numbering.size})"

    def __add__(self, other: "FineFunction") -> "FineFunction":
        other = interpolate(self.domain, other)
        return self._computed(lambda element: self.on(element) + other.on(element))

    def __sub__(self, other: "FineFunction") -> "FineFunction":
        other = interpolate(self.domain, other)
        return self._computed(lambda element: self.on(element) - other.on(element))

    def __mul__(self, factor: float) -> "FineFunction":
        return self._computed(lambda element: float(factor) * self.on(element))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "FineFunction":
        return self * (1 / float(divisor))

    def __neg__(self) -> "FineFunction":
        return self * -1

    @cached_property
    def function(self) -> fd.Function:
        """The same function as a Firedrake Function on the fine mesh."""
        match = home(self.domain.grid)
        function = fd.Function(match.space, name=self.name)
        with stop_annotating():
            function.dat.data_wo[:] = match.degrees_of_freedom(self.on)  # which has no halo
        if self.recording:
            self.recording(self, function)
        return function

    def at(self, points: ArrayLike) -> Floats:
        """The values at `points` [point, axis] or at one point, the same on all ranks."""
        grid, given = self.domain.grid, np.asarray(points, float)
        is_line = grid.mesh.dimension == 1
        rows = given.reshape(-1, 1) if given.ndim < 2 and is_line else np.atleast_2d(given)
        elements, reference = grid.locate(rows)
        with grid.ranks.together():
            values = grid.evaluate_own(self.shown, elements, reference)
        return grid.ranks.sum(values[0] if given.ndim == (not is_line) else values)

    def array(self) -> Floats:
        """All nodal values on every rank: [z, y, x] on a box, else rows (x, y[, z], value)."""
        nodal, ranks = gather_nodal(self.domain, self.shown), self.domain.ranks
        return np.asarray(nodal if ranks.size == 1 else ranks.comm.bcast(nodal))

    def errors(self, reference: Data) -> Errors:
        """The relative errors against `reference`, which is interpolated if need be."""
        other = interpolate(self.domain, reference, self.on)
        pairs = zip((self - other).norms(), other.norms(), strict=True)
        return Errors(*(difference / (size or 1) for difference, size in pairs))

    def norms(self) -> Errors:
        """The energy norm √a(u, u), and the L² norm without the parts that float."""
        domain, squares = self.domain, np.zeros(2)
        with domain.ranks.together():
            for element in domain.owned:
                space, values = domain.space(element), self._masked(element, 0.0)
                weights = space.weights
                if domain.has_zeros:
                    weights = weights * domain.live(element)[space.cells]
                squares += (
                    domain.energy(element, self.on(element)),
                    weights @ (space.values @ values) ** 2,
                )
        return Errors(*np.sqrt(domain.ranks.sum(squares).clip(0)).tolist())

    def for_derivatives(self) -> "FineFunction":
        """The function from which derivatives with respect to A are formed."""
        return self

    def on(self, element: int) -> Floats:
        """The nodal values on one of this rank's elements."""
        self._warn_if_taped()
        if element not in self._values:
            self._values[element] = self._compute(element)
        return self._values[element]

    def shown(self, element: int) -> Floats:
        """The same as the outputs show them: NaN where zeros of A leave the value open."""
        return self._masked(element, np.nan)

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        grid = self.domain.grid
        everywhere = Distributed(lambda at: grid.evaluate(self.on, at), grid.mesh.dimension)
        return everywhere.sample(elements, points_of)

    def _warn_if_taped(self) -> None:
        if self.recording and annotate_tape():
            warn_unrecorded("numbers, arrays or sums that are taken from a solution")

    def _computed(self, values_on: ValuesOn) -> "FineFunction":
        """A result is computed at once, so that a long sum keeps no chain of its terms."""
        values = {element: values_on(element) for element in self.domain.owned}
        return FineFunction(self.domain, values.__getitem__, self.name)

    def _masked(self, element: int, mask: float) -> Floats:
        if element not in self._floating:
            return self.on(element)
        return np.where(self._floating[element], mask, self.on(element))


def combinations(functions: Sequence[FineFunction], weights: Floats) -> tuple[FineFunction, ...]:
    """Σ_i `weights`[i, j] `functions`[i] for each j. The results keep none of the functions."""
    domain = functions[0].domain
    mixed = {e: weights.T @ [function.on(e) for function in functions] for e in domain.owned}
    rows = ({e: block[index] for e, block in mixed.items()} for index in range(weights.shape[1]))
    return tuple(FineFunction(domain, row.__getitem__) for row in rows)


def interpolate(domain: Domain, data: Data, fill: ValuesOn = lambda _: np.zeros(1)) -> FineFunction:
    """The nodal interpolant of `data`. On a box, that may be an array of all nodal values.

    Where such an array is masked as `array` does it, the values are those of `fill`. Where the
    data differs on two periodic sides, they get the mean.
    """
    mesh, grid = domain.mesh, domain.grid
    if isinstance(data, FineFunction) and data.domain.grid is grid:
        return data if data.domain is domain else FineFunction(domain, data.on, data.name)
    if (
        isinstance(mesh, BoxMesh)
        and isinstance(data, np.ndarray)
        and data.shape == tuple(np.add(mesh.fine, 1)[::-1])
    ):
        values = {e: np.asarray(data[mesh.grid_nodes(e)], float) for e in domain.owned}
        for element, floating in domain.floating.items():
            np.copyto(values[element], fill(element), where=floating & np.isnan(values[element]))
    elif (match := on_fine_mesh(data, grid)) and not getattr(data, "ufl_shape", ()):
        check_not_taped(data, "function")
        values = match.node_values(data)
    else:
        field = as_field(data, "function", grid)
        samples = field.sample(domain.owned, lambda index: mesh.nodes(domain.owned[index]))
        with domain.ranks.together():
            pairs = zip(domain.owned, samples, strict=True)
            values = {e: check_scalar(part, "function", field, mesh.nodes(e)) for e, part in pairs}
    if any(mesh.periodic):
        shares = join([values[element] / grid.sharing(element) for element in domain.owned])
        values = grid.split(grid.nodes.gather(grid.nodes.add(shares)))
    return FineFunction(domain, values.__getitem__)

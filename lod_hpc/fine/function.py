"""Functions in the fine space, held element by element."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.fields.sampling import Distributed, Field, PointsOf, check_scalar
from lod_hpc.fine.export import to_function
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, Integers, join


class Errors(NamedTuple):
    """Errors relative to a reference, in the energy norm and in L²."""

    energy: float
    l2: float


class FineFunction(Field):
    """A continuous function in the fine space. All ranks must use its methods together.

    Its values on an element are computed when they are first needed.
    """

    def __init__(self, domain: Domain, compute: Callable[[int], Floats], name: str = "u") -> None:
        self.name = name
        self._domain, self._compute = domain, compute
        self._values: dict[int, Floats] = {}

    @cached_property
    def function(self) -> Any:
        """The same function as a Firedrake Function on the fine mesh."""
        return to_function(self._domain, self._at_own_points, self.name)

    def at(self, points: ArrayLike) -> Floats:
        """The values at `points` [point, axis] or at one point, the same on all ranks."""
        mesh, ranks = self._domain.mesh, self._domain.ranks
        given = np.asarray(points, float)
        is_single = given.ndim == (mesh.dimension > 1)
        rows = (
            given.reshape(-1, 1) if given.ndim < 2 and mesh.dimension == 1 else np.atleast_2d(given)
        )
        elements, reference = self._domain.locate(rows)
        with ranks.together():
            values = self._evaluate(elements, reference)
        return ranks.sum(values[0] if is_single else values)

    def array(self) -> Floats:
        """All nodal values on every rank: [z, y, x] on a box, else rows (x, y[, z], value)."""
        return self._domain.ranks.comm.bcast(gather_nodal(self))

    def errors(self, reference: Any) -> Errors:
        """The relative errors against `reference`, which is interpolated if need be."""
        domain, other = self._domain, interpolate(self._domain, reference)
        with domain.ranks.together():
            squares = np.zeros((2, 2))
            for element in domain.owned:
                exact = other.on(element)
                squares += _squared_norms(
                    domain, element, np.array([self.on(element) - exact, exact])
                )
        difference, size = domain.ranks.sum(squares).clip(0).T
        return Errors(*np.sqrt(difference / np.where(size > 0, size, 1)).tolist())

    def norms(self) -> Errors:
        """The energy norm √a(u, u) and the L² norm."""
        domain = self._domain
        with domain.ranks.together():
            squares = sum(
                (_squared_norms(domain, e, self.on(e)[None]) for e in domain.owned),
                np.zeros((2, 1)),
            )
        return Errors(*np.sqrt(domain.ranks.sum(squares)[:, 0].clip(0)).tolist())

    def on(self, element: int) -> Floats:
        """The nodal values on one of this rank's elements."""
        if element not in self._values:
            self._values[element] = self._compute(element)
        return self._values[element]

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        everywhere = Distributed(self._at_own_points, self._domain.mesh.dimension)
        return everywhere.sample(elements, points_of)

    def _at_own_points(self, points: Floats) -> Floats:
        """The values at points that differ from rank to rank."""
        ranks = self._domain.ranks
        with ranks.together():
            elements, reference = self._domain.locate(points)
        parts = self._domain.partition.split(elements)
        asked = ranks.exchange({rank: (elements[at], reference[at]) for rank, at in parts.items()})
        with ranks.together():
            answers = {rank: self._evaluate(*question) for rank, question in asked.items()}
        values = np.empty(len(points))
        for rank, answer in ranks.exchange(answers).items():
            values[parts[rank]] = answer
        return values

    def _evaluate(self, elements: Integers, reference: Floats) -> Floats:
        """The values at reference points of the owned ones among `elements`, else zero."""
        values = np.zeros(len(elements))
        for element, at, cells, hats in self._domain.fine_cells(elements, reference):
            corners = self._domain.mesh.lattice(element).cells[cells]
            values[at] = (self.on(element)[corners] * hats).sum(axis=1)
        return values


def from_values(domain: Domain, values: Sequence[Floats], name: str = "u") -> FineFunction:
    """The function with these nodal values on the owned elements."""
    return FineFunction(domain, dict(zip(domain.owned, values, strict=True)).__getitem__, name)


def interpolate(domain: Domain, data: Any) -> FineFunction:
    """The nodal interpolant of `data`. On a box, that may be an array of all nodal values."""
    mesh = domain.mesh
    if isinstance(data, FineFunction) and data._domain is domain:
        return data
    if isinstance(mesh, BoxMesh) and getattr(data, "shape", ()) == tuple(
        np.add(mesh.fine, 1)[::-1]
    ):
        return from_values(
            domain, [np.asarray(data[mesh.grid_nodes(e)], float) for e in domain.owned]
        )
    field = domain.field(data, "function")
    samples = field.sample(domain.owned, lambda index: domain.nodes(domain.owned[index]))
    with domain.ranks.together():
        pairs = zip(domain.owned, samples, strict=True)
        values = [check_scalar(part, "function", field, domain.nodes(e)) for e, part in pairs]
    return from_values(domain, values)


def gather_nodal(function: FineFunction) -> Floats | None:
    """What `array` returns, on rank 0 alone."""
    domain, mesh = function._domain, function._domain.mesh
    with domain.ranks.together():
        mine = join([function.on(element) for element in domain.owned])
    parts = domain.ranks.exchange({0: mine})
    if domain.ranks.rank:
        return None
    shape = [domain.fine_numbering.size, mesh.dimension + 1]
    if isinstance(mesh, BoxMesh):
        shape = [cells + 1 for cells in mesh.fine[::-1]]
    nodal, values, start = np.empty(shape), join(list(parts.values())), 0
    for element in range(mesh.size):
        here = values[start : (start := start + mesh.lattice(element).size)]
        if isinstance(mesh, BoxMesh):
            nodal[mesh.grid_nodes(element)] = here
        else:
            nodal[domain.fine_numbering.of(element)] = np.column_stack(
                [domain.nodes(element), here]
            )
    return nodal


def _squared_norms(domain: Domain, element: int, functions: Floats) -> Floats:
    """[energy or L², function] on one element."""
    space = domain.space(element)
    varying = (functions - functions.mean(axis=1, keepdims=True)).T  # a constant costs digits
    energies = (varying * (domain.stiffness(element) @ varying).reshape(varying.shape)).sum(axis=0)
    return np.array([energies, space.weights @ (space.values @ functions.T) ** 2])

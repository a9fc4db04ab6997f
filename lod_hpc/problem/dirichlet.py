"""Dirichlet data, as values at the rim nodes. Where sides meet, their values are averaged."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from lod_hpc.correctors.starts import Lifts
from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import Constant, Field, check_scalar
from lod_hpc.geometry.boundary import Side, closure, named_facets
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.table import Rows
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.data import Data, as_field
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of


@dataclass(frozen=True)
class Jump:
    """In place of Dirichlet data: u is larger by 1 on the low side of a periodic `axis`."""

    axis: int


# Values for all sides, or by side. Firedrake's DirichletBC objects name their own sides.
BoundaryData: TypeAlias = (
    Data | Mapping[Side, Data] | fd.DirichletBC | Sequence[fd.DirichletBC] | Jump | None
)
Sides: TypeAlias = Side | fd.DirichletBC | Iterable[Side | fd.DirichletBC]


def by_side(given: BoundaryData) -> Mapping[Side, Data]:
    """Boundary data in any of its forms, as a mapping."""
    items: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    if all(isinstance(item, fd.DirichletBC) for item in items):
        return {side: bc.function_arg for bc in items for side in side_names(bc)}
    if isinstance(given, Mapping):
        return given
    if isinstance(given, Jump):
        raise InputError("a jump across periodic sides can stand only for Dirichlet data.")
    return {} if given is None else {"all": given}


def side_names(sides: Sides) -> list[Side]:
    """The names of one side or several."""
    if isinstance(sides, fd.DirichletBC):
        sides = sides.sub_domain
    if isinstance(sides, str) or not isinstance(sides, Iterable):
        return [sides]
    return [name for side in sides for name in side_names(side)]


def side_lifts(domain: Domain, first_column: int, among: Integers | None = None) -> Lifts:
    """For each Dirichlet side the data that is 1 on it and 0 on the others.

    It is given on the elements near this rank, or on those `among` them.
    """
    mesh, lifts, elements = domain.mesh, {}, _touching(domain, among)
    if not elements:
        return {}
    on_sides = [closure(mesh, facets) for facets in domain.boundary.sides.values()]
    for element in elements:
        touches = np.array([on[mesh.rim_entities(element)] for on in on_sides])
        (sides,) = np.nonzero(touches.any(axis=1))
        lifts[element] = first_column + sides, touches[sides] / touches.sum(axis=0).clip(1)
    return lifts


class DirichletData:
    """The values `given` by side, or for all Dirichlet sides. The others get zero.

    The solvers see the data less its `offset`, so that pressures such as 4000 against 3990 lose
    no digits. If it is constant on each side, `by_side` has it, and no patch need be solved.

    With Robin sides the offset is the value nearest to zero in the range of this data and of the
    `ambient` values. With a reaction it is zero, since a constant would be a rough source.

    A `jump` is lifted like Dirichlet data, by values that differ between the two sides.
    """

    def __init__(
        self, domain: Domain, given: BoundaryData, ambient: Sequence[float] = (0.0,)
    ) -> None:
        self._domain, self._ambient = domain, ambient
        self.pieces: list[tuple[Integers, Field]] = []
        mesh, boundary = domain.mesh, domain.boundary
        self.jump = given if isinstance(given, Jump) else None
        given = {} if self.jump else by_side(given)
        if given and not boundary.sides:
            raise InputError("the space has no Dirichlet side. Build it with dirichlet_sides.")
        fields = [as_field(data, "Dirichlet data", domain.grid) for data in given.values()]
        choice = np.full(len(boundary.is_dirichlet), -1)
        for index, (name, facets) in enumerate(named_facets(mesh, given).items()):
            if name not in ("all", "on_boundary") and not boundary.is_dirichlet[facets].all():
                raise InputError(
                    f"side '{name}' is not a Dirichlet side of this space, which has "
                    f"{', '.join(boundary.sides)}. Build a space with that side."
                )
            choice[facets] = index
        for facets in boundary.sides.values():
            for index in np.unique(choice[facets]):
                field = fields[index] if index >= 0 else Constant(0.0)
                self.pieces.append((facets[choice[facets] == index], field))

        self.by_side: Floats | None = None
        self._values: dict[int, Floats] | None = None
        numbers = [
            f.value for _, f in self.pieces if isinstance(f, Constant) and np.isfinite(f.value)
        ]
        if self.jump:
            self.offset, self._values = 0.0, _jump_lifts(domain, self.jump.axis)
        elif len(numbers) == len(self.pieces) == len(boundary.sides):
            self.offset = self._offset_for(numbers)
            self.by_side = np.array(numbers) - self.offset
        else:
            self.offset = 0.0
            self.values()

    def values(self) -> dict[int, Floats]:
        """The data less the offset on the rims near this rank, zero at free nodes. Collective."""
        if self._values is None:
            self._values = self._evaluate()
        return self._values

    def _offset_for(self, values: Sequence[float]) -> float:
        if not self._domain.terms:
            return float(max(values, default=0) + min(values, default=0)) / 2
        values = [*values, *self._ambient]
        return (
            0.0 if self._domain.terms.has_reaction else float(np.clip(0, min(values), max(values)))
        )

    def _evaluate(self) -> dict[int, Floats]:
        domain, elements = self._domain, _touching(self._domain)
        starts = offsets_of([domain.mesh.lattice(element).rim for element in elements])
        sums = np.zeros((starts[-1], 2))
        for facets, field in self.pieces:
            self._add_piece(
                closure(domain.mesh, facets), field, elements, np.split(sums, starts[1:])
            )
        # Elements that share a node must agree on its value, even at a jump of the data.
        numbering, fixed = domain.grid.numbering, np.flatnonzero(sums[:, 1])
        numbers = join([numbering.of(e)[: domain.mesh.lattice(e).rim] for e in elements], np.int64)
        owners = Partition(domain.ranks, numbering.cuts(domain.partition.cuts))
        scatter = Scatter(owners, numbers[fixed])
        total, count = scatter.gather(scatter.add(sums[fixed])).T
        data, values = total / count, np.zeros(len(sums))
        if self.by_side is None:
            high, low = domain.ranks.max([data.max(initial=-np.inf), -data.min(initial=np.inf)])
            self.offset = self._offset_for([-low, high])
        values[fixed] = data - self.offset
        return dict(zip(elements, np.split(values, starts[1:]), strict=False))

    def _add_piece(
        self, on: Rows, field: Field, elements: Sequence[int], sums: Sequence[Floats]
    ) -> None:
        domain = self._domain
        nodes = [np.flatnonzero(on[domain.mesh.rim_entities(element)]) for element in elements]
        here = [index for index, found in enumerate(nodes) if len(found)]
        points = [domain.mesh.nodes(elements[index])[nodes[index]] for index in here]
        samples = field.sample([elements[index] for index in here], points.__getitem__)
        with domain.ranks.together():
            for index, at, values in zip(here, points, samples, strict=True):
                sums[index][nodes[index], 0] += check_scalar(values, "Dirichlet data", field, at)
                sums[index][nodes[index], 1] += 1


def _jump_lifts(domain: Domain, axis: int) -> dict[int, Floats]:
    """Each side takes half of the jump, since I_H averages the two sides at their vertices."""
    mesh, near, lifts = domain.mesh, domain.grid.near, {}
    assert isinstance(mesh, BoxMesh) and mesh.periodic[axis]
    for end, value in ((0, 0.5), (1, -0.5)):
        for element in near[mesh.index[near, axis] == end * (mesh.coarse[axis] - 1)].tolist():
            lattice = mesh.lattice(element)
            is_on_side = lattice.nodes[: lattice.rim, axis] == end * lattice.counts[axis]
            lifts[element] = value * is_on_side
    return dict(sorted(lifts.items()))


def _touching(domain: Domain, among: Integers | None = None) -> list[int]:
    among = domain.grid.near if among is None else among
    return among[domain.boundary.touched[among]].tolist()

"""The operator's terms without derivatives: the reaction (cu, v), and (Hu, v) on Robin sides."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import check_scalar
from lod_hpc.fields.tensors import same_values
from lod_hpc.forms.quadrature import INSIDE
from lod_hpc.geometry.boundary import Boundary, Side, divide, named_facets
from lod_hpc.geometry.lattice import facet_cells
from lod_hpc.problem.coefficient import sample_coefficient
from lod_hpc.problem.data import Data, as_field
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Floats, Integers, join

RobinData = Data | Mapping[Side, Data]  # H by side, or for all sides that are not Dirichlet sides


@dataclass(frozen=True, eq=False)
class MassTerms:
    """These terms on one rank. It is true if c or H is positive anywhere, on any rank.

    Attributes:
        reaction: c in the fine cells of the owned elements in which it is not zero.
        sides: the facets of each Robin side.
        robin: H on the fine facets of each of those facets that belongs to an owned element.
        weights: both by element, as `ElementOperator` takes them.
    """

    reaction: Mapping[int, Floats] = field(default_factory=dict, repr=False)
    sides: Mapping[str, Integers] = field(default_factory=dict, repr=False)
    robin: Mapping[int, Floats] = field(default_factory=dict, repr=False)
    weights: Mapping[int, Mapping[int, Floats]] = field(default_factory=dict, repr=False)
    has_reaction: bool = False
    has_robin: bool = False

    def __bool__(self) -> bool:
        return self.has_reaction or self.has_robin

    @classmethod
    def of(
        cls,
        grid: Grid,
        reaction: Mapping[int, Floats],
        sides: Mapping[str, Integers],
        robin: Mapping[int, Floats],
    ) -> "MassTerms":
        """The terms with these values. Collective."""
        reaction = {element: values for element, values in reaction.items() if values.any()}
        weights = {element: {INSIDE: values} for element, values in reaction.items()}
        acting = [facet for facet, values in robin.items() if values.any()]
        for facet in acting:
            element, entity = grid.mesh.facet_element[facet], grid.mesh.facet_entity[facet]
            weights.setdefault(int(element), {})[int(entity)] = robin[facet]
        has_reaction, has_robin = (grid.ranks.max([len(reaction), len(acting)]) > 0).tolist()
        return cls(reaction, sides, robin, weights, has_reaction, has_robin)

    @property
    def facets(self) -> Integers:
        """Those of all Robin sides, in ascending order."""
        return np.sort(join(list(self.sides.values()), np.int64))

    def varied(
        self, grid: Grid, boundary: Boundary, reaction: Data | None, robin: RobinData | None
    ) -> "MassTerms":
        """These terms with the user's data in place of theirs, where that is given. Collective."""
        values = self.reaction if reaction is None else _sample_reaction(reaction, grid)
        sides, transfer = self.sides, self.robin
        if robin is not None:
            sides, transfer = _sample_robin(robin, grid, boundary)
        for name, facets in sides.items():
            if boundary.is_dirichlet[facets].any():
                raise InputError(
                    f"side '{name}' is named twice: as a Robin side and among the Dirichlet sides. "
                    "Give it one condition."
                )
        is_same = reaction is None and robin is None
        return self if is_same else MassTerms.of(grid, values, sides, transfer)

    def differences(self, other: "MassTerms") -> dict[str, bool]:
        """Whether the reaction and the Robin sides differ from those of `other` on this rank."""
        pairs = {"reaction": (self.reaction, other.reaction), "robin": (self.robin, other.robin)}
        return {
            name: ours.keys() != theirs.keys()
            or not all(same_values(values, theirs[key]) for key, values in ours.items())
            for name, (ours, theirs) in pairs.items()
        }


NO_TERMS = MassTerms()


def _sample_reaction(data: Data, grid: Grid) -> dict[int, Floats]:
    values = sample_coefficient(data, grid, "reaction", may_vanish=True)
    if grid.ranks.max(any(part.ndim > 1 for part in values.values())):
        raise InputError("the reaction must be one number in each cell, and not a tensor.")
    return values


def _sample_robin(
    given: RobinData, grid: Grid, boundary: Boundary
) -> tuple[dict[str, Integers], dict[int, Floats]]:
    """The Robin sides, and H at the centres of this rank's fine facets on them."""
    mesh, by_side = grid.mesh, given if isinstance(given, Mapping) else {"all": given}
    named, is_robin = named_facets(mesh, by_side), np.zeros(len(mesh.facet_element), bool)
    transfer: dict[int, Floats] = {}
    for (name, facets), data in zip(named.items(), by_side.values(), strict=True):
        if name in ("all", "on_boundary") and not boundary.is_dirichlet.all():
            facets = facets[~boundary.is_dirichlet[facets]]
        is_robin[facets] = True
        transfer |= _sample_side(data, grid, grid.own_facets(facets))
    return divide(mesh, named, is_robin), dict(sorted(transfer.items()))


def _sample_side(data: Data, grid: Grid, facets: Integers) -> dict[int, Floats]:
    mesh, name = grid.mesh, "Robin coefficient"
    elements, data = mesh.facet_element[facets].tolist(), as_field(data, name, grid)
    centres = [
        mesh.nodes(element)[facet_cells(mesh.lattice(element), entity)].mean(axis=1)
        for element, entity in zip(elements, mesh.facet_entity[facets].tolist(), strict=True)
    ]
    samples = data.sample(elements, centres.__getitem__)
    with grid.ranks.together():
        transfer = dict(zip(facets.tolist(), samples, strict=True))
        for values, points in zip(transfer.values(), centres, strict=True):
            if check_scalar(values, name, data, points).min() < 0:
                raise InputError(
                    f"the {name} is negative ({values.min():g}) "
                    f"{data.describe_place(points[values.argmin()])}. It must be positive or zero."
                )
    return transfer

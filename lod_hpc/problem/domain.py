"""What a space is built on: the grid, its boundary, V_H and the coefficient."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import sparray

from lod_hpc.errors import InputError
from lod_hpc.fields.tensors import diagonal, eigenvalue_range, lifted
from lod_hpc.forms.operator import ElementOperator
from lod_hpc.forms.quadrature import LocalSpace, Quadrature
from lod_hpc.geometry.boundary import Boundary, closure
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.shape import Shape
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.problem.connectivity import Connectivity
from lod_hpc.problem.grid import Grid, ValuesOn
from lod_hpc.problem.mass_terms import NO_TERMS, MassTerms
from lod_hpc.support.arrays import Flags, Floats, Integers, describe_point, join

_STIFF_BIOT = 10  # H times an element's width, over A


class Polynomials:
    """V_H, which has `count` functions on each element.

    They have this `degree` in each coordinate, or in all together if the `kind` is "total".
    `is_reduced` tells whether that leaves any out: not on simplices, in 1D, or for degree 0.
    """

    def __init__(self, grid: Grid, degree: int, kind: str = "coordinate") -> None:
        self.grid, self.degree, self.kind = grid, degree, kind
        self.count = len(grid.mesh.cell.exponents(degree, kind == "total"))
        self.is_reduced = self.count < len(grid.mesh.cell.exponents(degree))
        self._spaces: dict[Shape, LocalSpace] = {}

    def on(self, element: int) -> LocalSpace:
        """The quadrature and V_H on any element."""
        shape = self.grid.mesh.shape(element)
        if shape not in self._spaces:
            self._spaces[shape] = LocalSpace(shape, self.degree, self.is_reduced)
        return self._spaces[shape]

    @cached_property
    def root_volumes(self) -> Floats:
        """√|K| of the owned elements, which is the first moment of the function 1."""
        return np.sqrt([self.on(element).volume for element in self.grid.owned])


@dataclass(frozen=True, eq=False)
class Domain:
    """`coefficients` holds A in the fine cells of each of this rank's elements.

    The mass `terms` complete the operator. Where A `has_zeros`, the multiscale methods work with
    the `floored` one, and what conducts to neither a Dirichlet side nor a mass term is `floating`.
    To make a domain is collective.
    """

    polynomials: Polynomials
    boundary: Boundary
    coefficients: Mapping[int, Floats] = field(repr=False)
    terms: MassTerms = NO_TERMS
    floor: float = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "floor", floor_of(self.grid, self.coefficients))
        self._check_parts()

    @property
    def has_zeros(self) -> bool:
        return self.floor > 0

    @cached_property
    def has_partial_zeros(self) -> bool:
        """Whether any cell conducts along some axes only. Collective."""
        entries = (diagonal(a) for a in self.coefficients.values() if self.floor and a.ndim > 1)
        return bool(self.ranks.max(any((a.any(axis=1) != a.all(axis=1)).any() for a in entries)))

    @cached_property
    def floored(self) -> Mapping[int, Floats]:
        return floored(self.coefficients, self.floor)

    @property
    def grid(self) -> Grid:
        return self.polynomials.grid

    @property
    def mesh(self) -> CoarseMesh:
        return self.grid.mesh

    @property
    def partition(self) -> Partition:
        return self.grid.partition

    @property
    def ranks(self) -> Ranks:
        return self.grid.ranks

    @property
    def owned(self) -> range:
        return self.grid.owned

    def space(self, element: int) -> LocalSpace:
        """The quadrature and V_H on any element."""
        return self.polynomials.on(element)

    def facet_rule(self, facet: int) -> tuple[Integers, Quadrature]:
        """The nodes of its element on a facet of the boundary, and the quadrature there."""
        return self.space(int(self.mesh.facet_element[facet])).rule(self.mesh.facet_entity[facet])

    def has_operator_of(self, other: "Domain") -> bool:
        """Whether the two domains share their coefficient and their mass terms."""
        return self.coefficients is other.coefficients and self.terms is other.terms

    def operator(self, element: int, floored: bool = False) -> ElementOperator:
        """a_K on an owned element, with the true A or the `floored` one."""
        values = self.floored if floored else self.coefficients
        weights = self.terms.weights.get(element, {})
        return ElementOperator(self.space(element), values[element], weights)

    def stiffness(self, element: int) -> sparray:
        """The matrix of that operator."""
        return self.operator(element).matrix()

    def forces(self, element: int, values: Floats) -> Floats:
        """Its product with nodal `values`, without the matrix's round-off."""
        return self.operator(element).apply(values)

    def energy(self, element: int, values: Floats) -> float:
        """a_K(u, u) for these nodal values."""
        return self.operator(element).energy(values)

    @property
    def is_singular(self) -> bool:
        """Whether solutions are determined only up to a constant, as nothing holds them."""
        return not (self.boundary.sides or self.terms)

    def with_stiff_sides_fixed(self) -> "Domain":
        """For preconditioners: with the Robin facets fixed where H keeps u near G. Collective."""
        mesh, stiff = self.mesh, []
        for facet, transfer in self.terms.robin.items():
            element = int(mesh.facet_element[facet])
            width = np.ptp(mesh.shape(element).corners, axis=0).max()
            if transfer.mean() * width > _STIFF_BIOT * diagonal(self.floored[element]).mean():
                stiff.append(facet)
        if not len(facets := self.ranks.concatenate(np.array(stiff, np.int64))):
            return self
        boundary = copy(self.boundary)
        boundary.fixed = closure(mesh, np.append(np.flatnonzero(boundary.is_dirichlet), facets))
        return replace(self, boundary=boundary)

    def fixed(self, element: int) -> Flags:
        """Which of the element's nodes lie on a Dirichlet side."""
        fixed = np.zeros(self.mesh.lattice(element).size, bool)
        rim = self.boundary.fixed[self.mesh.rim_entities(element)]
        fixed[: len(rim)] = rim
        return fixed

    def held(self, element: int) -> Flags:
        """Which of the element's nodes are `fixed`, or held by a mass term."""
        if element not in self.terms.weights:
            return self.fixed(element)
        return self.fixed(element) | (self.operator(element).lumped_masses() > 0)

    @cached_property
    def connectivity(self) -> Connectivity:
        """The connected parts. Collective."""
        return Connectivity(self.grid, self.coefficients)

    @cached_property
    def floating(self) -> Mapping[int, Flags]:
        """For owned elements with any, the nodes whose value nothing decides. Collective.

        In a singular problem, these are all but those of the largest part.
        """
        if not self.has_zeros:
            return {}
        if self.is_singular:
            is_held = self.connectivity.largest()
        else:
            is_held = self.connectivity.totals(join([self.held(e) for e in self.owned])) > 0
        return {e: nodes for e, nodes in self.grid.split(~is_held).items() if nodes.any()}

    def live(self, element: int) -> Flags:
        """The fine cells that conduct or react, and do not float. Use `floating` before."""
        cells = self.mesh.lattice(element).cells
        live = np.asarray(self.coefficients[element].reshape(len(cells), -1).any(axis=1))
        live |= self.terms.reaction.get(element, 0) > 0
        if element in self.floating:
            live &= ~self.floating[element][cells].all(axis=1)
        return live

    def masses(self, element: int) -> Floats:
        """The integral of each nodal function over the `live` cells."""
        space = self.space(element)
        if not self.has_zeros:
            return space.masses
        masses = space.load(1.0 * self.live(element)[space.cells])
        return masses * ~self.floating[element] if element in self.floating else masses

    def mean(self, function: ValuesOn) -> float:
        """The mean of a fine function over the `live` cells. Collective."""
        sums = np.zeros(2)
        for element in self.owned:
            masses = self.masses(element)
            sums += masses @ function(element), masses.sum()
        return float(np.divide(*self.ranks.sum(sums)))

    def check_loads(self, loads: Mapping[int, Floats], name: str, cure: str) -> None:
        """Refuse nodal loads that have nowhere to flow. Collective."""
        if not self.has_zeros:
            return
        floating = self.floating
        with self.ranks.together():
            for element in sorted(loads.keys() & floating.keys()):
                if (stray := abs(loads[element] * floating[element])).any():
                    place = describe_point(self.mesh.nodes(element)[stray.argmax()])
                    raise InputError(f"{name} is not zero near {place}, {self.dead_end}. {cure}")

    @property
    def dead_end(self) -> str:
        """Why a place takes no load, for messages."""
        goal = "the largest conducting part" if self.is_singular else "a Dirichlet side"
        goal += ", a Robin side or a reaction" * bool(self.terms)
        return f"where the coefficient is zero or zeros cut it off from {goal}"

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The floored A's smallest and largest eigenvalue anywhere. Collective."""
        each = (lifted(a, self.floor) if self.floor else a for a in self.coefficients.values())
        found = np.reshape(list(map(eigenvalue_range, each)), (-1, 2))
        low, high = self.ranks.max((found * [-1, 1]).max(axis=0, initial=-np.inf))
        return -float(low), float(high)

    @cached_property
    def round_off(self) -> float:
        """A bound on the relative energy error from round-off in the matrices. Collective."""
        shapes = {self.mesh.shape(element) for element in self.owned}
        finest = self.ranks.max(max((1 / shape.spacing for shape in shapes), default=0))
        (low, high), length = self.extremes, np.ptp(self.mesh.bounds, axis=0).max()
        if self.terms and not self.boundary.sides:  # then weak terms leave constants little energy
            sums = np.zeros(2)
            for element in self.owned:
                sums += self.operator(element).lumped_masses().sum(), self.space(element).volume
            low = min(low, length**2 * np.divide(*self.ranks.sum(sums)))
        return float(np.finfo(float).eps * high / low * (finest * length) ** 2)

    def _check_parts(self) -> None:
        """Refuse a mesh in several parts, of which one is determined only up to a constant."""
        if not (parts := self.mesh.parts()).any():
            return
        with_terms = self.ranks.concatenate(np.array(list(self.terms.weights), np.int64))
        held = np.append(self.mesh.facet_element[self.boundary.is_dirichlet], with_terms)
        if (floating := ~np.isin(parts, parts[held])).any():
            raise InputError(
                f"the mesh falls into {parts.max() + 1} parts, and the one around "
                f"{describe_point(self.mesh.centres[floating.argmax()])} has no Dirichlet side. "
                "Give it one, or a Robin side, or solve each part alone."
            )


def floor_of(grid: Grid, coefficients: Mapping[int, Floats]) -> float:
    """What stands in for A's zeros, or 0 if it has none. Collective.

    It is far below the poorest conductor, as far as round-off beside the best one allows, and a
    power of ten, so that most changes of A leave it alone.
    """
    diagonals = [diagonal(values) for values in coefficients.values()]
    if not grid.ranks.max(not all(values.all() for values in diagonals)):
        return 0.0
    ranges = [(-a.min(initial=np.inf, where=a > 0), a.max()) for a in diagonals]
    low, high = grid.ranks.max(np.reshape(ranges, (-1, 2)).max(axis=0, initial=-np.inf)) * [-1, 1]
    return 10.0 ** round(np.log10(np.clip(1e-12 * high, 1e-8 * low, 1e-2 * low)))


def floored(coefficients: Mapping[int, Floats], floor: float) -> Mapping[int, Floats]:
    """The coefficients with `floor` for their zeros."""
    if not floor:
        return coefficients
    return {element: lifted(values, floor) for element, values in coefficients.items()}

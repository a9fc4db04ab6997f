"""A guaranteed bound on the error against the exact solution u, after Prager and Synge.

Let a = ∇u_h and b = −A⁻¹σ for the conservative flux σ, as vectors in the energy inner product. If
σ met the source and the boundary data exactly, ∇u would lie on the sphere with the diameter from
a to b. What σ misses of the data has mean zero in each cell and on each face, so Poincaré's
inequality bounds its effect, which is called the oscillation. A reaction and a Robin side are
further components of a and b.
"""

from __future__ import annotations

from collections.abc import Mapping
from math import inf, pi, sqrt

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.tensors import lifted
from lod_hpc.flow.flux import Flux
from lod_hpc.flow.piola import Piola, at_centres, at_corners, at_gauss_points, reference_volume
from lod_hpc.support.arrays import Floats

_NO_CONDUCTION, _USELESS = 1e-200, 1e6
# Dirichlet data that its interpolant misses by this share of its range has a jump.
_JUMP = 0.1
# The energy on the reference cell, rounded up, of a quadratic function that is zero at the corners
# and at most 1 on one face. For a tetrahedron it includes the cells that share only an edge.
_LIFT_ENERGY = {"interval": 0, "triangle": 3, "quadrilateral": 3, "tetrahedron": 6, "hexahedron": 5}


class ErrorBound(float):
    """An upper bound on the relative energy error against the exact solution of the equation.

    It is a number, with these attributes.

    Attributes:
        error: the same number.
        absolute: the bound on the energy norm of the error.
        by_cell: the share of each fine cell in this rank's elements. All their squares sum to the
            square of `error`.
    """

    error: float
    absolute: float
    by_cell: Mapping[int, Floats]


def error_bound(flux: Flux) -> ErrorBound:
    """The bound for the solution whose `flux` this is. Collective."""
    if flux.problem.bores:
        raise InputError(
            "the error has no bound with a Well, since the grid does not resolve its bore. Give a "
            "point and a rate instead, which stand for a uniform source in one cell."
        )
    terms = _Terms(flux)
    shares = np.sqrt(terms.mismatch) + terms.oscillation
    squares = [terms.mismatch.sum(), *(v @ v for v in (terms.oscillation, terms.lifts, shares))]
    mismatch, oscillation, lift, absolute = np.sqrt(flux.domain.ranks.sum(squares)).tolist()
    (own, mixed), against_ambient = flux.domain.ranks.sum(terms.products).tolist()
    absolute += lift

    relative = _over_ball(own, mixed, mismatch, oscillation + lift)
    if not lift and terms.is_driven_by_boundary():  # then |a|² = |∇u|² + |∇u − a|²
        relative = min(relative, _ratio(absolute, own - absolute**2))
    if terms.is_driven_by_sources():  # then ∇u·a is the source's work on u_h
        work = mixed - oscillation * sqrt(own)
        if 2 * work >= own:
            relative = min(relative, _ratio(absolute, 2 * work - own + absolute**2))
    if flux.domain.ranks.max(any(g.any() for g in flux.problem.conditions.ambient.values())):
        own, mixed = against_ambient
        relative = max(relative, _over_ball(own, mixed, mismatch, oscillation + lift))
    if not relative < _USELESS:
        raise InputError(
            f"the error's energy norm is at most {absolute:.3g}, but the exact solution's may be "
            "zero, so the relative error has no bound. The flow passes only through corners, or "
            "the solution is far off. Give a tolerance, or use a finer grid."
        )
    bound, shares = ErrorBound(relative), shares + terms.lifts
    scale = _ratio(relative, flux.domain.ranks.sum(shares @ shares))
    bound.error, bound.absolute = relative, absolute
    bound.by_cell = {element: scale * shares[span] for element, span in flux.faces.spans.items()}
    return bound


def _ratio(norm: float, square: float) -> float:
    return 0.0 if not norm else norm / sqrt(square) if square > 0 else inf


def _over_ball(own: float, mixed: float, mismatch: float, slack: float) -> float:
    """The largest |x − a| / |x| in the ball around (a + b) / 2 of radius |a − b| / 2 + `slack`.

    That ratio is |a| |x* − a*| under the inversion x* = x / |x|², which maps balls to balls.
    `own` is a·a, and `mixed` is a·b.
    """
    if not mismatch + slack:
        return 0.0
    growth = slack * (mismatch + slack)
    if not mixed > growth:
        return inf
    # For the centre c and the radius r, the image has the centre c / k and the radius r / k.
    k, radius = mixed - growth, mismatch / 2 + slack
    along = (own - mixed) / 2 + growth  # a·c − k
    across = max(mismatch**2 / 4 - (own - mixed) ** 2 / (4 * own), 0.0)
    return (sqrt(along**2 + own * across) + radius * sqrt(own)) / k


def _mass_products(weight: Floats, values: Floats, sizes: Floats, shifts: Floats) -> Floats:
    """a·a and a·b for a = √weight u_h and b = √weight (u_h + shift), on cells or on faces."""
    integrals, deviations = values
    own = weight @ (integrals**2 / sizes + deviations**2)
    return np.array([own, own + weight @ (shifts * integrals)])


class _Terms:
    """By cell: |a − b|², the oscillation, and the norm of what Dirichlet data adds.

    `products` has a·a and a·b for the two sizes of which errors are relative to the smaller: with
    u less the conditions' level on the Robin sides, and with u − G there.
    """

    def __init__(self, flux: Flux) -> None:
        self._flux, self._domain, self._conditions = flux, flux.domain, flux.problem.conditions
        self.mismatch, self.oscillation, self.lifts = np.zeros((3, len(flux.flows)))
        self.products = np.zeros((2, 2))
        cell = self._domain.mesh.cell
        # The constants of Payne and Weinberger on the reference cell, and of the trace inequality.
        self._poincare = (sqrt(2) if cell.is_simplex else 1) / pi
        self._trace = sqrt((self._poincare**2 + 2 * self._poincare) / reference_volume(cell))
        with self._domain.ranks.together():
            for element, span in flux.faces.spans.items():
                self._add_cells(element, span)
            for facet, outflow in flux.outflows.items():
                self._add_side(facet, outflow)
        self._add_dirichlet_data()

    def is_driven_by_boundary(self) -> bool:
        """Whether all data but the Dirichlet values is zero. Collective."""
        conditions = self._conditions
        data = [self._flux.sources, conditions.well_rates, conditions.inflows]
        return not self._domain.ranks.max(any(a.any() for one in data for a in one.values()))

    def is_driven_by_sources(self) -> bool:
        """Whether the Dirichlet values are zero, or the constant that the sizes leave out."""
        by_side = self._conditions.dirichlet.by_side
        return by_side is not None and not by_side.any()

    def _add_cells(self, element: int, span: slice) -> None:
        flux, space = self._flux, self._domain.space(element)
        maps, weights = at_gauss_points(space.shape)
        nodal, coefficient = flux.function.on(element), flux.coefficient(element)
        corners = nodal[space.shape.lattice.cells]
        gradients, field = maps.gradients(corners), maps.field(flux.flows[span])
        pushed = gradients @ coefficient
        gap = field + pushed
        pulled = gap @ np.linalg.inv(lifted(coefficient, _NO_CONDUCTION))
        self.products += [np.einsum("cp,cpi,cpi", weights, v, gradients) for v in (pushed, -field)]
        self.mismatch[span] = np.einsum("cp,cpi,cpi->c", weights, gap, pulled)

        missed, reaction = flux.sources[element][1], self._domain.terms.reaction.get(element)
        if reaction is not None:
            values = space.by_cell(space.values @ nodal)
            self.products += _mass_products(reaction, values, space.cell_volumes, flux.shifts[span])
            self.mismatch[span] += reaction * flux.shifts[span] ** 2 * space.cell_volumes
            missed = missed + reaction * values[1]
        volumes = self._maps(element).determinants
        if not space.shape.is_affine:  # where div σ is not constant
            spread = np.ptp(1 / volumes, axis=1) * np.sqrt(space.cell_volumes)
            missed = missed + abs(flux.flows[span].sum(axis=1)) * spread
        if missed.any():
            least = self._conductances(element)[0] / (self._poincare**2 * volumes.max(axis=1))
            least = np.maximum(least, 0 if reaction is None else reaction)
            self.oscillation[span] += missed / np.sqrt(least.clip(_NO_CONDUCTION))

    def _add_side(self, facet: int, outflow: Floats) -> None:
        """A Neumann or Robin facet, which asks for the density `outflow`."""
        flux, domain = self._flux, self._domain
        element, (nodes, rule) = int(domain.mesh.facet_element[facet]), domain.facet_rule(facet)
        (cells, faces), (asked, missed) = flux.faces.on_facet(facet), rule.by_cell(outflow)
        flows, areas = flux.flows[cells, faces], rule.cell_volumes
        transfer = domain.terms.robin.get(facet, 0 * areas)
        if transfer.any():
            shifts = np.divide(flows - asked, transfer * areas, where=transfer > 0, out=0 * areas)
            rise = rule.values @ (flux.function.on(element)[nodes] - self._conditions.level)
            jump = rise - self._conditions.ambient.get(facet, 0.0)
            for products, values in zip(self.products, (rise, jump), strict=True):
                products += _mass_products(transfer, rule.by_cell(values), areas, shifts)
            self.mismatch[cells] += transfer * shifts**2 * areas
        local = cells - flux.faces.spans[element].start
        stretched = np.linalg.norm(self._maps(element).normals[local, :, faces], axis=2)
        missed = missed + abs(flows) * np.ptp(1 / stretched, axis=1) * np.sqrt(areas)
        least = self._conductances(element)[0][local] / (self._trace**2 * stretched.max(axis=1))
        least = np.maximum(least, transfer).clip(_NO_CONDUCTION)
        self.oscillation[cells] += missed / np.sqrt(least)

    def _add_dirichlet_data(self) -> None:
        """What the fine nodes miss of it, extended by quadratic functions on the nearest cells."""
        flux, domain, data = self._flux, self._domain, self._conditions.dirichlet
        if not domain.boundary.sides:
            return
        mesh, extremes, largest = domain.mesh, np.full(2, -inf), 0.0
        for facet, given in self._conditions.dirichlet_values():
            element, (nodes, rule) = int(mesh.facet_element[facet]), domain.facet_rule(facet)
            cells, nodal = flux.faces.on_facet(facet)[0], flux.function.on(element)[nodes]
            local = cells - flux.faces.spans[element].start
            conducts = flux.coefficient(element)[local].any(axis=(1, 2))
            errors = abs(given - rule.values @ nodal) * conducts[rule.cells]
            errors *= errors > 1e-12 * abs(given).max()
            extremes = np.maximum(extremes, [given.max(), -given.min()])
            if errors.any():
                largest, by_face = max(largest, errors.max()), np.zeros(len(cells))
                np.maximum.at(by_face, rule.cells, errors)
                highest = self._conductances(element)[1][local]
                self.lifts[cells] += by_face * np.sqrt(_LIFT_ENERGY[mesh.cell.name] * highest)
        *extremes, largest = domain.ranks.max([*extremes, largest])
        if largest > _JUMP * sum(extremes) or (largest and data.by_side is not None):
            raise InputError(
                "the error has no bound, since the Dirichlet values jump, or change faster than "
                "the fine grid can follow. At a jump the exact solution has infinite energy. Make "
                "the values continuous, also where two sides meet."
            )

    def _maps(self, element: int) -> Piola:
        """The maps at the points where they are most stretched."""
        shape = self._domain.mesh.shape(element)
        return at_centres(shape)[0] if shape.is_affine else at_corners(shape)

    def _conductances(self, element: int) -> tuple[Floats, Floats]:
        """The least and the largest eigenvalue of A, mapped to the reference cell."""
        maps, coefficient = self._maps(element), self._flux.coefficient(element)[:, None]
        mapped = maps.inverses @ coefficient @ maps.inverses.swapaxes(2, 3)
        eigenvalues = np.linalg.eigvalsh(mapped) * maps.determinants[..., None]
        return eigenvalues.min(axis=(1, 2)), eigenvalues.max(axis=(1, 2))

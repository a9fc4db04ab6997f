"""The derivative of one number of a solution u with respect to A in each cell.

For a quantity J with the adjoint solution z, dJ/dA = −∫ ∇u ⊗ ∇z over the cell.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from numbers import Integral
from typing import TypeAlias

import numpy as np
from numpy.polynomial.legendre import leggauss

from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import Layout
from lod_hpc.fields.tensors import diagonal
from lod_hpc.fine.answer import Problem
from lod_hpc.fine.function import FineFunction
from lod_hpc.fine.operator import FineOperator
from lod_hpc.geometry.boundary import named_facets
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.shape import Shape
from lod_hpc.problem.conditions import Conditions
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import Source, as_source, point_source
from lod_hpc.support.arrays import Floats, grid_indices

Quantity: TypeAlias = str | int | float | Sequence[float]
Solve = Callable[[Problem], FineFunction]


def adjoint_problem(domain: Domain, load: Source) -> Problem:
    """The problem a(v, z) = `load`(v), with zero boundary data. Collective."""
    if domain.is_singular:  # where u has the mean zero, so that the load's own mean has no effect
        masses = {element: domain.masses(element) for element in domain.owned}
        volume = sum(part.sum() for part in masses.values())
        mean = np.divide(*domain.ranks.sum([load.integrals()[0], volume]))
        load = Source(domain.grid, {e: load.loads[e] - mean * part for e, part in masses.items()})
    return Problem(load, Conditions(domain), corrected=True)


def sensitivity(
    u: FineFunction, problem: Problem, quantity: Quantity, solve: Solve, layout: Layout | None
) -> Floats:
    """The derivatives on every rank, where `solve` works as u was found. Collective."""
    domain = u.domain
    if isinstance(quantity, str) and quantity == "energy":
        adjoint = _energy_adjoint(u, problem, solve)
    elif isinstance(quantity, str | Integral):
        adjoint = _flow_adjoint(domain, str(quantity), solve)
    else:
        load = point_source(domain.grid, quantity)
        domain.check_loads(load.loads, "the point's value", "Choose another point.")
        adjoint = solve(adjoint_problem(domain, load))
    with domain.ranks.together():
        by_element = {e: _derivatives(domain, e, u.on(e), adjoint.on(e)) for e in domain.owned}
    return _as_array(domain, by_element, layout)


def _energy_adjoint(u: FineFunction, problem: Problem, solve: Solve) -> FineFunction:
    """a(u, u) has the adjoint 2w − u, where w has the loads of u and zero Dirichlet data.

    The conditions' level is kept out of that solve, in which it would swamp the rest. It adds
    to the energy in proportion to the flow through the Dirichlet sides.
    """
    domain, conditions = u.domain, problem.conditions
    data, loads = conditions.dirichlet, [*problem.source.loads.values(), *conditions.loads.values()]
    rise = FineFunction(domain, lambda element: u.on(element) - data.offset)
    if not domain.ranks.max(any(a.any() for a in data.values().values())):
        adjoint = rise
    elif not domain.ranks.max(any(load.any() for load in loads)):
        adjoint = -rise
    else:
        load = FineOperator(domain, domain.stiffness) @ rise
        adjoint = 2 * solve(adjoint_problem(domain, load)) - rise
    if conditions.level and domain.boundary.sides:
        held = Problem(as_source(0.0, domain.polynomials), Conditions(domain, dirichlet=1.0))
        adjoint -= 2 * conditions.level * solve(held)
    return adjoint


def gradient_norm(u: FineFunction) -> float:
    """The root of ∫ A∇u·∇u, which is the energy without its mass terms. Collective."""
    domain, total = u.domain, 0.0
    with domain.ranks.together():
        for element in domain.owned:
            products = _derivatives(domain, element, u.on(element), u.on(element))
            total -= np.nansum(domain.coefficients[element] * products)
    return float(np.sqrt(max(domain.ranks.sum(total), 0.0)))


def _flow_adjoint(domain: Domain, side: str, solve: Solve) -> FineFunction:
    """The flow through a side has as adjoint the solution with the value 1 there, and no source."""
    (facets,) = named_facets(domain.mesh, [side]).values()
    is_held, is_robin = domain.boundary.is_dirichlet[facets], np.isin(facets, domain.terms.facets)
    if is_held.all():
        conditions = Conditions(domain, dirichlet={side: 1.0})
    elif is_robin.all():
        conditions = Conditions(domain, ambient={side: 1.0})
    elif not (is_held | is_robin).any():  # where the flow is given
        conditions = Conditions(domain)
    else:
        raise InputError(f"side '{side}' has conditions of several kinds. Name a part of it.")
    return solve(Problem(as_source(0.0, domain.polynomials), conditions))


def _derivatives(domain: Domain, element: int, u: Floats, adjoint: Floats) -> Floats:
    """−∫ ∇u ⊗ ∇z in each cell of an element, reduced to the kind of value that A has."""
    shape, values = domain.mesh.shape(element), domain.coefficients[element]
    slopes, weights = _gradient_rule(shape)
    first, second = (
        np.einsum("cpai,ca->cpi", slopes, corners - corners[:, :1])
        for corners in (u[shape.lattice.cells], adjoint[shape.lattice.cells])
    )
    products = -np.einsum("cp,cpi,cpj->cij", weights, first, second)
    if values.ndim == 3:
        products = (products + products.swapaxes(1, 2)) / 2
        is_zero = diagonal(values) == 0
        return np.where(is_zero[:, :, None] | is_zero[:, None], np.nan, products)
    along = products.diagonal(axis1=1, axis2=2)
    # Where A is zero, u is not determined, and neither is the derivative.
    return np.where(values > 0, along if values.ndim == 2 else along.sum(axis=1), np.nan)


@lru_cache(maxsize=8)
def _gradient_rule(shape: Shape) -> tuple[Floats, Floats]:
    """The hats' gradients [cell, point, corner, axis] and the weights of a Gauss rule."""
    cell = shape.cell
    if cell.is_simplex:
        points, weights = np.zeros((1, cell.dimension)), 1 / np.arange(1, cell.dimension + 1).prod()
    else:
        ticks, shares = leggauss(2 if shape.is_affine else 3)
        index = grid_indices([len(ticks)] * cell.dimension)
        points, weights = (ticks[index] + 1) / 2, (shares[index] / 2).prod(axis=1)
    reference = cell.hat_gradients(points)
    jacobians = np.einsum("cax,par->cpxr", shape.nodes[shape.lattice.cells], reference)
    return reference @ np.linalg.inv(jacobians), weights * np.abs(np.linalg.det(jacobians))


def _as_array(domain: Domain, by_element: dict[int, Floats], layout: Layout | None) -> Floats:
    """Summed over the cells of the user's array, or for the fine cells if there is no array."""
    mesh, ranks = domain.mesh, domain.ranks
    kind = max(ranks.allgather(max((a.shape[1:] for a in by_element.values()), default=())))
    if layout is None and not isinstance(mesh, BoxMesh):
        rows = [np.c_[mesh.cell_centres(e), a.reshape(len(a), -1)] for e, a in by_element.items()]
        width = mesh.dimension + int(np.prod(kind))
        return ranks.concatenate(np.vstack([np.empty((0, width)), *rows]))
    if layout is None:
        assert isinstance(mesh, BoxMesh)
        layout = Layout([planes[1:-1] for planes in mesh.edges])
    total = np.zeros((*layout.counts[::-1], *kind))
    for element, values in by_element.items():
        np.add.at(total, tuple(layout.cells(mesh.cell_centres(element))[::-1]), values)
    fits = layout.shape is not None and np.prod(layout.shape) == total.size
    return ranks.sum(total).reshape(layout.shape if fits else total.shape)

"""The skeleton values from which functions start, before the patch problems correct them.

This is where the methods differ. sp-LOD starts from I_H, p-LOD from zero, and the adapted method
from local solutions around the vertices.

A lift carries Dirichlet data into the domain with zero moments. `lifts` maps an element that
touches the Dirichlet boundary to their columns and their values [lift, rim node], zero elsewhere.
"""

from collections.abc import Mapping

import numpy as np

from lod_hpc.algebra.dissection import Scratch
from lod_hpc.correctors.element import Element
from lod_hpc.correctors.seed import Seed
from lod_hpc.geometry.patches import Layout, Patch
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, Integers, join, ranges

Lifts = Mapping[int, tuple[Integers, Floats]]


def hat_lifts(domain: Domain, element: int, values: Floats) -> Floats:
    """The hats of the Dirichlet vertices weighted with the data, and the data where it is given."""
    hats = domain.mesh.shape(element).rim_hats
    fixed = domain.boundary.fixed[domain.mesh.rim_entities(element)]
    return np.where(fixed, values, values[:, : len(hats)] @ hats)


def averaged_starts(
    domain: Domain, first_columns: Integers | None, lifts: Lifts, stabilised: bool = True
) -> dict[int, Seed]:
    """Seeds from I_H, which averages the element means at each vertex, or from zero.

    Element K has the basis functions from `first_columns[K]` on. Without those, only lifts start.
    """
    mesh, count, seeds = domain.mesh, domain.polynomial_count, {}
    corners = len(mesh.cell.corners)
    if first_columns is not None:
        means = np.zeros(mesh.size)
        means[domain.near] = [domain.space(element).volume ** -0.5 for element in domain.near]

    for element in domain.owned:
        hats = mesh.shape(element).rim_hats
        rim = hats.shape[1]
        columns, values = lifts.get(element, (np.empty(0, np.int64), np.empty((0, rim))))
        states = np.zeros((len(columns), rim + count))
        states[:, :rim] = hat_lifts(domain, element, values)
        if first_columns is None:
            if len(columns):
                seeds[element] = Seed(states, columns)
            continue

        # The patch is solved for the N moments and the hats, however many neighbours there are.
        own = np.zeros((count + corners, rim + count))
        own[:count, rim:], own[count:, :rim] = np.eye(count), hats
        averaged = {}
        for corner, vertex in enumerate(mesh.cells[element]):
            if stabilised and not domain.boundary.fixed[mesh.entities[element, corner]]:
                averaged[corner] = mesh.star(vertex)
        own_columns = first_columns[element] + np.arange(count)
        neighbours = first_columns[join(list(averaged.values()), np.int64)]
        every = np.unique(np.concatenate([own_columns, neighbours, columns]))
        mixing = np.zeros((len(every), len(own) + len(columns)))
        mixing[np.searchsorted(every, own_columns), :count] = np.eye(count)
        mixing[len(every) - len(columns) :, len(own) :] = np.eye(len(columns))
        for corner, star in averaged.items():
            rows = np.searchsorted(every, first_columns[star])
            mixing[rows, count + corner] = means[star] / len(star)
        seeds[element] = Seed(np.vstack([own, states]), every, mixing)
    return seeds


def adapted_starts(
    domain: Domain,
    elements: Mapping[int, Element],
    first_columns: Integers | None,
    lifts: Lifts,
) -> dict[int, Seed]:
    """Seeds from Σ_z hat_z u_z, where u_z has the least energy around the vertex z.

    Like I_H this reproduces constants, and it also stays flat along a channel.
    """
    mesh, seeds = domain.mesh, {}

    def columns_of(members: Integers) -> Integers:
        lifted = join(
            [lifts[member][0] for member in members.tolist() if member in lifts], np.int64
        )
        if first_columns is None:
            return np.unique(lifted)
        counts = first_columns[members + 1] - first_columns[members]
        return np.union1d(ranges(first_columns[members], counts), lifted)

    def given(member: int, columns: Integers) -> Floats:
        """The member's moments and Dirichlet values, [column, state]."""
        element = elements[member]
        states = np.zeros((len(columns), element.rim + element.count))
        if first_columns is not None:
            first = np.searchsorted(columns, first_columns[member])
            states[first : first + element.count, element.rim :] = np.eye(element.count)
        if member in lifts:
            states[np.searchsorted(columns, lifts[member][0]), : element.rim] = lifts[member][1]
        return states

    around = mesh.neighbourhoods(np.array(domain.owned, int), 1)
    for element, near in zip(
        domain.owned, np.split(around.indices, around.indptr[1:]), strict=False
    ):
        if len(columns := columns_of(near)):
            seeds[element] = Seed(given(element, columns), columns)

    layouts: dict[bytes, Layout] = {}
    scratch = Scratch()
    for vertex in np.unique(mesh.cells[domain.partition.span]):
        star = Patch(mesh, mesh.star(vertex), domain.boundary.fixed, free_rim=True)
        if not len(columns := columns_of(star.members)):
            continue
        if star.key not in layouts:
            layouts = dict(list(layouts.items())[-100:]) | {star.key: Layout(star)}
        layout, members = layouts[star.key], star.members.tolist()
        # The last row takes what belongs to fixed nodes, and stands for them afterwards.
        values = np.zeros((layout.size + 1, len(columns)))
        for place, member in enumerate(members):
            states = given(member, columns)
            (used,) = np.nonzero(states.any(axis=1))
            forces = elements[member].energy[: elements[member].rim] @ states[used].T
            values[np.ix_(layout.of(place), used)] -= forces
        blocks = [elements[member].energy for member in members]
        values[:-1] = layout.dissection.factorise_blocks(blocks, scratch).solve(values[:-1])
        values[-1] = 0
        for place, member in enumerate(members):
            if member in domain.owned:
                hat = mesh.shape(member).rim_hats[(mesh.cells[member] == vertex).argmax()]
                rows = np.searchsorted(seeds[member].columns, columns)
                seeds[member].states[rows, : len(hat)] += values[layout.of(place)].T * hat
    return seeds

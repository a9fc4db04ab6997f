"""Which facets of the boundary carry which condition."""

from collections.abc import Iterable

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.table import Table
from lod_hpc.support.arrays import Flags, Integers, ranges

Side = str | int


def named_facets(mesh: CoarseMesh, names: Iterable[Side]) -> dict[str, Integers]:
    """The facets of each name. Names that are unknown, or that overlap, are refused."""
    everything = np.arange(len(mesh.facet_element))
    known = {"all": everything, "on_boundary": everything} | mesh.sides | mesh.aliases
    found: dict[str, Integers] = {}
    for name in map(str, names):
        axis = mesh.variables.get(name[:1]) if name[1:] in ("min", "max") else None
        if axis is not None and any(mesh.periodic[axis : axis + 1]):
            raise InputError(f"side '{name}' is periodic, so it takes no condition. Leave it out.")
        if name not in known:
            choices = ", ".join(side for side in known if side != "on_boundary")
            raise InputError(f"unknown side '{name}'. This domain has the sides {choices}.")
        for other, facets in found.items():
            if np.isin(known[name], facets).any():
                also = "" if other == name else f", also as part of '{other}'"
                raise InputError(f"side '{name}' is named twice{also}. Give it one condition.")
        found[name] = known[name]
    return found


def divide(mesh: CoarseMesh, named: dict[str, Integers], among: Flags) -> dict[str, Integers]:
    """Divide the facets `among` into sides: those `named`, and what is left of the mesh's own."""
    sides = {name: facets for name, facets in named.items() if name not in ("all", "on_boundary")}
    left = among.copy()
    for facets in sides.values():
        left[facets] = False
    rest = {name: facets[left[facets]] for name, facets in mesh.sides.items()}
    return sides | {name: facets for name, facets in rest.items() if len(facets)}


def closure(mesh: CoarseMesh, facets: Integers) -> Table:
    """Whether each entity lies on one of `facets`."""
    facets, local = np.sort(facets), mesh.cell.entities
    elements = mesh.facet_element[facets]
    holds = np.array([[set(inner) <= set(outer) for inner in local] for outer in local])

    def compute(entities: Integers) -> Flags:
        first, last = mesh.first_elements(entities[[0, -1]])
        near = np.unique(mesh.neighbourhoods(np.arange(first, last + 1), 1).indices)
        starts, ends = (np.searchsorted(elements, near + step) for step in (0, 1))
        chosen = facets[ranges(starts, ends - starts)]
        on = mesh.entities[mesh.facet_element[chosen]][holds[mesh.facet_entity[chosen]]]
        return np.isin(entities, on)

    return Table(mesh.first_entities[-1], compute)


class Boundary:
    """The Dirichlet `sides`. `is_dirichlet` flags facets, `fixed` entities, `touched` elements."""

    def __init__(self, mesh: CoarseMesh, names: Side | Iterable[Side]) -> None:
        named = named_facets(mesh, [names] if isinstance(names, Side) else names)
        self.names = tuple(named)
        self.is_dirichlet = np.zeros(len(mesh.facet_element), bool)
        for facets in named.values():
            self.is_dirichlet[facets] = True
        self.sides = divide(mesh, named, self.is_dirichlet)
        self.fixed = fixed = closure(mesh, np.flatnonzero(self.is_dirichlet))
        self.touched = Table(mesh.size, lambda rows: fixed[mesh.entities[rows]].any(axis=1))

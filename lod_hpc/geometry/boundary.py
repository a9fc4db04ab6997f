"""Which facets of the boundary carry which condition."""

from collections.abc import Iterable

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.support.arrays import Flags, Integers, describe_point

Side = str | int


def named_facets(mesh: CoarseMesh, names: Iterable[Side]) -> dict[str, Integers]:
    """The facets of each name. Names that are unknown, or that overlap, are refused."""
    everything = np.arange(len(mesh.facet_element))
    known = {"all": everything, "on_boundary": everything} | mesh.sides | mesh.aliases
    found: dict[str, Integers] = {}
    for name in map(str, names):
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


def closure(mesh: CoarseMesh, facets: Integers) -> Flags:
    """Whether each entity lies on one of `facets`."""
    on, entities = np.zeros(len(mesh.valence), bool), mesh.cell.entities
    for facet in mesh.cell.facets:
        inside = [index for index, e in enumerate(entities) if set(e) <= set(entities[facet])]
        elements = mesh.facet_element[facets[mesh.facet_entity[facets] == facet]]
        on[mesh.entities[np.ix_(elements, inside)]] = True
    return on


class Boundary:
    """The Dirichlet `sides`. `is_dirichlet` is by facet and `fixed` by entity."""

    def __init__(self, mesh: CoarseMesh, names: Side | Iterable[Side]) -> None:
        named = named_facets(mesh, [names] if isinstance(names, Side) else names)
        self.names = tuple(named)
        self.is_dirichlet = np.zeros(len(mesh.facet_element), bool)
        for facets in named.values():
            self.is_dirichlet[facets] = True
        self.sides = divide(mesh, named, self.is_dirichlet)
        self.fixed = closure(mesh, np.flatnonzero(self.is_dirichlet))
        self.touched: Flags = np.asarray(self.fixed[mesh.entities].any(axis=1))

        parts = mesh.parts()
        floating = ~np.isin(parts, parts[self.touched])
        if parts.any() and floating.any():
            raise InputError(
                f"the mesh falls into {parts.max() + 1} parts, and the one around "
                f"{describe_point(mesh.centres[floating.argmax()])} has no Dirichlet side. "
                "Give it one, or solve each part alone."
            )

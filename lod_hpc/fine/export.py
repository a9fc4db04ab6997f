"""The whole fine mesh as Firedrake's, made only when somebody asks for a Function."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from lod_hpc.forms.meshes import firedrake_mesh
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.problem.domain import Domain
from lod_hpc.support.arrays import Floats, Integers


def to_function(domain: Domain, evaluate: Callable[[Floats], Floats], name: str) -> Any:
    """The Q1 Function with the values that `evaluate` gives at this rank's nodes. Collective."""
    if domain.fine_mesh is None:
        domain.fine_mesh = _fine_mesh(domain)
    function = fd.Function(fd.FunctionSpace(domain.fine_mesh, "CG", 1), name=name)
    nodes = domain.fine_mesh.coordinates.dat.data_ro.reshape(-1, domain.mesh.dimension)
    function.dat.data_wo[:] = evaluate(nodes)
    return function


def _fine_mesh(domain: Domain) -> Any:
    """Like Firedrake's own meshes, it is made on rank 0 and then distributed."""
    mesh, numbering = domain.mesh, domain.fine_numbering
    is_root = domain.ranks.rank == 0
    vertices = np.empty((numbering.size * is_root, mesh.dimension))
    cells = [np.empty((0, len(mesh.cell.corners)), np.int64)]
    for element in range(mesh.size * is_root):
        numbers = numbering.of(element)
        vertices[numbers] = domain.nodes(element)
        cells.append(numbers[mesh.lattice(element).cells])
    if isinstance(mesh, BoxMesh):
        markers = dict(enumerate(mesh.sides.values(), start=1))  # as on Firedrake's boxes
    else:
        markers = {int(name): facets for name, facets in mesh.aliases.items() if name.isdecimal()}
    sides = {marker: _fine_facets(domain, facets) for marker, facets in markers.items() if is_root}
    return firedrake_mesh(mesh.cell, np.concatenate(cells), vertices, domain.ranks.public, sides)


def _fine_facets(domain: Domain, facets: Integers) -> Integers:
    mesh, found = domain.mesh, []
    for element, entity in zip(mesh.facet_element[facets], mesh.facet_entity[facets], strict=True):
        nodes = np.array([[entity]])
        if mesh.dimension > 1:
            lattice, on_facet = mesh.lattice(element).facet(entity)
            nodes = on_facet[lattice.cells]
        found.append(domain.fine_numbering.of(element)[nodes])
    return np.concatenate(found)

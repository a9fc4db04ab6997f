"""The conservative flux as a Firedrake function, and as the arrays of a finite volume code."""

import firedrake as fd
import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.flow.flux import Flux
from lod_hpc.flow.piola import at_corners
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.problem.matching import home
from lod_hpc.support.arrays import Floats

_FAMILIES = {"triangle": "RT", "tetrahedron": "RT", "quadrilateral": "RTCF"}


def as_function(flux: Flux) -> fd.Function:
    """On the fine mesh. Collective.

    Firedrake has no Raviart–Thomas element on hexahedra or intervals. There the result is the same
    field in the larger space of discontinuous vectors of degree 1.
    """
    domain, mesh = flux.domain, flux.domain.mesh
    is_affine = not domain.ranks.max(not all(mesh.shape(e).is_affine for e in domain.owned))
    if mesh.cell.name == "hexahedron" and not is_affine:
        raise InputError(
            "Firedrake has no Raviart–Thomas element for distorted hexahedra. Use tetrahedra, or "
            "write a .pvd file, which has the flux at the centres of the cells."
        )
    fields = {
        element: at_corners(mesh.shape(element)).field(flux.flows[span])
        for element, span in flux.faces.spans.items()
    }
    broken = home(domain.grid).discontinuous(fields)
    if mesh.cell.name in _FAMILIES:
        space = fd.FunctionSpace(broken.function_space().mesh(), _FAMILIES[mesh.cell.name], 1)
        broken = fd.Function(space).interpolate(broken)
    broken.rename("flux")
    return broken


def as_arrays(flux: Flux) -> tuple[Floats, ...]:
    """For each axis the flows along it, [z, y, x], on every rank. Collective."""
    domain, mesh = flux.domain, flux.domain.mesh
    if not isinstance(mesh, BoxMesh):
        raise InputError("only a box has arrays of faces. On a mesh use solution.flux, or a .pvd.")
    steps = np.eye(mesh.dimension, dtype=int)
    arrays = [np.zeros(np.add(mesh.fine, step)[::-1]) for step in steps]
    for face, facet in enumerate(mesh.cell.facets):
        corners = mesh.cell.corners[list(mesh.cell.entities[facet])]
        axis = int(np.ptp(corners, axis=0).argmin())
        is_upper = bool(corners[0, axis])
        for element, span in flux.faces.spans.items():
            counts, index = mesh.lattice(element).counts, mesh.index[element]
            flows = flux.flows[span, face].reshape(counts, order="F")
            window = [slice(cuts[i], cuts[i + 1]) for cuts, i in zip(mesh.cuts, index, strict=True)]
            if not is_upper:
                arrays[axis].T[tuple(window)] = 0.0 - flows
            elif index[axis] + 1 == mesh.coarse[axis]:
                window[axis] = slice(-1, None)
                arrays[axis].T[tuple(window)] = flows.take([-1], axis)
    return tuple(domain.ranks.sum(array) for array in arrays)

"""The coefficient A in the fine cells: one checked value for each, taken at its centre."""

from collections.abc import Mapping

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import Gridded
from lod_hpc.fields.tensors import diagonal, lifted
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.problem.data import Data, as_field, on_fine_mesh
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Flags, Floats, grid_indices
from lod_hpc.support.choices import AXES


def sample_coefficient(
    data: Data, grid: Grid, name: str = "coefficient", may_vanish: bool = False
) -> dict[int, Floats]:
    """For each owned element, A as [cell], [cell, axis] or [cell, axis, axis]. Collective."""
    mesh, elements, field = grid.mesh, grid.owned, as_field(data, name, grid)

    found, checked = on_fine_mesh(data, grid), {}
    samples = found.cell_values(data).values() if found else field.at_centres(mesh, elements)
    with grid.ranks.together():
        for index, values in enumerate(samples):
            if values.shape[1:] not in [(mesh.dimension,) * rank for rank in range(3)]:
                raise InputError(
                    f"the {name} has values of shape {values.shape[1:]}. Give a scalar, "
                    f"a diagonal or a matrix for {mesh.dimension} dimensions."
                )
            if fault := _first_fault(values):
                cell, cause = fault
                place = field.describe_place(mesh.cell_centres(elements[index])[cell])
                if not isinstance(field, Gridded):
                    place = f"in {_describe_cell(mesh, elements[index], cell)} {place}"
                raise InputError(f"the {name} {cause.format(place=place)}")
            is_matrix = values.ndim == 3
            checked[elements[index]] = (values + values.swapaxes(1, 2)) / 2 if is_matrix else values
    if not (may_vanish or grid.ranks.max(any(values.any() for values in checked.values()))):
        raise InputError(f"the {name} is zero everywhere. It must be positive somewhere.")
    return checked


class Densities(dict[int, Floats]):
    """ρ in the fine cells of each owned element. It can stand for the data itself."""


def sample_density(data: Data, grid: Grid, live: Mapping[int, Flags] | None = None) -> Densities:
    """ρ, which must be positive in all cells, or in the `live` ones. Collective."""
    if isinstance(data, Densities):
        return data
    densities = sample_coefficient(data, grid, "density")
    with grid.ranks.together():
        for element, values in densities.items():
            if values.ndim > 1 or not values[live[element] if live else ...].all():
                raise InputError("the density must be one positive number in each cell.")
    return Densities(densities)


def _first_fault(values: Floats) -> tuple[int, str] | None:
    flat = values.reshape(len(values), -1)
    if (bad := ~np.isfinite(flat)).any():
        value = "NaN" if np.isnan(flat[bad][0]) else "infinite"
        return int(bad.any(axis=1).argmax()), f"is {value} {{place}}. It must be finite."
    if values.ndim < 3:
        if not (bad := flat < 0).any():
            return None
        cause = f"is negative ({flat[bad][0]:g}) {{place}}. It must be positive or zero."
        return int(bad.any(axis=1).argmax()), cause
    skew = np.abs(values - values.transpose(0, 2, 1)).max(axis=(1, 2))
    if (bad := skew > 1e-6 * np.abs(flat).max(axis=1)).any():
        return int(bad.argmax()), "is not symmetric {place}. Give a symmetric matrix."
    largest = np.abs(flat).max(axis=1, keepdims=True)
    eigenvalues = np.linalg.eigvalsh(lifted(values, np.where(largest > 0, largest, 1)))
    bad = eigenvalues[:, 0] <= 1e-15 * eigenvalues[:, -1]
    if (bad := bad | ((diagonal(values) == 0) & values.any(axis=2)).any(axis=1)).any():
        cure = "Its eigenvalues must be > 0, but for rows and columns of zeros."
        return int(bad.argmax()), f"is not positive definite {{place}}. {cure}"
    return None


def _describe_cell(mesh: CoarseMesh, element: int, cell: int) -> str:
    if not isinstance(mesh, BoxMesh):
        return "the cell"
    first = [cuts[index] for cuts, index in zip(mesh.cuts, mesh.index[element], strict=True)]
    index = grid_indices(mesh.lattice(element).counts)[cell] + first
    return "cell " + ", ".join(f"{name}={i}" for name, i in zip(AXES, index, strict=False))

"""Data in any of the forms that users give, as values at points of the coarse elements."""

import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl

from lod_hpc.errors import InputError
from lod_hpc.fields.formula import Formula
from lod_hpc.fields.generators import PAPER_COEFFICIENTS, paper_coefficient
from lod_hpc.fields.grid import GridField
from lod_hpc.fields.regions import Regions
from lod_hpc.fields.sampling import Constant, Distributed, Field, Gridded, Pointwise
from lod_hpc.files import is_data_file, read_field
from lod_hpc.forms.expressions import CoordinateExpression, evaluate_on_mesh, needs_mesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.support.arrays import Floats


def read_data(data: Any, name: str, ranks: Ranks, dimension: int | None = None) -> Any:
    """`data`, with files and arrays turned into a GridField."""
    if isinstance(data, os.PathLike) or (isinstance(data, str) and is_data_file(data)):
        return read_field(data, dimension=dimension, comm=ranks.comm)
    is_array = isinstance(data, list | tuple | np.ndarray) and getattr(data, "shape", None) != ()
    if is_array or (isinstance(data, Mapping) and {"kx", "ky", "kz"} & set(data)):
        return GridField.from_array(data, f"the {name}'s array", dimension)
    return data


def as_field(data: Any, name: str, mesh: CoarseMesh, ranks: Ranks) -> Field:
    """Interpret a number, text, array, mapping, callable, UFL expression or Function."""
    data = read_data(data, name, ranks, mesh.dimension)
    if isinstance(data, Field):
        return data
    if isinstance(data, Real | np.ndarray):
        return Constant(float(data))
    if isinstance(data, GridField):
        return Gridded(data, mesh)
    if isinstance(data, Mapping):
        return Regions(data, mesh)
    if isinstance(data, str) and data.upper() in PAPER_COEFFICIENTS:
        return Gridded(_in_dimension(paper_coefficient(data), mesh.dimension), mesh, must_fit=False)
    if isinstance(data, str | Formula):
        return _formula_field(Formula(data) if isinstance(data, str) else data, mesh)
    if isinstance(data, ufl.core.expr.Expr):
        if needs_mesh(data):
            return Distributed(lambda points: evaluate_on_mesh(data, points), mesh.dimension)
        return Pointwise(CoordinateExpression(data, mesh.dimension))
    if callable(data):
        return Pointwise(lambda points: _per_point(data(*points.T), len(points), name))
    raise InputError(
        f"the {name} is a {type(data).__name__}. Give a number, a formula, an array, a file, a "
        "callable, a UFL expression or a Function."
    )


def _formula_field(formula: Formula, mesh: CoarseMesh) -> Field:
    def evaluate(points: Floats) -> Floats:
        return formula(**{name: points[:, axis] for name, axis in mesh.variables.items()})

    somewhere = evaluate(mesh.centres[:1])
    return Pointwise(evaluate) if formula.variables else Constant(float(somewhere[0]))


def _in_dimension(grid: GridField, dimension: int) -> GridField:
    """A plane field along its middle line in 1D, and the same at every z in 3D."""
    plane = grid.read()
    return GridField.from_array(
        [plane[len(plane) // 2], plane, [plane] * 2][dimension - 1], grid.name
    )


def _per_point(result: Any, count: int, name: str) -> Floats:
    """What a callable returned, as [point, *value axes]. Lists nest as in a written matrix."""
    if isinstance(result, list | tuple):
        return np.stack([_per_point(part, count, name) for part in result], axis=1)
    values = np.asarray(result)
    if values.dtype.kind not in "biuf":
        raise InputError(f"the {name}'s callable returned {values.dtype}, not real numbers.")
    if values.shape[:1] == (count,):
        return values.astype(float, copy=False)
    if values.shape[-1:] == (count,):
        return np.moveaxis(values, -1, 0).astype(float)
    return np.repeat(values[None].astype(float), count, axis=0)

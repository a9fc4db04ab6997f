"""Data in any of the forms that users give, as values at points of the coarse elements."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fields.formula import Formula
from lod_hpc.fields.generators import PAPER_COEFFICIENTS, paper_coefficient
from lod_hpc.fields.grid import GridField
from lod_hpc.fields.regions import Regions
from lod_hpc.fields.root_grid import RootGrid
from lod_hpc.fields.sampling import Constant, Distributed, Field, Gridded, Pointwise, Windows
from lod_hpc.files import is_data_file, read_field
from lod_hpc.forms.expressions import CoordinateExpression, evaluate_on_mesh, mesh_of, needs_mesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.parallel.ranks import Ranks
from lod_hpc.problem.grid import Grid
from lod_hpc.problem.matching import Match, match
from lod_hpc.problem.taping import check_not_taped
from lod_hpc.support.arrays import Floats

# What users may give for a coefficient, a source or a boundary value: a number, a formula, an
# array, a file, a value per region, a callable, a UFL expression or a Function.
Data: TypeAlias = (
    float
    | str
    | os.PathLike[str]
    | ArrayLike
    | Mapping[Any, Any]
    | Callable[..., Any]
    | Formula
    | GridField
    | Field
    | Expr
)


def read_data(data: Data, name: str, ranks: Ranks, dimension: int | None = None) -> Data:
    """`data`, with files and arrays turned into a GridField."""
    if isinstance(data, os.PathLike) or (isinstance(data, str) and is_data_file(data)):
        grid = read_field(data, dimension=dimension, comm=ranks.comm, on_root=True)
        for notice in grid.notices:  # The caller never sees the field that holds them.
            warnings.warn(notice, LodWarning, stacklevel=2)
        return grid
    if isinstance(data, list | tuple | np.ndarray) and getattr(data, "shape", None) != ():
        return GridField.from_array(data, f"the {name}'s array", dimension)
    if isinstance(data, Mapping) and {"kx", "ky", "kz"} & set(data):
        return GridField.from_array(data, f"the {name}'s array", dimension)
    return data


def as_field(data: Data, name: str, grid: Grid) -> Field:
    """Interpret the user's `data`, which messages call `name`. Collective."""
    mesh = grid.mesh
    check_not_taped(data, name)
    data = read_data(data, name, grid.ranks, mesh.dimension)
    if isinstance(data, Field):
        return data
    if isinstance(data, Real | np.ndarray):
        return Constant(float(data))
    if isinstance(data, RootGrid):
        return Gridded(data, mesh, read=partial(_scattered, data, grid.ranks))
    if isinstance(data, GridField):
        return Gridded(data, mesh)
    if isinstance(data, Mapping):
        return Regions(data, mesh)
    if isinstance(data, str) and data.upper() in PAPER_COEFFICIENTS:
        return Gridded(_in_dimension(paper_coefficient(data), mesh.dimension), mesh, must_fit=False)
    if isinstance(data, str | Formula):
        return _formula_field(Formula(data) if isinstance(data, str) else data, mesh)
    if isinstance(data, Expr):
        return _expression_field(data, grid)
    if callable(data) and not isinstance(data, ufl.BaseForm):
        return Pointwise(lambda points: _per_point(data(*points.T), len(points), name))
    raise InputError(
        f"the {name} is a {type(data).__name__}. Give a number, a formula, an array, a file, a "
        "callable, a UFL expression or a Function."
    )


def on_fine_mesh(data: object, grid: Grid) -> Match | None:
    """The match of `data`'s mesh, if it holds Functions and they live on the fine mesh."""
    return match(grid, mesh_of(data)) if isinstance(data, Expr) and needs_mesh(data) else None


def _scattered(values: RootGrid, ranks: Ranks, windows: Windows) -> Iterator[Floats]:
    """The values in this rank's `windows`, which rank 0 sends. Collective."""
    asked = ranks.exchange({0: list(windows)})
    with ranks.together():
        replies = {rank: list(map(values.read, wanted)) for rank, wanted in asked.items()}
    return iter(ranks.exchange(replies)[0])


def _expression_field(expression: Expr, grid: Grid) -> Field:
    dimension = grid.mesh.dimension
    if not needs_mesh(expression):
        if isinstance(expression, fd.Constant) and not expression.ufl_shape:
            return Constant(float(expression))
        return Pointwise(CoordinateExpression(expression, dimension))
    found = on_fine_mesh(expression, grid) if isinstance(expression, fd.Function) else None
    if found and expression.ufl_element() == found.space.ufl_element():
        values = found.node_values(expression)
        return Distributed(lambda points: grid.evaluate(values.__getitem__, points), dimension)
    return Distributed(lambda points: evaluate_on_mesh(expression, points), dimension)


def _formula_field(formula: Formula, mesh: CoarseMesh) -> Field:
    def evaluate(points: Floats) -> Floats:
        return formula(**{name: points[:, axis] for name, axis in mesh.variables.items()})

    somewhere = evaluate(mesh.centres[:1])
    return (
        Pointwise(evaluate, is_fixed=True) if formula.variables else Constant(float(somewhere[0]))
    )


def _in_dimension(grid: GridField, dimension: int) -> GridField:
    """A plane field along its middle line in 1D, and the same at every z in 3D."""
    plane = grid.read()
    return GridField.from_array(
        [plane[len(plane) // 2], plane, [plane] * 2][dimension - 1], grid.name
    )


def _per_point(result: object, count: int, name: str) -> Floats:
    """What a callable returned, as [point, *value axes]. Lists nest as in a written matrix."""
    if isinstance(result, list | tuple):
        return np.stack([_per_point(part, count, name) for part in result], axis=1)
    values = np.asarray(result)
    if values.dtype.kind not in "biuf":
        raise InputError(f"the {name}'s callable returned {values.dtype}, not real numbers.")
    if values.shape[:1] == (count,):
        return values.astype(float)
    if values.shape[-1:] == (count,):
        return np.moveaxis(values, -1, 0).astype(float)
    return np.repeat(values[None].astype(float), count, axis=0)

"""UFL expressions and Firedrake Functions, evaluated at points."""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type

from lod_hpc.errors import InputError
from lod_hpc.support.arrays import Floats

_BATCH = 4096


def needs_mesh(expression: Any) -> bool:
    """Whether the expression depends on more than coordinates and constants."""
    geometry = extract_type(expression, ufl.classes.GeometricQuantity)
    return bool(extract_coefficients(expression)) or not all(
        isinstance(quantity, ufl.SpatialCoordinate) for quantity in geometry
    )


class CoordinateExpression:
    """An expression in the coordinates alone, which any rank can evaluate anywhere."""

    def __init__(self, expression: Any, dimension: int) -> None:
        self._points = fd.Function(_space(_carrier(), (dimension,)))
        # Derivatives first, as the points that replace the coordinates have none.
        expression = expand_derivatives(expression)
        coordinates = extract_type(expression, ufl.SpatialCoordinate)
        if any(x.ufl_shape != (dimension,) for x in coordinates):
            raise InputError(f"a UFL expression is not in {dimension} dimensions, as the mesh is.")
        self._expression = ufl.replace(expression, dict.fromkeys(coordinates, self._points))
        self._values = fd.Function(_space(_carrier(), expression.ufl_shape))
        self._interpolator = fd.get_interpolator(
            fd.interpolate(self._expression, self._values.function_space())
        )

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), *self._expression.ufl_shape))
        for start in range(0, len(points), _BATCH):
            part, result = points[start : start + _BATCH], values[start : start + _BATCH]
            self._points.dat.data_wo.reshape(_BATCH, -1)[: len(part)] = part
            self._interpolator.assemble(tensor=self._values)
            result[:] = self._values.dat.data_ro[: len(part)].reshape(result.shape)
        return values


def evaluate_on_mesh(expression: Any, points: Floats) -> Floats:
    """The values at this rank's `points`, NaN outside the expression's mesh. Collective."""
    functions = extract_coefficients(expression)
    meshes: set[Any] = {
        ufl.domain.extract_unique_domain(part) for part in functions or [expression]
    }
    if len(meshes) > 1:
        raise InputError("an expression has Functions on several meshes. Interpolate them to one.")
    (mesh,) = meshes
    if mesh.geometric_dimension != points.shape[1]:
        raise InputError(f"a Function is not in {points.shape[1]} dimensions, as the mesh is.")
    coordinates = extract_type(expression, ufl.SpatialCoordinate)
    expression = ufl.replace(expression, dict.fromkeys(coordinates, ufl.SpatialCoordinate(mesh)))
    cloud = fd.VertexOnlyMesh(mesh, points, redundant=False, missing_points_behaviour="ignore")
    found = fd.Function(_space(cloud, expression.ufl_shape)).interpolate(expression)
    ordered = fd.Function(_space(cloud.input_ordering, expression.ufl_shape))
    ordered.dat.data_wo[:] = np.nan
    return ordered.interpolate(found).dat.data_ro.reshape(-1, *expression.ufl_shape).copy()


def _space(mesh: Any, shape: tuple[int, ...]) -> Any:
    if shape:
        return fd.TensorFunctionSpace(mesh, "DG", 0, shape=shape)
    return fd.FunctionSpace(mesh, "DG", 0)


@cache
def _carrier() -> Any:
    """A mesh whose cells stand for points."""
    return fd.UnitIntervalMesh(_BATCH, comm=fd.COMM_SELF)

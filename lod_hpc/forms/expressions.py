"""UFL expressions and Firedrake Functions, evaluated at points."""

import hashlib
from functools import cache

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from lod_hpc.errors import InputError
from lod_hpc.forms.meshes import cellwise_space
from lod_hpc.support.arrays import Floats, describe_point

_BATCH, _KEPT_CLOUDS, _TOLERANCE = 4096, 16, 1e-8
_CLOUDS: dict[tuple[fd.MeshGeometry, bytes], fd.MeshGeometry] = {}


def needs_mesh(expression: Expr) -> bool:
    """Whether the expression depends on more than coordinates and constants."""
    geometry = extract_type(expression, ufl.classes.GeometricQuantity)
    return bool(extract_coefficients(expression)) or not all(
        isinstance(quantity, ufl.SpatialCoordinate) for quantity in geometry
    )


class CoordinateExpression:
    """An expression in the coordinates alone, which any rank can evaluate anywhere."""

    def __init__(self, expression: Expr, dimension: int) -> None:
        self._points = fd.Function(cellwise_space(_carrier(), (dimension,)))
        # Derivatives first, as the points that replace the coordinates have none.
        expression = expand_derivatives(expression)
        coordinates = extract_type(expression, ufl.SpatialCoordinate)
        if any(x.ufl_shape != (dimension,) for x in coordinates):
            raise InputError(f"a UFL expression is not in {dimension} dimensions, as the mesh is.")
        self._expression = ufl.replace(expression, dict.fromkeys(coordinates, self._points))
        self._values = fd.Function(cellwise_space(_carrier(), expression.ufl_shape))
        self._interpolator = fd.get_interpolator(
            fd.interpolate(self._expression, self._values.function_space())
        )

    @stop_annotating()
    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), *self._expression.ufl_shape))
        for start in range(0, len(points), _BATCH):
            part, result = points[start : start + _BATCH], values[start : start + _BATCH]
            self._points.dat.data_wo.reshape(_BATCH, -1)[: len(part)] = part
            self._interpolator.assemble(tensor=self._values)
            result[:] = self._values.dat.data_ro[: len(part)].reshape(result.shape)
        return values


def mesh_of(expression: Expr) -> fd.MeshGeometry:
    """The mesh on which an expression's Functions live."""
    parts = extract_coefficients(expression) or [expression]
    meshes = {ufl.domain.extract_unique_domain(part) for part in parts}
    if len(meshes) > 1:
        raise InputError("an expression has Functions on several meshes. Interpolate them to one.")
    return meshes.pop()


def on_its_mesh(expression: Expr) -> Expr:
    """The expression, with the coordinates of its Functions' mesh in place of any other's."""
    own = ufl.SpatialCoordinate(mesh_of(expression))
    others = {x: own for x in extract_type(expression, ufl.SpatialCoordinate) if x != own}
    return ufl.replace(expression, others) if others else expression


def has_jumps(expression: Expr) -> bool:
    """Whether the expression holds a discontinuous Function."""
    return any(part.ufl_element() not in ufl.H1 for part in extract_coefficients(expression))


def evaluate_on_mesh(expression: Expr, points: Floats) -> Floats:
    """The values at this rank's `points`, which must lie in the expression's mesh. Collective."""
    mesh, shape = mesh_of(expression), expression.ufl_shape
    if mesh.geometric_dimension != points.shape[1]:
        raise InputError(f"a Function is not in {points.shape[1]} dimensions, as the mesh is.")
    cloud = _cloud(mesh, points)
    found = fd.Function(cellwise_space(cloud, shape)).interpolate(on_its_mesh(expression))
    ordered = fd.Function(cellwise_space(cloud.input_ordering, shape))
    return ordered.interpolate(found).dat.data_ro.reshape(-1, *shape).copy()


def _cloud(mesh: fd.MeshGeometry, points: Floats) -> fd.MeshGeometry:
    """The points, located. Firedrake never frees such a mesh, so the last few are used again."""
    digest = hashlib.sha256(np.ascontiguousarray(points).data)
    digest.update(np.ascontiguousarray(mesh.coordinates.dat.data_ro).data)
    key = (mesh, digest.digest())
    if all(mesh.comm.allgather(key in _CLOUDS)):
        return _CLOUDS[key]
    # Firedrake's own tolerance is half a cell, over which it would extrapolate.
    tolerance, mesh.tolerance = mesh.tolerance, _TOLERANCE + _slack(mesh)
    try:
        cloud = fd.VertexOnlyMesh(mesh, points, redundant=False, missing_points_behaviour="ignore")
    finally:
        mesh.tolerance = tolerance
    ones = fd.Function(cellwise_space(cloud)).assign(1)
    is_found = fd.Function(cellwise_space(cloud.input_ordering)).interpolate(ones).dat.data_ro > 0
    for outside in mesh.comm.allgather(points[~is_found][:1]):
        if len(outside):
            raise InputError(
                f"a Function is needed at {describe_point(outside[0])}, which is outside its "
                "mesh. Give one whose mesh covers the whole domain."
            )
    if len(_CLOUDS) >= _KEPT_CLOUDS:
        del _CLOUDS[next(iter(_CLOUDS))]
    _CLOUDS[key] = cloud
    return cloud


def _slack(mesh: fd.MeshGeometry) -> float:
    """The round-off of the coordinates, in widths of the smallest cell. Collective."""
    coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    corners = coordinates[mesh.coordinates.function_space().cell_node_map().values]
    shares = 32 * np.spacing(np.abs(corners).max(axis=1)) / np.ptp(corners, axis=1)
    return float(max(mesh.comm.allgather(shares.max(initial=0))))


@cache
def _carrier() -> fd.MeshGeometry:
    """A mesh whose cells stand for points."""
    return fd.UnitIntervalMesh(_BATCH, comm=fd.COMM_SELF)

"""Data in any of the forms that users give, as values at points of the coarse elements."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl

from lod_hpc.arrays import Floats, Integers, describe_point, offsets_of
from lod_hpc.errors import InputError
from lod_hpc.fields.formula import Formula
from lod_hpc.fields.generators import PAPER_COEFFICIENTS, paper_coefficient
from lod_hpc.fields.grid import GridField
from lod_hpc.files import is_data_file, read_field
from lod_hpc.fine.expressions import CoordinateExpression, evaluate_on_mesh, needs_mesh
from lod_hpc.geometry.box import check_fit
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.mesh import AXES, CoarseMesh
from lod_hpc.geometry.shape import TIE
from lod_hpc.parallel.team import Team

PointsOf = Callable[[int], Floats]


class Field(ABC):
    """A function on the domain. One that `is_cellwise` is constant in each fine cell."""

    is_cellwise = False

    @abstractmethod
    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        """For the i-th of `elements`, the values [point, *value axes] at `points_of(i)`.

        The call is collective, and the iteration is not.
        """

    def describe_place(self, point: Floats) -> str:
        """Where `point` is, in the user's terms."""
        return f"at {describe_point(point)}"


class Constant(Field):
    """The same number everywhere."""

    def __init__(self, value: float) -> None:
        self.value = value

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        return (np.full(len(points_of(i)), self.value) for i in range(len(elements)))


class Pointwise(Field):
    """A function of points [point, axis] that each rank can evaluate alone."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self._function = function

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        return (self._function(points_of(i)) for i in range(len(elements)))


class Distributed(Field):
    """A function that the ranks evaluate together, each at all its points at once."""

    def __init__(self, function: Callable[[Floats], Floats], dimension: int) -> None:
        self._function, self._dimension = function, dimension

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        parts = [points_of(i) for i in range(len(elements))]
        values = self._function(np.concatenate([np.empty((0, self._dimension)), *parts]))
        return iter(np.split(values, offsets_of([len(part) for part in parts])[1:])[:-1])


class Regions(Field):
    """A value for each physical region of the mesh."""

    is_cellwise = True

    def __init__(self, values: Mapping[Any, Any], mesh: CoarseMesh) -> None:
        if mesh.regions is None:
            raise InputError("a box has no regions. Give an array or a formula, or use a mesh.")
        self._regions = mesh.regions
        present = np.unique(mesh.regions).tolist()
        tags = {str(tag): tag for tag in present} | mesh.region_names
        self._values: dict[int, Floats] = {}
        for name, value in values.items():
            if str(name) not in tags:
                raise InputError(f"unknown region '{name}'. The mesh has {', '.join(tags)}.")
            if tags[str(name)] in self._values:
                raise InputError(f"region '{name}' is named twice. Give it one value.")
            self._values[tags[str(name)]] = np.array(value, float)
        if missing := [str(tag) for tag in present if tag not in self._values]:
            raise InputError(f"region {', '.join(missing)} has no value. Give every region one.")
        if len({value.shape for value in self._values.values()}) > 1:
            for tag, value in self._values.items():
                self._values[tag] = value if value.ndim == 2 else value * np.eye(mesh.dimension)

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        for index, element in enumerate(elements):
            yield np.repeat(self._values[self._regions[element]][None], len(points_of(index)), 0)


class Gridded(Field):
    """Cell values laid over the bounding box. On a box they must fit the fine grid."""

    is_cellwise = True

    def __init__(self, grid: GridField, mesh: CoarseMesh, must_fit: bool = True) -> None:
        self._grid = grid
        if isinstance(mesh, BoxMesh) and must_fit:
            check_fit(grid, mesh.fine)
            steps = np.array(mesh.fine) // grid.shape
            planes = [edges[::step] for edges, step in zip(mesh.edges, steps, strict=True)]
        elif len(grid.shape) == mesh.dimension:
            outlines = grid.edges or [np.arange(count + 1.0) for count in grid.shape]
            pairs = zip(outlines, mesh.bounds.T, strict=True)
            planes = [np.interp(outline, outline[[0, -1]], ends) for outline, ends in pairs]
        else:
            raise InputError(
                f"{grid.name} has {len(grid.shape)} dimensions and the mesh has {mesh.dimension}. "
                "Give an array with one axis for each of the mesh's."
            )
        self._planes = [(along[1:] - TIE * np.diff(along))[:-1] for along in planes]

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        for index in range(len(elements)):
            cells = self._cells(points_of(index))
            window = self._grid.read([slice(along.min(), along.max() + 1) for along in cells])
            yield window[tuple(along - along.min() for along in cells[::-1])]

    def describe_place(self, point: Floats) -> str:
        pairs = zip(self._grid.axes, self._cells(point[None]), strict=True)
        cell = ", ".join(f"{AXES[axis]}={index[0]}" for axis, index in pairs)
        return f"in cell {cell} (counted from 0) of {self._grid.name}"

    def _cells(self, points: Floats) -> list[Integers]:
        return [np.searchsorted(*pair) for pair in zip(self._planes, points.T, strict=True)]


def read_data(data: Any, name: str, team: Team, dimension: int | None = None) -> Any:
    """`data`, with files and arrays turned into a GridField."""
    if isinstance(data, os.PathLike) or (isinstance(data, str) and is_data_file(data)):
        return read_field(data, dimension=dimension, comm=team.comm)
    is_array = isinstance(data, list | tuple | np.ndarray) and getattr(data, "shape", None) != ()
    if is_array or (isinstance(data, Mapping) and {"kx", "ky", "kz"} & set(data)):
        return GridField.from_array(data, f"the {name}'s array", dimension)
    return data


def as_field(data: Any, name: str, mesh: CoarseMesh, team: Team) -> Field:
    """Interpret a number, text, array, mapping, callable, UFL expression or Function."""
    data = read_data(data, name, team, mesh.dimension)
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


def check_scalar(values: Floats, name: str, field: Field, points: Floats) -> Floats:
    """`values`, if they are finite numbers."""
    if values.ndim != 1:
        raise InputError(f"the {name} has values of shape {values.shape[1:]}. It must be a scalar.")
    if not (finite := np.isfinite(values)).all():
        place = field.describe_place(points[finite.argmin()])
        raise InputError(f"the {name} is {values[finite.argmin()]} {place}. It must be finite.")
    return values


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

"""Functions on the domain, as values at points of the coarse elements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import tee
from typing import NamedTuple

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import GridField, Provenance
from lod_hpc.geometry.box import check_fit
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.shape import TIE
from lod_hpc.support.arrays import Floats, Integers, describe_point, offsets_of
from lod_hpc.support.choices import AXES

PointsOf = Callable[[int], Floats]
Windows = Iterable[Sequence[slice]]


class Field(ABC):
    """A function on the domain.

    One that `is_cellwise` is constant in each fine cell, and one that `is_fixed` gives the same
    values whatever the user changes later.
    """

    is_cellwise = is_fixed = False

    @abstractmethod
    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        """For the i-th of `elements`, the values [point, *value axes] at `points_of(i)`.

        The call is collective, and the iteration is not.
        """

    def at_centres(self, mesh: CoarseMesh, elements: Sequence[int]) -> Iterator[Floats]:
        """`sample` at the centres of the fine cells."""
        return self.sample(elements, lambda index: mesh.cell_centres(elements[index]))

    def describe_place(self, point: Floats) -> str:
        """Where `point` is, in the user's terms."""
        return f"at {describe_point(point)}"


class Constant(Field):
    """The same number everywhere."""

    is_fixed = True

    def __init__(self, value: float) -> None:
        self.value = value

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        return (np.full(len(points_of(i)), self.value) for i in range(len(elements)))


class Pointwise(Field):
    """A function of points [point, axis] that each rank can evaluate alone."""

    def __init__(self, function: Callable[[Floats], Floats], is_fixed: bool = False) -> None:
        self._function, self.is_fixed = function, is_fixed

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


class Layout(NamedTuple):
    """Where the cells of a user's array lie: the `planes` between them along each axis.

    `shape` is that of the array as it was given, with its axes of one cell, if that is known.
    """

    planes: list[Floats]
    shape: tuple[int, ...] | None = None
    provenance: Provenance = Provenance()

    @property
    def counts(self) -> tuple[int, ...]:
        """The cells along each axis, x first."""
        return tuple(len(along) + 1 for along in self.planes)

    def cells(self, points: Floats) -> list[Integers]:
        """For each axis, the index of each point's cell."""
        return [np.searchsorted(*pair) for pair in zip(self.planes, points.T, strict=True)]


class Gridded(Field):
    """Cell values laid over the bounding box. On a box they must fit the fine grid.

    `read` gives the values in each of some windows, where this rank cannot read them alone.
    """

    is_cellwise = True

    def __init__(
        self,
        grid: GridField,
        mesh: CoarseMesh,
        must_fit: bool = True,
        read: Callable[[Windows], Iterator[Floats]] | None = None,
    ) -> None:
        self._grid, self._must_fit, self._read = grid, must_fit, read or partial(map, grid.read)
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
        ties = (TIE * np.diff(a) + slack for a, slack in zip(planes, mesh.resolution, strict=True))
        inner = [(a[1:] - tie)[:-1] for a, tie in zip(planes, ties, strict=True)]
        self.layout = Layout(inner, provenance=grid.provenance)

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        located, again = tee(self.layout.cells(points_of(i)) for i in range(len(elements)))
        windows = self._read([slice(a.min(), a.max() + 1) for a in cells] for cells in located)
        return (
            window[tuple(along - along.min() for along in cells[::-1])]
            for window, cells in zip(windows, again, strict=True)
        )

    def at_centres(self, mesh: CoarseMesh, elements: Sequence[int]) -> Iterator[Floats]:
        if not (self._must_fit and isinstance(mesh, BoxMesh) and mesh.fine == self._grid.shape):
            return super().at_centres(mesh, elements)
        windows = (
            [slice(cuts[i], cuts[i + 1]) for cuts, i in zip(mesh.cuts, index, strict=True)]
            for index in mesh.index[np.array(elements, np.int64)]
        )
        return (values.reshape(-1, *self._grid.value_shape) for values in self._read(windows))

    def describe_place(self, point: Floats) -> str:
        pairs = zip(self._grid.axes, self.layout.cells(point[None]), strict=True)
        cell = ", ".join(f"{AXES[axis]}={index[0]}" for axis, index in pairs)
        return f"in cell {cell} (counted from 0) of {self._grid.name}"


def check_scalar(values: Floats, name: str, field: Field, points: Floats) -> Floats:
    """`values`, if they are finite numbers."""
    if values.ndim != 1:
        raise InputError(f"the {name} has values of shape {values.shape[1:]}. It must be a scalar.")
    if not (finite := np.isfinite(values)).all():
        place = field.describe_place(points[finite.argmin()])
        raise InputError(f"the {name} is {values[finite.argmin()]} {place}. It must be finite.")
    return values

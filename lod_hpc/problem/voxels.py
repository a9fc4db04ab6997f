"""The diagonal of A on a box, as dense arrays: for the Q1 product, and for networks on the grid."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from math import prod

import numpy as np

from lod_hpc.algebra.native import kernels
from lod_hpc.fields.tensors import diagonal
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.parallel.bricks import Bricks
from lod_hpc.problem.grid import Grid
from lod_hpc.support.arrays import Floats, Integers


def is_diagonal_on_box(grid: Grid, coefficients: Mapping[int, Floats]) -> bool:
    """Whether the mesh is a box and A is diagonal. Collective."""
    matrices = (values for values in coefficients.values() if values.ndim == 3)
    is_full = any(np.count_nonzero(a) > np.count_nonzero(diagonal(a)) for a in matrices)
    return isinstance(grid.mesh, BoxMesh) and not grid.ranks.max(is_full)


def bricks_of(grid: Grid) -> Bricks:
    """Those of a box. Collective."""
    assert isinstance(grid.mesh, BoxMesh)
    return Bricks(grid.mesh, grid.partition)


class Voxels:
    """The cells of this rank's brick. Making them is collective.

    Attributes:
        values: A as [place, component], with one component or one for each axis.
        widths: for each axis, those of the brick's layers of cells. An empty layer has the last's.
    """

    def __init__(self, bricks: Bricks, coefficients: Mapping[int, Floats]) -> None:
        self.bricks, self.axes = bricks, range(bricks.mesh.dimension)
        is_scalar = not bricks.ranks.max(any(a.ndim > 1 for a in coefficients.values()))
        diagonals = {element: diagonal(values) for element, values in coefficients.items()}
        self.values = bricks.from_cells(diagonals, 1 if is_scalar else len(self.axes))
        self.widths = [
            np.concatenate(slabs).take(lines % period, mode="clip")
            for slabs, lines, period in zip(
                bricks.mesh.widths, bricks.lines, bricks.periods, strict=True
            )
        ]

    def along(self, axis: int) -> Floats:
        """A's entry along an axis, in the brick's shape."""
        return self.values[:, axis % self.values.shape[1]].reshape(self.bricks.shape)

    def conductances(self, axis: int) -> Floats:
        """Each cell's conductance along an axis: A times its cross-section over its width."""
        across = [self.bricks.along(a, self._factors(a)[:, axis]) for a in self.axes]
        conductances = self.along(axis) * across[0]
        conductances *= prod(across[1:])
        return conductances.ravel()

    def edges(self) -> Iterator[Floats]:
        """By axis, the conductance of the edge that begins at each node.

        Each cell shares its own equally among its edges. The energy of this network is 1 to
        3^(d-1) times the Q1 energy, for any function.
        """
        for axis in self.axes:
            links = self.conductances(axis)
            for stride in np.delete(self.bricks.strides, axis):
                links[stride:] += links[:-stride]
            links /= 2 ** (len(self.axes) - 1)
            yield links

    def forces(self, values: Floats, places: Integers) -> Floats:
        """The Q1 stiffness matrix times the `values` on the brick, at these ascending places."""
        strides, along, across = self._geometry
        forces = np.empty(len(places))
        cells = (array.ctypes.data for array in (self.values, along, across))
        nodes = (array.ctypes.data for array in (places, values, forces))
        layout = (len(across), len(along), strides.ctypes.data, self.values.shape[1])
        kernels().brick_forces(*layout, *cells, len(places), *nodes)
        return forces

    def _factors(self, axis: int) -> Floats:
        """How the width of each layer across `axis` enters the conductance along x, y and z."""
        powers = np.where(np.arange(3) == axis, -1, 1)
        return self.widths[axis][:, None] ** powers * (np.arange(3) < len(self.axes))

    @cached_property
    def _geometry(self) -> tuple[Integers, Floats, Floats]:
        across = np.ones((1, 3))
        for axis in self.axes[1:]:
            across = (self._factors(axis)[:, None] * across).reshape(-1, 3)
        strides = np.pad(self.bricks.strides, (0, 3 - len(self.axes))).astype(np.int32)
        return strides, self._factors(0), across

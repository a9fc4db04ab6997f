"""A Firedrake mesh that is the fine mesh, matched with it cell by cell and node by node.

Data then moves between the two through degrees of freedom, with no point location.
"""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from lod_hpc.errors import InputError
from lod_hpc.forms.expressions import on_its_mesh
from lod_hpc.forms.meshes import cellwise_space
from lod_hpc.parallel.partition import Partition
from lod_hpc.parallel.scatter import Scatter
from lod_hpc.problem.fine_mesh import fine_mesh
from lod_hpc.problem.grid import Grid, ValuesOn
from lod_hpc.support.arrays import Floats, Integers, join, offsets_of

_SAME_POINT = 1e-6  # in widths of a fine cell
_KEPT_MATCHES = 4


class Match:
    """`numbers` and `cells` are Firedrake's for the owned elements' nodes and cells, in order."""

    def __init__(
        self, grid: Grid, mesh: fd.MeshGeometry, numbers: Integers, cells: Integers
    ) -> None:
        self.space, self.numbers = fd.FunctionSpace(mesh, "CG", 1), numbers
        self._mesh, self._cells, self._coarse = mesh, cells, grid.mesh
        self._owned, self._ranks = grid.owned, grid.ranks
        self._node_ends = grid.offsets[1:]
        self._cell_ends = np.cumsum(
            [len(grid.mesh.lattice(e).cells) for e in grid.owned], dtype=int
        )
        self._sharing = join([grid.sharing(element) for element in grid.owned])
        self._to_nodes = self._scatter(self.space, numbers)

    def cell_values(self, expression: Expr) -> dict[int, Floats]:
        """The expression at the centres of the fine cells, by element. Collective."""
        shape = expression.ufl_shape
        values = self._interpolated(expression, cellwise_space(self._mesh, shape))
        return self._split(self._to_cells.gather(values.reshape(-1, *shape)), self._cell_ends)

    def node_values(self, expression: Expr) -> dict[int, Floats]:
        """A scalar expression at the fine nodes, by element. Collective."""
        return self.gather(self._interpolated(expression, self.space))

    def gather(self, owned: Floats) -> dict[int, Floats]:
        """A function by element, from this rank's degrees of freedom. Collective."""
        return self._split(self._to_nodes.gather(owned), self._node_ends)

    def loads(self, owned: Floats) -> dict[int, Floats]:
        """A load by element, which shares each node's with its neighbours. Collective."""
        return self._split(self._to_nodes.gather(owned) / self._sharing, self._node_ends)

    def degrees_of_freedom(self, function: ValuesOn) -> Floats:
        """This rank's degrees of freedom of a fine function. Collective."""
        with self._ranks.together():
            local = join([function(element) for element in self._owned])
        return self._to_nodes.add(local / self._sharing)

    def discontinuous(self, vectors: Mapping[int, Floats]) -> fd.Function:
        """The field of degree 1 with `vectors` [cell, corner, axis] by element. Collective."""
        corners, dimension = self._coarse.cell.corners.shape
        rows = [np.empty((0, corners, dimension + 1))]
        for element, numbers in self._split(self.numbers, self._node_ends).items():
            rows.append(np.dstack([numbers[self._coarse.lattice(element).cells], vectors[element]]))
        received = self._to_cells.add(np.concatenate(rows).reshape(-1, corners * (dimension + 1)))
        cells = cellwise_space(self._mesh).cell_node_map().values[:, 0]
        received = received.reshape(-1, corners, dimension + 1)[cells]
        # Firedrake may have turned a cell, so its corners are told apart by their numbers.
        theirs = self.space.dof_dset.lgmap.indices[self.space.cell_node_map().values]
        places = (theirs[:, :, None] == received[:, None, :, 0]).argmax(axis=2)
        family = "DG" if corners == dimension + 1 else "DQ"
        space = fd.VectorFunctionSpace(self._mesh, family, 1, variant="equispaced")
        function = fd.Function(space)
        values = np.take_along_axis(received[:, :, 1:], places[:, :, None], axis=1)
        function.dat.data_wo.reshape(-1, dimension)[space.cell_node_map().values] = values
        return function

    def cell_function(self, values: Mapping[int, Floats], name: str) -> fd.Function:
        """The inverse of `cell_values`. Collective."""
        shape = max(self._ranks.allgather(max((a.shape[1:] for a in values.values()), default=())))
        function = fd.Function(cellwise_space(self._mesh, shape), name=name)
        own = self._to_cells.add(join(list(values.values())).reshape(-1, *shape))
        function.dat.data_wo[:] = own.reshape(function.dat.data_wo.shape)
        return function

    @cached_property
    def _to_cells(self) -> Scatter:
        return self._scatter(cellwise_space(self._mesh), self._cells)

    def _interpolated(self, expression: Expr, space: WithGeometry) -> Floats:
        if isinstance(expression, fd.Function):
            ours, theirs = space.ufl_element(), expression.ufl_element()
            is_cellwise = ours.degree() == theirs.embedded_superdegree == 0
            if ours == theirs or is_cellwise:
                return expression.dat.data_ro
        return fd.Function(space).interpolate(on_its_mesh(expression)).dat.data_ro

    def _scatter(self, space: WithGeometry, numbers: Integers) -> Scatter:
        sizes = self._ranks.concatenate(np.array([space.dof_dset.size]))
        return Scatter(Partition(self._ranks, offsets_of(sizes)), numbers)

    def _split(self, local: Floats, ends: Integers) -> dict[int, Floats]:
        return dict(zip(self._owned, np.split(local, ends), strict=False))


# By grid: the last meshes that were tried, and the one on which results live.
_TRIED: WeakKeyDictionary[Grid, dict[tuple[fd.MeshGeometry, bytes], Match | None]]
_HOME: WeakKeyDictionary[Grid, Match]
_TRIED, _HOME = WeakKeyDictionary(), WeakKeyDictionary()


def match(grid: Grid, mesh: fd.MeshGeometry) -> Match | None:
    """None unless `mesh` has the cells of the fine mesh. Collective."""
    grid = grid.opened
    if not _has_the_same_kind(grid, mesh):
        return None
    tried = _TRIED.setdefault(grid, {})
    key = (mesh, hashlib.sha1(np.ascontiguousarray(mesh.coordinates.dat.data_ro).data).digest())
    if grid.ranks.max(key not in tried):
        if len(tried) >= _KEPT_MATCHES:
            del tried[next(iter(tried))]
        tried[key] = _compare(grid, mesh)
    return tried[key]


def home(grid: Grid, mesh: fd.MeshGeometry | None = None) -> Match:
    """The match of the mesh on which results live: the first `mesh` given, or one made here."""
    grid = grid.opened
    if grid not in _HOME:
        if (found := match(grid, fine_mesh(grid) if mesh is None else mesh)) is None:
            raise InputError(
                "the hierarchy's finest mesh is not the uniform refinement of its coarsest, as if "
                "either was moved or snapped to a curve. Give the coarse mesh alone, with a "
                "refinement."
            )
        _HOME[grid] = found
    return _HOME[grid]


def _has_the_same_kind(grid: Grid, mesh: fd.MeshGeometry) -> bool:
    element = mesh.ufl_coordinate_element()
    return (
        mesh.ufl_cell().cellname == grid.mesh.cell.name
        and mesh.geometric_dimension == grid.mesh.dimension
        and mesh.comm.size == grid.ranks.size
        and (element.degree(), element.family()) in ((1, "Lagrange"), (1, "Q"))
        and mesh.coordinates.function_space().dim() == grid.numbering.size * grid.mesh.dimension
    )


def _compare(grid: Grid, mesh: fd.MeshGeometry) -> Match | None:
    """Each of Firedrake's cells goes to the owner of the element that holds its centre."""
    ranks, nodal, cellwise = grid.ranks, fd.FunctionSpace(mesh, "CG", 1), cellwise_space(mesh)
    corners = nodal.cell_node_map().values
    coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, grid.mesh.dimension)
    points = coordinates[mesh.coordinates.function_space().cell_node_map().values]
    nodes = nodal.dof_dset.lgmap.indices[corners]
    cells = cellwise.dof_dset.lgmap.indices[cellwise.cell_node_map().values[:, 0]]
    with ranks.together():
        elements, reference = grid.mesh.locate(points.mean(axis=1))
    if ranks.max((elements < 0).any()):
        return None
    columns = (elements, reference, points, nodes, cells)
    parts = grid.partition.split(elements)
    received = ranks.exchange({rank: [a[at] for a in columns] for rank, at in parts.items()})
    elements, reference, points, nodes, cells = (
        np.concatenate([a[:0], *(part[index] for part in received.values())])
        for index, a in enumerate(columns)
    )

    numbers, order, agrees = [], [], True
    with ranks.together():
        for element, at, found, _ in grid.fine_cells(elements, reference):
            lattice = grid.mesh.lattice(element)
            if not (agrees := np.array_equal(np.sort(found), np.arange(len(lattice.cells)))):
                break
            at = at[np.argsort(found)]
            ours = grid.mesh.nodes(element)[lattice.cells]
            distances = ((ours[:, :, None] - points[at][:, None]) ** 2).sum(axis=3)
            allowed = _SAME_POINT * grid.mesh.shape(element).spacing
            allowed += 8 * np.spacing(np.abs(ours).max())
            if not (agrees := bool(distances.min(axis=2).max() <= allowed**2)):
                break
            numbers.append(np.empty(lattice.size, np.int64))
            numbers[-1][lattice.cells] = np.take_along_axis(nodes[at], distances.argmin(axis=2), 1)
            order.append(cells[at])
    if ranks.max(not agrees or len(numbers) < len(grid.owned)):
        return None
    return Match(grid, mesh, join(numbers, np.int64), join(order, np.int64))

"""The effective tensor of a small box by direct solves, for use on thousands of blocks.

Q1 elements and the two-point scheme are both networks, with the energy a(u, u) = Σ c (Δu)² over
links between nodes. With u_i = x_i + w_i, the tensor is K_ij = a(u_i, u_j) / volume, and the
boundary conditions only decide which nodes share an unknown of w and where w is zero. Boxes with
equal numbers of cells share the network and its elimination order.

This stands beside the fine solver because of that solver's fixed cost. It sets up a space, PETSc
objects and a preconditioner for each sample, which for a block of 500 cells takes over twenty times
as long as the six factorisations here: SPE10's blocks would cost several times its whole `upscale`.
It is only a shortcut. Blocks that are large, or that round-off could spoil, go to the fine solver,
and the property tests hold the two to the same values.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, reduce
from math import prod

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lod_hpc.algebra.dissection import Dissection
from lod_hpc.errors import SolverError
from lod_hpc.fields.tensors import diagonal, lifted
from lod_hpc.geometry.cells import CUBES
from lod_hpc.support.arrays import Flags, Floats, Integers, grid_indices, label_rows

_EPSILON = float(np.finfo(float).eps)
_ACCURACY = 1e-9  # of a diagonal entry, relatively
_MOST_REFINEMENTS = 8
# Beyond these nodes in all, or in a cross-section, multigrid is cheaper than a factorisation.
_MOST_NODES, _WIDEST_SECTION = 40_000, 450


class SmallBoxes:
    """Effective tensors of single boxes under the `conditions` sealed, linear or periodic.

    It does not communicate. A box is given by its cells' `widths` along each axis, and by A as
    [cell], [cell, axis] or [cell, axis, axis], with x running fastest.
    """

    def __init__(self, conditions: str, axes: Sequence[int]) -> None:
        self.conditions, self.axes = conditions, list(axes)
        self._network, self._system = cache(_network), cache(_System)

    @staticmethod
    def is_small(counts: Sequence[int]) -> bool:
        """Whether a box with so many cells along each axis should be factorised."""
        nodes = sorted(count + 1 for count in counts)
        return prod(nodes) <= _MOST_NODES and prod(nodes[:-1]) <= _WIDEST_SECTION

    def tensors(
        self, widths: Sequence[Floats], values: Floats, bounds: Sequence[str]
    ) -> Floats | None:
        """K on the chosen axes as [bound, axis, axis], or None where round-off could spoil it.

        The bound "upper" is by Q1, and "lower" by the two-point scheme. Under sealed conditions
        each axis is a problem of its own, and K is diagonal.
        """
        found = np.zeros((len(bounds), len(self.axes), len(self.axes)))
        if not values.any():
            return found
        cells = _Cells(widths, values)
        problems: list[tuple[tuple[int, ...], slice]]
        problems = [((axis,), slice(i, i + 1)) for i, axis in enumerate(self.axes)]
        if self.conditions != "sealed":
            fixed = tuple(range(len(widths))) if self.conditions == "linear" else ()
            problems = [(fixed, slice(None))]
        for tensor, bound in zip(found, bounds, strict=True):
            network = self._network(cells.counts, bound == "upper", values.ndim == 3)
            box = _Box(network, cells)
            for fixed, part in problems:
                if (entries := box.tensor(self._system(network, fixed), self.axes[part])) is None:
                    return None
                tensor[part, part] = entries
        return found


class _Cells:
    """A box's cells, with the `conductances` that A / `scale` has when each is a unit cube."""

    def __init__(self, widths: Sequence[Floats], values: Floats) -> None:
        self.counts, self.scale = tuple(map(len, widths)), float(values.max())
        # In units of the box's own lengths and conductivity, so that nothing overflows.
        unit = max(along.sum() for along in widths)
        self.widths = [along / unit for along in widths]
        self.lengths = np.array([along.sum() for along in self.widths])
        self.volume = self.lengths.prod()
        steps = np.stack(np.meshgrid(*self.widths[::-1], indexing="ij")[::-1], axis=-1)
        steps = steps.reshape(len(values), -1)
        weights = reduce(np.multiply, steps.T)[:, None] / self.scale / steps
        if values.ndim == 3:
            self.conductances = values * weights[:, None] / steps[..., None]
        else:
            self.conductances = values.reshape(len(values), -1) * weights / steps

    def weakest(self) -> float:
        """The least conductance that is not zero, in any direction."""
        values = self.conductances
        if values.ndim == 3:
            return float(np.linalg.eigvalsh(lifted(values, values.max())).min())
        return float(values.min(initial=np.inf, where=values > 0))


class _Network(ABC):
    """Links from the `first` nodes to the `second`, on a box with `counts` cells.

    Attributes:
        nodes: their places [node, axis] in half cells.
        cliques: sets of nodes [clique, member], of which one holds both ends of each link.
    """

    counts: tuple[int, ...]
    nodes: Integers
    first: Integers
    second: Integers
    cliques: Integers
    leaf_size: int

    @abstractmethod
    def weights(self, conductances: Floats) -> Floats:
        """The conductance c of each link."""

    @abstractmethod
    def joins(self, conductances: Floats) -> Flags:
        """The links along which a function without energy must be constant."""


def _network(counts: tuple[int, ...], is_q1: bool, is_full: bool) -> _Network:
    return _Q1(counts, is_full) if is_q1 else _TwoPoint(counts)


class _Q1(_Network):
    """Each pair of a cell's corners is a link, whose weight is minus their matrix entry."""

    leaf_size = 24

    def __init__(self, counts: tuple[int, ...], is_full: bool) -> None:
        cell, dimension, sizes = CUBES[len(counts)], len(counts), [n + 1 for n in counts]
        self.counts, self.nodes = counts, 2 * grid_indices(sizes)
        self.cliques = (grid_indices(counts)[:, None] + cell.corners) @ np.cumprod([1, *sizes[:-1]])
        low, high = np.triu_indices(len(cell.corners), 1)
        pairs = self.cliques[:, low] * len(self.nodes) + self.cliques[:, high]
        distinct, links = np.unique(pairs.ravel(), return_inverse=True)
        self.first, self.second = np.divmod(distinct, len(self.nodes))

        slopes = cell.hat_gradients(0.5 + (cell.corners - 0.5) / np.sqrt(3))  # at Gauss's points
        entries = -np.einsum("qpa,qpb->pab", slopes[:, low], slopes[:, high]) / len(slopes)
        shares = entries.reshape(len(low), -1) if is_full else diagonal(entries)
        steps = abs(cell.corners[high] - cell.corners[low])
        is_edge = steps * (steps.sum(axis=1, keepdims=True) == 1)

        def from_cells(table: Floats) -> csr_array:
            """The map that adds `table` [pair, component] times A's components to the links."""
            pair, component = np.nonzero(table)
            rows = links.reshape(pairs.shape)[:, pair]
            columns = np.arange(len(pairs))[:, None] * table.shape[1] + component
            data = np.tile(table[pair, component], len(pairs))
            return _sparse(data, rows, columns, (len(distinct), len(pairs) * table.shape[1]))

        self._shares, self._edges = from_cells(shares), from_cells(is_edge.reshape(-1, dimension))

    def weights(self, conductances: Floats) -> Floats:
        return self._shares @ conductances.ravel()

    def joins(self, conductances: Floats) -> Flags:
        return self._edges @ diagonal(conductances).ravel() > 0


class _TwoPoint(_Network):
    """The nodes are the centres of the cells and of the faces on the boundary."""

    leaf_size = 64

    def __init__(self, counts: tuple[int, ...]) -> None:
        centres, dimension = 2 * grid_indices(counts) + 1, len(counts)
        # Each half cell reaches from a centre to a face, and those at one face are in series.
        steps = np.stack([-np.eye(dimension, dtype=int), np.eye(dimension, dtype=int)], axis=1)
        faces = (centres[:, None, None] + steps).reshape(-1, dimension)
        links, halves = label_rows(faces), np.arange(len(faces))
        self._series = _sparse(1.0, links, halves // 2, (links.max() + 1, centres.size))
        ends, is_outer = np.empty((links.max() + 1, 2), int), np.bincount(links)[links] == 1
        ends[links, halves % 2] = halves // (2 * dimension)
        ends[links[is_outer], 1 - halves[is_outer] % 2] = len(centres) + np.arange(is_outer.sum())
        self.counts, self.nodes = counts, np.concatenate([centres, faces[is_outer]])
        self.cliques, (self.first, self.second) = ends, ends.T.copy()

    def weights(self, conductances: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return 2 / (self._series @ (1 / abs(conductances.ravel())))

    def joins(self, conductances: Floats) -> Flags:
        return self.weights(conductances) > 0


class _System:
    """The unknowns of w, which is zero at both ends of the `fixed` axes, or periodic with none.

    With one such axis, its whole upper end is `kept` as unknown 0, and is not eliminated. The
    Schur complement is then the conductance between the two ends.

    Attributes:
        ends: the unknowns at the two ends of each link, with `size` for a fixed node.
        differences: the map from the unknowns to Δw on each link, and `sums` its transpose.
        assemble: the map from the links' weights to the entries of the `triangle`.
        diagonal: where each unknown's diagonal entry stands among these.
    """

    def __init__(self, network: _Network, fixed: tuple[int, ...]) -> None:
        places = network.nodes % (2 * np.array(network.counts))
        self.kept, self.is_periodic = int(len(fixed) == 1), not fixed
        if fixed:
            is_free = places[:, fixed].all(axis=1)
            numbers = np.where(is_free, np.cumsum(is_free) - 1 + self.kept, -1)
            if self.kept:
                numbers[~is_free & (network.nodes[:, fixed[0]] > 0)] = 0
        else:
            numbers = label_rows(places)
        self.size = size = int(numbers.max()) + 1
        if not size:
            return
        self.ends = np.stack([numbers[network.first], numbers[network.second]]) % (size + 1)
        links = np.broadcast_to(np.arange(len(network.first)), self.ends.shape)
        signs = np.repeat([-1.0, 1.0], len(network.first))
        self.differences = _sparse(signs, links, self.ends, (links.shape[1], size + 1))[:, :size]
        self.sums = self.differences.T.tocsr()

        count, members = network.cliques.shape
        self.dissection = Dissection(
            size,
            np.arange(count + 1) * members,
            numbers[network.cliques].ravel(),
            network.nodes[network.cliques].mean(axis=1),
            self.kept,
            network.leaf_size,
        )
        # A link from an unknown to itself, as within the kept end, adds up to zero.
        rows, columns = self.ends[[0, 1, 0, 1]], self.ends[[0, 1, 1, 0]]
        inner = (rows < size) & (columns < size)
        keys, entries = np.unique((rows * size + columns)[inner], return_inverse=True)
        signs = np.array([[1.0], [1.0], [-1.0], [-1.0]]) * (self.ends[0] != self.ends[1])
        assemble = _sparse(signs[inner], entries, inner.nonzero()[1], (len(keys), links.shape[1]))
        self.triangle = self.dissection.lower_triangle(*np.divmod(keys, size))
        self.assemble = assemble[self.triangle.data]
        self.triangle.data = np.arange(self.triangle.nnz, dtype=np.int32)
        self.diagonal = self.triangle.indptr[self.dissection.position]

    def pins(self, joins: Flags, strengths: Floats) -> Integers:
        """The strongest unknown of each connected part that has no fixed or kept node."""
        first, second = self.ends[:, joins]
        graph = _sparse(1.0, first, second, (self.size + 1,) * 2)
        parts = connected_components(graph, directed=False)[1]
        order = np.argsort(-strengths, kind="stable")
        found, firsts = np.unique(parts[order], return_index=True)
        return order[firsts[(found != parts[-1]) & (found != parts[self.kept - 1])]]


class _Box:
    """A network with the weights and the lengths of one box."""

    def __init__(self, network: _Network, cells: _Cells) -> None:
        self._network, self._cells = network, cells
        self._weights = network.weights(cells.conductances)
        has_zeros = not diagonal(cells.conductances).all()
        self._joins = network.joins(cells.conductances) if has_zeros else None

    def tensor(self, system: _System, axes: Sequence[int]) -> Floats | None:
        """a(u_i, u_j) / volume, or None if its diagonal cannot be made accurate."""
        lengths = self._cells.lengths[axes]
        if not system.size:
            return self._checked(self._drops(axes), 0 * lengths, lengths)
        entries = system.assemble @ self._weights
        strengths = entries[system.diagonal]
        pins = self._pins(system, strengths)
        if len(pins):
            entries[system.diagonal[pins]] += abs(self._weights).max() or 1
        try:
            factors, conductance = system.dissection.factorise_sparse(system.triangle, entries)
        except SolverError:
            return None
        # Round-off changes each link by ε, and so the energy of a unit drop. The diagonal would not
        # show that where Q1's links of both signs cancel.
        noise = 2 * _EPSILON * abs(self._weights).sum()
        if system.kept and noise < _ACCURACY * conductance.item():
            return conductance * lengths**2 * (self._cells.scale / self._cells.volume)
        drops = self._drops(axes)
        for _ in range(_MOST_REFINEMENTS):
            residuals = [system.sums @ flows for flows in self._weights * drops]
            swept, kept = factors.forward(np.column_stack([*residuals, strengths]))
            *changes, response = factors.backward(swept, 0 * kept).T
            # Round-off in the factors leaves this share of the error in place. It is large for a
            # good conductor inside a very poor one.
            leak = 10 * _EPSILON * abs(response).max()
            if not leak < 0.1:
                return None
            drops -= [system.differences @ change for change in changes]
            gains = np.array([abs(a @ b) for a, b in zip(residuals, changes, strict=True)])
            errors = leak**2 * gains + _EPSILON * noise * lengths**2
            if (tensor := self._checked(drops, errors, lengths)) is not None:
                return tensor
        return None

    def _drops(self, axes: Sequence[int]) -> Floats:
        """Δx_i as [axis, link], from which Δu_i starts."""
        network, drops = self._network, []
        for axis in axes:
            planes = np.append(0, np.cumsum(self._cells.widths[axis].repeat(2) / 2))
            places = planes[network.nodes[:, axis]]
            drops.append(places[network.second] - places[network.first])
        return np.array(drops)

    def _pins(self, system: _System, strengths: Floats) -> Integers:
        if self._joins is not None:
            return system.pins(self._joins, strengths)
        return np.array([strengths.argmax()] if system.is_periodic else [], int)

    def _checked(self, drops: Floats, errors: Floats, lengths: Floats) -> Floats | None:
        """The tensor, if the `errors` of the energies and the round-off of their sums allow it."""
        flows = self._weights * drops
        products = flows @ drops.T
        energies = products.diagonal()
        errors = errors + _EPSILON * np.einsum("al,al->a", abs(flows), abs(drops))
        conducts = np.ones(len(energies), bool)
        if self._joins is not None:
            # One path of the weakest cells through all nodes would have more energy than this.
            least = self._cells.weakest() * lengths**2 / (100 * len(self._network.nodes))
            conducts = energies + errors >= least
        if (errors > _ACCURACY * energies)[conducts].any():
            return None
        products = np.where(np.outer(conducts, conducts), (products + products.T) / 2, 0.0)
        return products * (self._cells.scale / self._cells.volume)


def _sparse(
    data: Floats | float, rows: Integers, columns: Integers, shape: tuple[int, ...]
) -> csr_array:
    indices = tuple(np.ravel(along).astype(np.int32) for along in (rows, columns))
    return csr_array((np.broadcast_to(data, rows.size).astype(float), indices), shape)

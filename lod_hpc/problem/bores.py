"""Wells with a bore, as perforations: one for each layer of fine cells in which a well is open.

A perforation injects its rate q uniformly into its cells. The pressure in the bore is then
p = ū + R q, with the mean ū of the solution over those cells and the resistance
R = (ln(r₀ / r) + skin) / (2π k L) for the radius r, the equivalent radius r₀ and the length L.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fields.tensors import as_matrices
from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.well import Well
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.grid import ValuesOn
from lod_hpc.problem.penetration import Column
from lod_hpc.problem.well_index import equivalent_radius, screened_means
from lod_hpc.problem.wells import open_cells
from lod_hpc.support.arrays import Floats, Integers

_LEAST_LOGARITHM = 0.1  # below it, the layers of one well could exchange flow at no cost
_GRADING, _NEAR_A_WALL = 1.7, 0.4  # between the widths of neighbours, and in widths of a cell


class WellResult(NamedTuple):
    """A well's total `rate`, the `pressure` in its bore, and its `inflow` into each layer."""

    rate: float
    pressure: float
    inflow: Floats


class _Piece(NamedTuple):
    """A perforation's part in one element: its `cells` with their shares, and its nodal load."""

    perforation: int
    element: int
    cells: Integers
    shares: Floats
    nodes: Integers
    load: Floats


class _Opening(NamedTuple):
    """A perforation's k, r₀ and r, the share of the box's sides, and its `screened_means`."""

    permeability: float
    cell: float
    bore: float
    walls: float
    means: Callable[[Floats], Floats]

    def logarithm(self, skin: float) -> float:
        return float(np.log(self.cell / self.bore) + skin + self.walls)


def placement(wells: Sequence[Well]) -> tuple[Well, ...]:
    """The wells without their controls, which is all that `Bores` depend on."""
    return tuple(replace(well, rate=0.0, pressure=None) for well in wells)


class Bores:
    """The perforations of some wells, of which all ranks know all. To make them is collective.

    Attributes:
        owners: the well of each perforation; likewise its `layers`.
        conductances: 2π k L of each perforation.
        resistance: R, as a matrix.
    """

    def __init__(self, domain: Domain, wells: Sequence[Well]) -> None:
        self._domain, self._pieces = domain, list[_Piece]()
        rows: list[tuple[int, int, float, float]] = []
        vertical = np.zeros(len(wells))
        for index, well in enumerate(wells):
            openings = {}
            for layer, point, length in self._intervals(well):
                if found := self._perforate(well, point, len(rows)):
                    openings[point], conductance = found, 2 * np.pi * found.permeability * length
                    rows.append((index, layer, conductance, found.logarithm(well.skin)))
            if not openings:
                raise InputError(f"{well.name} lies {domain.dead_end}. Move it.")
            self._check_surroundings(well, list(openings))
            best = max(openings.values(), key=lambda one: one.permeability)
            vertical[index] = self._partial_penetration(well, best)
        self.owners, self.layers, self.conductances, logarithms = map(
            np.array, zip(*rows, strict=True)
        )
        self.members = 1.0 * (self.owners == np.arange(len(wells))[:, None])  # [well, perforation]
        kept = logarithms.clip(_LEAST_LOGARITHM)
        # The rest of the logarithm acts on the well's total rate, which is exact for equal layers.
        totals = self.members @ self.conductances
        rests = self.members @ ((logarithms - kept) * self.conductances) / totals**2
        shared = self.members.T * (rests + vertical) @ self.members
        self.resistance = np.diag(kept / self.conductances) + shared
        for index in np.flatnonzero((rests < 0) & (self.members.sum(axis=1) > 1)).tolist():
            warnings.warn(
                f"with its skin, {wells[index].name} is wider than its cells, so the split of its "
                "rate among the layers is approximate. Use wider cells there.",
                LodWarning,
                stacklevel=2,
            )

    def cell_rates(self, rates: Floats) -> dict[int, Floats]:
        """For the perforations' `rates`, those in the fine cells of the owned elements with any."""
        found: dict[int, Floats] = {}
        for piece in self._pieces:
            if rate := rates[piece.perforation]:
                zeros = np.zeros(len(self._domain.coefficients[piece.element]))
                found.setdefault(piece.element, zeros)[piece.cells] += rate * piece.shares
        return found

    def loads(self, rates: Floats) -> dict[int, Floats]:
        """The nodal loads of these rates on all owned elements."""
        grid = self._domain.grid
        loads = grid.split(np.zeros(grid.offsets[-1]))
        for piece in self._pieces:
            loads[piece.element][piece.nodes] += rates[piece.perforation] * piece.load
        return loads

    def means(self, function: ValuesOn) -> Floats:
        """ū for each perforation. Collective."""
        means = np.zeros(len(self.owners))
        with self._domain.ranks.together():
            values = {element: function(element) for element in {p.element for p in self._pieces}}
            for piece in self._pieces:
                means[piece.perforation] += piece.load @ values[piece.element][piece.nodes]
        return self._domain.ranks.sum(means)

    def results(self, rates: Floats, pressures: Floats) -> tuple[WellResult, ...]:
        """By well, from the perforations' `rates` and the wells' `pressures`."""
        mesh = self._domain.mesh
        layers = mesh.fine[2] if isinstance(mesh, BoxMesh) and mesh.dimension == 3 else 1
        inflows = np.zeros((len(pressures), layers))
        inflows[self.owners, self.layers] = rates
        pairs = zip(inflows, pressures.tolist(), strict=True)
        return tuple(WellResult(float(row.sum()), pressure, row) for row, pressure in pairs)

    def _intervals(self, well: Well) -> list[tuple[int, tuple[float, ...], float]]:
        """The layers in which a well is open, each with a point and the open length."""
        mesh = self._domain.mesh
        if mesh.axis_names[:2] != ("x", "y") or not (
            mesh.dimension == 2 or isinstance(mesh, BoxMesh)
        ):
            raise InputError(
                "a Well needs a domain in the plane of x and y, or a box in 3D. Give a point and "
                "a rate instead."
            )
        if not isinstance(mesh, BoxMesh) or mesh.dimension == 2:
            if well.z is not None:
                raise InputError(f"{well.name} has an interval z, but the domain is 2D. Omit it.")
            return [(0, (well.x, well.y), 1.0)]
        planes = mesh.edges[2]
        low, high = sorted(well.z or (-np.inf, np.inf))
        lengths = np.diff(planes.clip(low, high))
        if not len(layers := np.flatnonzero(lengths > 1e-9 * np.diff(planes)).tolist()):
            raise InputError(
                f"{well.name} is open in no layer. Give an interval z that overlaps the domain, "
                f"which lies between {planes[0]:g} and {planes[-1]:g}."
            )
        return [(k, (well.x, well.y, planes[k : k + 2].mean()), lengths[k]) for k in layers]

    def _perforate(self, well: Well, point: tuple[float, ...], number: int) -> _Opening | None:
        """Add the cells at `point`, if any conducts."""
        domain, mesh, own = self._domain, self._domain.mesh, []
        for element, flags in open_cells(domain, point).items():
            (cells,), space = np.nonzero(flags), domain.space(element)
            tensors = as_matrices(domain.coefficients[element][cells], mesh.dimension)[:, :2, :2]
            permeabilities = np.zeros(len(flags))
            permeabilities[cells] = np.sqrt(np.linalg.det(tensors).clip(0))
            load = space.load((permeabilities / space.cell_volumes)[space.cells])
            (nodes,) = np.nonzero(load)
            shift, lengths = mesh.origin(element) - point, np.ptp(mesh.bounds, axis=0)
            if any(mesh.periodic):  # the cells may lie across the seam
                turns = np.round((shift + space.shape.centres[cells[0]]) / lengths)
                shift -= turns * lengths * mesh.periodic
            places = (shift + space.shape.nodes)[:, :2]
            corners = places[mesh.lattice(element).cells[cells[0]]]
            piece = _Piece(number, element, cells, permeabilities[cells], nodes, load[nodes])
            own.append((piece, tensors, places[nodes], (corners[1:3] - corners[0]).T))
        every = [one for part in domain.ranks.allgather(own) for one in part]
        if not (total := sum(piece.shares.sum() for piece, *_ in every)):
            return None
        self._pieces += [p._replace(shares=p.shares / total, load=p.load / total) for p, *_ in own]
        loads = np.concatenate([piece.load for piece, *_ in every]) / total
        tensor, nodes = (np.concatenate([one[part] for one in every]) for part in (1, 2))
        values, directions = np.linalg.eigh(tensor.mean(axis=0))
        permeability = np.sqrt(values).prod()
        whiten = directions * np.sqrt(permeability / values) @ directions.T
        edges, places = whiten @ every[0][3], nodes @ whiten
        cell = equivalent_radius(edges, mesh.cell.is_simplex, places, loads)
        bore = well.radius * np.sqrt(permeability / values).mean()  # of the ellipse that it becomes
        walls = self._mirrored(well, loads @ nodes, whiten, cell, bore)
        means = partial(screened_means, edges, places, loads)
        return _Opening(float(permeability), cell, bore, walls, means)

    def _partial_penetration(self, well: Well, opening: _Opening) -> float:
        """The resistance to add for the vertical flow that the grid does not resolve."""
        domain, mesh = self._domain, self._domain.mesh
        if well.z is None or not isinstance(mesh, BoxMesh):
            return 0.0
        planes = mesh.edges[2]
        ends, sums = np.sort(well.z).clip(planes[0], planes[-1]), np.zeros((3, mesh.fine[2]))
        if (ends == planes[[0, -1]]).all():
            return 0.0
        for layer, z in enumerate((planes[1:] + planes[:-1]) / 2):
            for element, flags in open_cells(domain, (well.x, well.y, z)).items():
                for tensor in as_matrices(domain.coefficients[element][flags > 0], 3):
                    sums[:, layer] += max(np.linalg.det(tensor[:2, :2]), 0) ** 0.5, tensor[2, 2], 1
        horizontal, vertical, counts = domain.ranks.sum(sums)
        reach = 10 * np.ptp(mesh.bounds, axis=0)[:2].max()
        column = Column(planes, horizontal / counts.clip(1), vertical / counts.clip(1), ends, reach)
        skin = max(well.skin, 0.0)  # a negative one acts like a wider bore
        bore = opening.bore * np.exp(skin - well.skin)
        logarithm = np.log(opening.cell / bore) + skin
        kept = max(logarithm, _LEAST_LOGARITHM)
        rest = (logarithm - kept) / (2 * np.pi * column.transmissivity())
        return column.exact(bore, skin) - column.on_grid(opening.means, kept) - rest

    def _check_surroundings(self, well: Well, points: Sequence[tuple[float, ...]]) -> None:
        """Warn where the equivalent radius, which is that of a regular grid, does not hold."""
        domain, mesh = self._domain, self._domain.mesh
        if not isinstance(mesh, BoxMesh):
            return
        causes = set()
        for axis, place in enumerate((well.x, well.y)):
            planes = mesh.edges[axis]
            cell = int(np.searchsorted(planes[1:-1], place))
            widths = np.diff(planes[max(cell - 2, 0) : cell + 4])
            if abs(np.diff(np.log(widths))).max(initial=0) > np.log(_GRADING):
                causes.add("the cells around it differ much in width. Grade the grid more gently")
            for sign, point in product((-1, 1), points if domain.has_zeros else ()):
                probe = list(point)
                probe[axis] += sign * _NEAR_A_WALL * (planes[cell + 1] - planes[cell])
                has_left = not planes[cell] < probe[axis] < planes[cell + 1]
                if has_left and planes[0] < probe[axis] < planes[-1]:
                    found = open_cells(domain, probe).values()
                    if not domain.ranks.max(any(flags.any() for flags in found)):
                        causes.add("it is close to a cell that does not conduct. Use finer cells")
        for cause in sorted(causes):
            message = (
                f"the pressure of {well.name} may be wrong by several per cent, since {cause}."
            )
            warnings.warn(message, LodWarning, stacklevel=3)

    def _mirrored(
        self, well: Well, offset: Floats, whiten: Floats, cell: float, bore: float
    ) -> float:
        """What the mirror images in a box's nearest sides add to the logarithm.

        The grid sees a well at the centre of its cells, which is `offset` from its true place.
        """
        mesh, images = self._domain.mesh, []
        if not isinstance(mesh, BoxMesh):
            return 0.0
        for axis, place in enumerate((well.x, well.y)):
            gaps = mesh.bounds[:, axis] - place
            end = int(abs(gaps).argmin())
            facets = mesh.sides.get("xy"[axis] + ("min", "max")[end])
            is_held = facets is not None and self._domain.boundary.is_dirichlet[facets].any()
            if is_held and abs(gaps[end]) <= well.radius:
                raise InputError(f"{well.name} touches a Dirichlet side. Move it into the domain.")
            image = (-1 if is_held else 1, 2 * gaps[end], 2 * (gaps[end] - offset[axis]))
            images.append([(1, 0.0, 0.0), *([] if facets is None else [image])])
        total = 0.0
        for pair in list(product(*images))[1:]:
            signs, true, seen = np.transpose(pair)
            # The grid's response levels off at the equivalent radius.
            seen = (np.linalg.norm(whiten @ seen) ** 4 + cell**4) ** 0.25
            total += signs.prod() * np.log(seen / max(np.linalg.norm(whiten @ true), bore))
        return total

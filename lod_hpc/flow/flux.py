"""The conservative flux: flows through the faces that balance the source in every fine cell.

Each cell proposes the flows F = −A∇u·n |face| out of its faces. The flux is the one nearest to
these, with the weights 1 / t of the conductances t between the cells' centres and their faces,
that balances. That takes one solve on the network of the cells. On a box with a diagonal A, the
result is the flux of the two-point finite volume scheme.
"""

import warnings
from dataclasses import dataclass, replace
from typing import final

import numpy as np

from lod_hpc.algebra.petsc import Options
from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fields.tensors import as_matrices
from lod_hpc.fine.answer import Problem
from lod_hpc.fine.function import FineFunction
from lod_hpc.fine.iteration import MOST_STEPS, Iteration
from lod_hpc.fine.multigrid import multigrid
from lod_hpc.fine.refinement import Refinable
from lod_hpc.flow.faces import Faces, face_nodes
from lod_hpc.flow.piola import at_centres
from lod_hpc.parallel.memory import check_more
from lod_hpc.parallel.network import Links, Network
from lod_hpc.parallel.parts import Parts
from lod_hpc.support.arrays import Flags, Floats, describe_point, join

_BYTES_PER_HALF = 140
_GOAL, _PROMISE = 1e-10, 1e-9  # for the imbalance of a cell, over the largest flow through a face
_INCOMPATIBLE = 2e-6  # the imbalance of a part that quadrature may leave, as in `Conditions`
_AT_CONTACTS = 1e-3  # the share of the energy at corner contacts that is worth a warning


class Flux:
    """The flux of the solution `function` of `problem`. To make it is collective.

    Attributes:
        flows: what leaves each cell through each face, [cell, face].
        shifts: what the balance adds to each cell's value, on which a reaction then acts.
        outflows: for each owned facet of a Neumann or Robin side, H u − q at its quadrature
            points, where q is the given inflow, which is H G on a Robin side.
    """

    def __init__(self, function: FineFunction, problem: Problem) -> None:
        self.function, self.problem, self.domain = function, problem, function.domain
        if problem.source.by_cell is None:
            raise InputError(
                "a conservative flux needs the source in each cell, which a Form, a Cofunction or "
                "an expression of Functions does not tell. Interpolate the source into a Function."
            )
        domain, self.sources = self.domain, problem.source.by_cell()
        cells = sum(map(len, domain.coefficients.values()))
        check_more(_BYTES_PER_HALF * cells * len(domain.mesh.cell.facets), domain.ranks)
        self.faces = Faces(domain.grid)
        self.outflows: dict[int, Floats] = {}
        self.flows, self._links = np.empty((2, cells, self.faces.count))
        self._supply, self._reaction, self._energies, self.shifts = np.zeros((4, cells))
        with domain.ranks.together():
            for element, span in self.faces.spans.items():
                self._propose(element, span)
        self._agree()
        self._balance()
        if domain.has_zeros:
            self._check_contacts()

    def coefficient(self, element: int) -> Floats:
        """A as [cell, axis, axis], and zero in the parts that float."""
        values = as_matrices(self.domain.coefficients[element], self.domain.mesh.dimension)
        if not self.domain.has_zeros:
            return values
        return values * self.domain.live(element)[:, None, None]

    def velocities(self, element: int) -> Floats:
        """The flux at the centres of an owned element's cells, [cell, axis]."""
        centres = at_centres(self.domain.mesh.shape(element))[0]
        return centres.field(self.flows[self.faces.spans[element]])[:, 0]

    def _propose(self, element: int, span: slice) -> None:
        """The flows and the conductances as each cell sees them, and what it must pass on."""
        domain, space = self.domain, self.domain.space(element)
        (centres, normals), nodal = at_centres(space.shape), self.function.on(element)
        gradients = centres.gradients(nodal[space.shape.lattice.cells])[:, 0]
        coefficient = self.coefficient(element)
        conormals = normals @ coefficient
        self.flows[span] = -np.einsum("cfi,ci->cf", conormals, gradients)
        self._links[span] = np.einsum("cfi,cfi->cf", conormals, normals)
        self._links[span] *= 2 / space.cell_volumes[:, None]
        energies = np.einsum("ci,cij,cj->c", gradients, coefficient, gradients)
        self._energies[span] = energies * space.cell_volumes
        wells = self.problem.conditions.well_rates.get(element, 0)
        self._supply[span] = self.sources[element][0] + wells
        if (reaction := domain.terms.reaction.get(element)) is not None:
            self._reaction[span] = reaction * space.cell_volumes
            self._supply[span] -= reaction * space.by_cell(space.values @ nodal)[0]

    def _agree(self) -> None:
        """One flow for each face: the mean of its two proposals, with the halves in series."""
        domain, faces, own = self.domain, self.faces, self._links
        theirs, other = -faces.opposite(self.flows), faces.opposite(own)
        is_dirichlet = np.zeros(own.shape, bool)
        for facet in domain.grid.own_facets(np.arange(len(domain.mesh.facet_element))).tolist():
            halves = faces.on_facet(facet)
            if domain.boundary.is_dirichlet[facet]:
                is_dirichlet[halves] = True
            elif facet in domain.terms.robin or facet in self.problem.conditions.inflows:
                theirs[halves], other[halves] = self._across_side(facet)
        total = own + other
        shares = np.divide([own, other], total, where=total > 0, out=np.zeros((2, *own.shape)))
        shares[0, total == 0] = 1
        self.flows = np.where(is_dirichlet, self.flows, shares[1] * self.flows + shares[0] * theirs)
        links = np.divide(own * other, total, where=total > 0, out=np.zeros(own.shape))
        self._links = np.where(is_dirichlet, own, links)

    def _across_side(self, facet: int) -> tuple[Floats, Floats]:
        """The flows that a Neumann or Robin facet asks for, and its conductances H |face|."""
        domain, (nodes, rule) = self.domain, self.domain.facet_rule(facet)
        values = rule.values @ self.function.on(int(domain.mesh.facet_element[facet]))[nodes]
        transfer = domain.terms.robin.get(facet, 0 * rule.cell_volumes)
        inflow = self.problem.conditions.inflows.get(facet, 0)
        self.outflows[facet] = transfer[rule.cells] * values - inflow
        return rule.by_cell(self.outflows[facet])[0], transfer * rule.cell_volumes

    def _balance(self) -> None:
        domain, faces, ranks = self.domain, self.faces, self.domain.ranks
        cells, ahead = np.array(faces.cells.owned, np.int64)[:, None], faces.across // faces.count
        is_link = ahead > cells
        pairs = np.broadcast_to(cells, ahead.shape)[is_link], ahead[is_link]
        network = Network.of(faces.cells, [Links(*pairs, self._links[is_link])])
        network.ground[:] = self._reaction + (self._links * ~faces.is_inner).sum(axis=1)
        free = np.ones(network.size, bool)
        if domain.has_zeros or domain.is_singular:
            free = ~self._pins(network)
            network = network.among(free)
        if not network.total:
            return
        iteration = Iteration(network.flows, multigrid(network), Options("flux_"), ranks)
        data = (faces, self._links, self._reaction, self._supply, free, iteration)
        # Where nothing can flow, the imbalance is measured against the flows that were proposed.
        least = 1e-4 * ranks.max(abs(self.flows).max(initial=0))
        best = _Balance(*data, least, self.flows, self.shifts).improved(_GOAL, MOST_STEPS)
        self.flows, self.shifts = best.flows, best.shifts
        if not best.error <= _PROMISE:
            message = f"round-off leaves the flux unbalanced by {best.error:.1g} of its size."
            warnings.warn(f"{message} Lower the contrast.", LodWarning, stacklevel=2)

    def _pins(self, network: Network) -> Flags:
        """One cell of each part that nothing drains. The sources of such a part must cancel."""
        domain, parts = self.domain, Parts(network)
        is_closed = parts.totals(network.ground) == 0
        given = self._supply - (self.flows * ~self.faces.is_inner).sum(axis=1)
        excess, size = parts.totals(given) * is_closed, domain.ranks.sum(abs(given).sum())
        with domain.ranks.together():
            if (is_stuck := abs(excess) > _INCOMPATIBLE * size).any():
                raise InputError(
                    f"no flux can balance the source near {self._place(abs(given) * is_stuck)}: "
                    "the cells there are joined to the rest only through corners or edges, and "
                    "no face can carry that flow. Leave out the source there, or give --floor."
                )
        volumes = join([domain.space(element).cell_volumes for element in domain.owned])
        self._supply -= excess * volumes / parts.totals(volumes)
        return parts.representatives() & is_closed

    def _check_contacts(self) -> None:
        """The cells at a node form several groups if they outnumber the faces between them by 2."""
        grid, faces, counts = self.domain.grid, self.faces, []
        for element, span in faces.spans.items():
            lattice = grid.mesh.lattice(element)
            conducts = self.coefficient(element).any(axis=(1, 2))
            is_open = (self._links[span] > 0) & faces.is_inner[span]
            cells = np.bincount(lattice.cells[conducts].ravel(), minlength=lattice.size)
            halves = np.bincount(face_nodes(lattice)[is_open].ravel(), minlength=lattice.size)
            counts.append(cells - halves / 2)
        groups = grid.split(grid.nodes.gather(grid.nodes.add(join(counts))))
        near = [groups[e][grid.mesh.lattice(e).cells].max(axis=1) > 1.5 for e in grid.owned]
        energies = self._energies * join(near, bool)
        there, total = grid.ranks.sum([energies.sum(), self._energies.sum()])
        if there > _AT_CONTACTS * total:
            warnings.warn(
                f"{there / total:.1%} of the solution's energy is in cells that touch only at a "
                "corner or an edge. No face can carry that flow, so the conservative flux lacks "
                "it. Use a finer scan, or open or close these contacts.",
                LodWarning,
                stacklevel=2,
            )

    def _place(self, sizes: Floats) -> str:
        """The centre of the cell with the largest of these numbers."""
        cell = int(sizes.argmax())
        element, span = next(pair for pair in self.faces.spans.items() if cell < pair[1].stop)
        return describe_point(self.domain.mesh.cell_centres(element)[cell - span.start])


@final
@dataclass
class _Balance(Refinable):
    """The corrections add to the flows, so no digits are lost in differences of the pressure."""

    faces: Faces
    links: Floats
    reaction: Floats
    supply: Floats
    free: Flags
    iteration: Iteration
    least_size: float
    flows: Floats
    shifts: Floats
    steps: int = 0

    def __post_init__(self) -> None:
        self._residual = self.supply - self.reaction * self.shifts - self.flows.sum(axis=1)
        arrays = (self._residual, self.flows, self.supply)
        worst, *sizes = self.faces.cells.ranks.max([abs(a).max(initial=0) for a in arrays])
        self._error = float(worst / max(*sizes, self.least_size)) if worst else 0.0

    @property
    def error(self) -> float:
        return self._error

    def refined(self, tolerance: float, most_steps: int) -> "_Balance":
        load, gain = self._residual[self.free], 0.3 * tolerance / self.error

        def allowed(change: Floats) -> float:
            return gain**2 * self.faces.cells.ranks.sum(load @ change)

        found, change = self.iteration.solve(load, allowed, most_steps), np.zeros(len(self.free))
        change[self.free] = found.values
        here = change[:, None].repeat(self.faces.count, axis=1)
        flows = self.flows + self.links * (here - self.faces.opposite(here))
        steps = self.steps + found.steps
        return replace(self, flows=flows, shifts=self.shifts + change, steps=steps)

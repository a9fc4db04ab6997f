"""The effective conductivity of each block of a sample, between two bounds: a coarse model."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.support.choices import AXES, BOUNDS
from lod_hpc.toolkit import Data, Footprint
from lod_hpc.toolkit.blocks import BlockedSample, Box, Counts, SmallBoxes, volume_mean

_FACTORISED_BYTES, _ITERATED_BYTES = 8000, 400  # for each cell of a block while it is solved


@dataclass(frozen=True, eq=False)
class Blocks:
    """Effective conductivities of blocks, as arrays [z, y, x, ...] that every rank has whole.

    `lod_hpc.write` writes them to `.GRDECL`, `.npz`, `.pvd` or `.png`.

    Attributes:
        axes: the names of the axes for which there are values.
        conditions: the boundary conditions of each block.
        edges: the coordinates of the planes between the blocks along each axis, x first.
        values: the upper bounds from Q1 elements, [z, y, x, axis]. None with `lower_only`.
        lower_bound: the same from the two-point scheme. None unless A is diagonal.
        tensor: the upper bounds as [z, y, x, axis, axis]. None under sealed conditions.
        lower_tensor: likewise the lower bounds.
        arithmetic: the mean of A's diagonal by volume, [z, y, x, axis].
        volume_fraction: the share of each block in which A is not zero.
        porosity: its mean by volume, if it was given or the coefficient's file has one.
    """

    axes: tuple[str, ...]
    conditions: str
    edges: tuple[Floats, ...] = field(repr=False)
    values: Floats | None = field(repr=False)
    lower_bound: Floats | None = field(repr=False)
    tensor: Floats | None = field(repr=False)
    lower_tensor: Floats | None = field(repr=False)
    arithmetic: Floats = field(repr=False)
    volume_fraction: Floats = field(repr=False)
    porosity: Floats | None = field(repr=False)
    sample: BlockedSample = field(repr=False)
    _solver: "_Solver" = field(repr=False)

    def exported(self, bound: str = "lower") -> Floats:
        """The conductivities [z, y, x, axis] of the coarse model that is made of this `bound`."""
        has_all_axes = len(self.axes) == len(self.edges)
        check_export(bound, self.lower_bound is not None, self.values is not None, has_all_axes)
        return np.asarray(self.lower_bound if bound == "lower" else self.values)

    def coarse_model(self, bound: str = "lower") -> tuple[float, ...]:
        """The effective values of that model under the same conditions. Collective.

        They come from the two-point scheme with one cell for each block, as in a simulator. So
        they compare with the `lower_bound` of the whole sample.
        """
        values = self.exported(bound).reshape(-1, len(self.axes))
        solver = replace(self._solver, comm=self.sample.ranks.public, bounds=["lower"])
        (tensor,) = solver.tensors([np.diff(along) for along in self.edges], values)
        return tuple(tensor.diagonal().tolist())


def check_export(bound: str, has_lower: bool, has_upper: bool, has_all_axes: bool) -> None:
    """Refuse to make a coarse model of values that the blocks do not have."""
    if not has_all_axes:
        raise InputError("a coarse model needs the values along all axes. Leave out --axis.")
    if bound not in BOUNDS:
        raise InputError(f"the bound to export must be {' or '.join(BOUNDS)}, not {bound!r}.")
    if bound == "lower" and not has_lower:
        raise InputError(
            "A is not diagonal, so there are no two-point values to export. Choose the upper "
            "bound, with --export upper or export='upper'."
        )
    if bound == "upper" and not has_upper:
        raise InputError("--lower-only leaves no upper bound to export. Leave one out.")


def upscale_blocks(
    space: MultiscaleSpace,
    blocks: Counts,
    axes: Sequence[int],
    conditions: str,
    lower_only: bool,
    porosity: Data | None,
    whole: Callable[..., Any],
) -> Blocks:
    """Solve each block alone. `whole` upscales a space, for blocks that cannot be factorised."""
    sample, ranks = BlockedSample(space, blocks), space.ranks
    bounds = ["lower"] * sample.is_diagonal + ["upper"] * (not lower_only)
    footprint(sample).check(ranks, held=0)
    porosities = sample.porosity(porosity)
    solver = _Solver(SmallBoxes(conditions, axes), whole, MPI.COMM_SELF, bounds)
    cells, tensors, means = sample.coefficients(), [], []
    with (
        space.profile.phase("blocks"),
        warnings.catch_warnings(record=True, action="always", category=LodWarning) as issued,
        ranks.together(),
    ):
        for widths, values in space.profile.track(cells, "blocks", len(sample.owned)):
            tensors.append(solver.tensors(widths, values))
            means.append(volume_mean(widths, _to_average(values, len(widths))))
    # Only one rank has met the block, and the user may not see that rank's warnings.
    told = ranks.allgather([(str(one.message), one.category) for one in issued])
    for message, category in dict.fromkeys(pair for part in told for pair in part):
        warnings.warn(f"in a block, {message}", category, stacklevel=3)

    found = dict(zip(bounds, np.moveaxis(sample.collect(tensors), -3, 0), strict=True))
    diagonals = {bound: np.diagonal(a, axis1=-2, axis2=-1).copy() for bound, a in found.items()}
    full, averages = {} if conditions == "sealed" else found, sample.collect(means)
    return Blocks(
        axes=tuple(AXES[sample.axes[axis]] for axis in axes),
        conditions=conditions,
        edges=tuple(sample.edges),
        values=diagonals.get("upper"),
        lower_bound=diagonals.get("lower"),
        tensor=full.get("upper"),
        lower_tensor=full.get("lower"),
        arithmetic=averages[..., list(axes)],
        volume_fraction=averages[..., -1],
        porosity=porosities,
        sample=sample,
        _solver=solver,
    )


def footprint(sample: BlockedSample) -> Footprint:
    """This rank's memory beside the space: its blocks' cells, one solve, and all results."""
    cells, dimension = prod(sample.largest), len(sample.counts)
    received = 8.0 * dimension * cells * len(sample.owned) * (sample.ranks.size > 1)
    shapes = prod(len(set(np.diff(cuts))) for cuts in sample.cuts)  # each keeps its patterns
    is_small = SmallBoxes.is_small(sample.largest)
    solve = cells * (_FACTORISED_BYTES * shapes if is_small else _ITERATED_BYTES)
    results = 8.0 * 6 * (dimension + 1) ** 2 * prod(sample.counts)
    return Footprint({"the blocks": received + results, "one block": solve * bool(sample.owned)})


def _to_average(values: Floats, dimension: int) -> Floats:
    """For each cell, A's diagonal and then whether it conducts."""
    entries = np.einsum("caa->ca", values) if values.ndim == 3 else values.reshape(len(values), -1)
    columns = np.empty((len(values), dimension + 1))
    columns[:, :-1], columns[:, -1] = entries, entries.any(axis=1)
    return columns


@dataclass(frozen=True)
class _Solver:
    """Finds these `bounds` of one box on the ranks of `comm`, by the cheapest way that is safe."""

    small: SmallBoxes
    whole: Callable[..., Any]
    comm: MPI.Intracomm
    bounds: list[str]

    def tensors(self, widths: list[Floats], values: Floats) -> Floats:
        """[bound, axis, axis], which is diagonal under sealed conditions."""
        is_direct = SmallBoxes.is_small(list(map(len, widths))) or not values.any()
        if is_direct and (found := self.small.tensors(widths, values, self.bounds)) is not None:
            return found
        conditions, axes = self.small.conditions, [AXES[axis] for axis in self.small.axes]
        effective = self.whole(
            self._space(widths, values),
            axes=axes,
            conditions=conditions,
            lower_only="upper" not in self.bounds,
        )
        if conditions == "sealed":
            diagonals = {"lower": effective.lower_bound, "upper": effective.values}
            return np.array([np.diag(diagonals[bound]) for bound in self.bounds])
        tensors = {"lower": effective.lower_tensor, "upper": effective.tensor}
        return np.array([tensors[bound] for bound in self.bounds])

    def _space(self, widths: list[Floats], values: Floats) -> MultiscaleSpace:
        values = values.reshape(*map(len, widths[::-1]), *values.shape[1:])
        edges = [np.append(0, np.cumsum(along)) for along in widths]
        for axis in np.flatnonzero([len(along) == 1 for along in widths]):
            # A box would drop an axis of one cell, so that cell is halved.
            values = values.repeat(2, len(widths) - 1 - axis)
            edges[axis] = np.linspace(0, edges[axis][-1], 3)
        box = Box(edges=edges, dimension=len(edges))
        return MultiscaleSpace(box, values, method="fine", comm=self.comm, build=False)

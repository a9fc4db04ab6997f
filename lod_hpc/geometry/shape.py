"""The geometry of a coarse element, up to a shift. Congruent elements share one."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lod_hpc.geometry.lattice import Lattice
from lod_hpc.support.arrays import Floats, Integers

# A point on the face between two cells belongs to the upper one, whatever the round-off.
TIE = 1e-9


class Shape:
    """A lattice mapped to `corners`, the first of which is the origin.

    `ticks` are the reference coordinates of the lattice planes, evenly spaced by default.
    """

    def __init__(
        self, lattice: Lattice, corners: Floats, ticks: Sequence[Floats] | None = None
    ) -> None:
        self.lattice, self.cell, self.corners = lattice, lattice.cell, corners
        self.ticks = ticks or [np.linspace(0, 1, count + 1) for count in lattice.counts]
        self.is_even = ticks is None

    @property
    def reference(self) -> Floats:
        """The nodes in the reference cell."""
        pairs = zip(self.ticks, self.lattice.nodes.T, strict=True)
        return np.column_stack([ticks[index] for ticks, index in pairs])

    @cached_property
    def nodes(self) -> Floats:
        """The coordinates of the fine nodes."""
        return self.cell.hats(self.reference) @ self.corners

    @cached_property
    def centres(self) -> Floats:
        """The coordinates of the fine cells' centres."""
        return self.nodes[self.lattice.cells.T].mean(axis=0)

    @cached_property
    def rim_hats(self) -> Floats:
        """The coarse hats on the rim, [corner, rim node]."""
        return self.cell.hats(self.reference[: self.lattice.rim]).T.copy()

    @cached_property
    def jacobian(self) -> Floats:
        """The derivative of the map from the reference cell at its centre."""
        centre = self.cell.corners.mean(axis=0, keepdims=True)
        return self.corners.T @ self.cell.hat_gradients(centre)[0]

    @cached_property
    def spacing(self) -> float:
        """About the least width of a fine cell."""
        steps = [np.diff(ticks).min() for ticks in self.ticks]
        return float(np.linalg.svd(self.jacobian * steps, compute_uv=False).min())

    @cached_property
    def is_affine(self) -> bool:
        """Whether that derivative is the same everywhere."""
        defect = self.cell.corners @ self.jacobian.T - self.corners
        return bool(np.abs(defect).max() <= 1e-12 * np.abs(self.corners).max())

    def locate(self, reference: Floats) -> tuple[Integers, Floats]:
        """The fine cell of each reference point, and that cell's hats there."""
        if self.cell.is_simplex:
            return self.lattice.descend(reference)
        indices, inside = [], []
        for ticks, along in zip(self.ticks, reference.T, strict=True):
            index = np.searchsorted(ticks[1:-1], along + TIE)
            indices.append(index)
            inside.append((along - ticks[index]) / np.diff(ticks)[index])
        cells = np.ravel_multi_index(tuple(indices), self.lattice.counts, order="F")
        return np.asarray(cells), self.cell.hats(np.column_stack(inside))

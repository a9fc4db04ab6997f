"""A space's box, cut into blocks: their cells, their porosity and their place in the input."""

import warnings
from collections.abc import Iterator

import numpy as np

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fields.grid import Provenance
from lod_hpc.fields.tensors import diagonal
from lod_hpc.fine.small_box import SmallBoxes
from lod_hpc.geometry.box import Box, Counts
from lod_hpc.problem.blocks import BlockGrid, volume_mean
from lod_hpc.problem.coefficient import sample_coefficient
from lod_hpc.problem.data import Data
from lod_hpc.problem.voxels import is_diagonal_on_box
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats

__all__ = ["BlockedSample", "Box", "Counts", "SmallBoxes", "volume_mean"]


class BlockedSample(BlockGrid):
    """The coefficient of a space, in so many `blocks` along each axis. All of it is collective.

    Attributes:
        axes: the numbers that the sample's axes have in the user's file.
        is_downward: whether z is a depth.
        is_diagonal: whether A is diagonal in every cell.
        provenance: what that file says about the cells. Its lengths are left out if the box has
            been given others.
    """

    def __init__(self, space: MultiscaleSpace, blocks: Counts) -> None:
        self._domain = domain = space.plan.domain
        super().__init__(domain.grid, blocks)
        if any(domain.mesh.periodic):
            raise InputError(
                "blocks do not wrap around a periodic box. Leave out --periodic; "
                "--conditions periodic makes each block a periodic cell."
            )
        self.axes, self.is_downward = self._mesh.axes, self._mesh.is_downward
        self.is_diagonal = is_diagonal_on_box(domain.grid, domain.coefficients)
        self.provenance = space.plan.layout.provenance if space.plan.layout else Provenance()
        if not self._has_lengths_of(self.provenance):
            self.provenance = Provenance(read_porosity=self.provenance.read_porosity)

    def coefficients(self) -> Iterator[tuple[list[Floats], Floats]]:
        """The `cells` of A, which is given as a diagonal if it is one."""
        blocks = self.cells(self._domain.coefficients)
        return ((widths, diagonal(a) if self.is_diagonal else a) for widths, a in blocks)

    def porosity(self, given: Data | None) -> Floats | None:
        """The mean of the `given` porosity in each block, or else of the file's if it has one."""
        if given is not None:
            return self._mean_porosity(given)
        if self.provenance.read_porosity is None:
            return None
        try:
            return self._mean_porosity(self.provenance.read_porosity(comm=self.ranks.comm))
        except InputError as error:
            message = f"the blocks get no porosity, unless you give --porosity, because {error}"
            warnings.warn(message, LodWarning, stacklevel=2)
            return None

    def _mean_porosity(self, data: Data) -> Floats:
        values = sample_coefficient(data, self._domain.grid, "porosity", may_vanish=True)
        if self.ranks.max(any(own.ndim > 1 for own in values.values())):
            raise InputError("the porosity must be one number in each cell.")
        means = self.means(values)
        if means.max() > 1 + 1e-9:
            message = f"the porosity of a block reaches {means.max():.3g}. Is it in per cent?"
            warnings.warn(message, LodWarning, stacklevel=2)
        return means

    def _has_lengths_of(self, provenance: Provenance) -> bool:
        if len(provenance.extents) <= self.axes[-1]:
            return not provenance.extents
        theirs = np.ptp(provenance.extents, axis=1)[list(self.axes)]
        return np.allclose([np.ptp(along) for along in self.edges], theirs, 1e-9, 0)

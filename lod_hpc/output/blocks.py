"""A coarse model as a grid for a simulator, as arrays, for ParaView, or as a picture."""

import warnings
from pathlib import Path

import numpy as np

from lod_hpc.applications.upscaling.blocks import Blocks
from lod_hpc.errors import LodWarning
from lod_hpc.fields.grid import COMPONENT_NAMES, GridField
from lod_hpc.files.arrays.npz import EDGE_NAMES
from lod_hpc.files.eclipse.keywords import PERMEABILITIES
from lod_hpc.files.eclipse.writing import write_grid
from lod_hpc.files.export import write_field
from lod_hpc.geometry.cells import CUBES
from lod_hpc.output.vtk import Piece, in_space, write_collection
from lod_hpc.support.arrays import Floats, grid_indices
from lod_hpc.support.atomic import atomic_path
from lod_hpc.support.choices import AXES, BLOCK_SUFFIXES, check_output_suffix
from lod_hpc.support.version import VERSION

_SCHEMES = {"lower": "the two-point scheme", "upper": "Q1 finite elements"}


def write_blocks(path: Path, blocks: Blocks, bound: str) -> None:
    """Write the coarse model that is made of this `bound`. Collective."""
    suffix, ranks = check_output_suffix(path, BLOCK_SUFFIXES), blocks.sample.ranks
    model = _Model(blocks, bound)
    if suffix == ".pvd":
        return write_collection(path, ranks, [(0, None if ranks.rank else model.piece)])
    if suffix == ".grdecl":
        model.warn_of_losses()
    write = {".grdecl": model.write_grdecl, ".npz": model.write_arrays, ".png": model.draw}[suffix]
    with ranks.together():
        if ranks.rank == 0:
            write(path)


class _Model:
    """The blocks with all three axes of the input, of which some may have been dropped."""

    def __init__(self, blocks: Blocks, bound: str) -> None:
        self._blocks, self._bound, self._values = blocks, bound, blocks.exported(bound)
        self._axes, self._provenance = blocks.sample.axes, blocks.sample.provenance
        extents = dict(enumerate(self._provenance.extents))
        self._unit_axes = [AXES[a] for a in range(3) if a not in (*self._axes, *extents)]
        own = extents | dict(zip(self._axes, blocks.edges, strict=True))
        self._edges = [np.array(own.get(axis, (0.0, 1.0))) for axis in range(3)]
        self._edges[2] += self._provenance.datum
        self._conducts = self._values.any(axis=-1)

    def warn_of_losses(self) -> None:
        """Tell what a simulator will not see of the blocks."""
        porosity = self._blocks.porosity
        if porosity is not None and (dry := self._conducts & (porosity == 0)).any():
            warnings.warn(
                f"{dry.sum()} of the blocks conduct but have no pore volume, so a simulator will "
                "make them inactive. Give them a porosity with --porosity.",
                LodWarning,
                stacklevel=4,
            )

    def write_grdecl(self, path: Path) -> None:
        blocks, comments = self._blocks, []
        by_axis = dict(zip(self._axes, np.moveaxis(self._values, -1, 0), strict=True))
        arrays = {}
        for axis, keyword in enumerate(PERMEABILITIES):
            arrays[keyword] = by_axis.get(axis, blocks.arithmetic[..., 0])
            if axis not in by_axis:
                comments.append(
                    f"The model has one cell along {AXES[axis]}, and {keyword} is the arithmetic "
                    f"mean of the fine {PERMEABILITIES[self._axes[0]]}."
                )
        is_active = self._conducts
        if blocks.porosity is not None:
            arrays["PORO"] = blocks.porosity
            is_active = is_active | (blocks.porosity > 0)  # or the fluid in place would be lost
        arrays["ACTNUM"] = is_active.astype(int)
        if self._unit_axes:
            comments.append(f"The length along {' and '.join(self._unit_axes)} is taken as 1.")
        title = (
            f"A coarse model by lod-hpc {VERSION}. Each permeability is the {self._bound} bound, "
            f"from {_SCHEMES[self._bound]}, under {blocks.conditions} conditions."
        )
        write_grid(path, self._edges, arrays, self._provenance.length_unit, [title, *comments])

    def write_arrays(self, path: Path) -> None:
        edges = self._edges[: self._axes[-1] + 1]
        shape = tuple(len(along) - 1 for along in edges[::-1])
        arrays = {
            name: values.reshape(shape + values.shape[len(self._axes) :])
            for name, values in self._arrays().items()
        }
        if "kx" not in arrays:  # which a reader looks for, and drops with its axis
            arrays["kx"] = self._blocks.arithmetic[..., 0].reshape(shape)
        with atomic_path(path) as draft, draft.open("wb") as stream:
            np.savez(stream, **arrays, **dict(zip(EDGE_NAMES, edges, strict=False)))  # type: ignore[arg-type]

    def draw(self, path: Path) -> None:
        shape = tuple(len(along) - 1 for along in self._edges[::-1])
        by_axis = dict(zip(self._axes, np.moveaxis(self._values, -1, 0), strict=True))
        components = [by_axis.get(a, self._values[..., 0]).reshape(shape) for a in range(3)]
        name, is_downward = f"{self._bound} bound", self._blocks.sample.is_downward
        write_field(GridField(components, name, edges=self._edges, is_downward=is_downward), path)

    def piece(self) -> Piece:
        edges, counts = self._blocks.edges, self._blocks.sample.counts
        cell, sizes = CUBES[len(edges)], [len(along) for along in edges]
        pairs = zip(edges, grid_indices(sizes).T, strict=True)
        points = np.column_stack([along[index] for along, index in pairs])
        cells = (grid_indices(counts)[:, None] + cell.corners) @ np.cumprod([1, *sizes[:-1]])
        by_cell = {
            name: in_space(values.reshape(len(cells), *values.shape[len(counts) :]))
            for name, values in self._arrays().items()
        }
        return Piece(cell, points, cells, {}, by_cell)

    def _arrays(self) -> dict[str, Floats]:
        blocks = self._blocks
        arrays = {COMPONENT_NAMES[axis]: self._values[..., i] for i, axis in enumerate(self._axes)}
        others = {
            "lower_bound": blocks.lower_bound,
            "upper_bound": blocks.values,
            "lower_tensor": blocks.lower_tensor,
            "upper_tensor": blocks.tensor,
            "porosity": blocks.porosity,
        }
        return arrays | {name: values for name, values in others.items() if values is not None}

"""Cell values on a grid, read by window so that a rank touches only its part."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.support.arrays import Floats, describe_shape
from lod_hpc.support.choices import AXES

COMPONENT_NAMES = ("kx", "ky", "kz")

# Takes values [z, y, x, ...] on all of the stored axes and the cell, x first, of the first one.
Conversion = Callable[[Floats, tuple[int, ...]], Floats]


class Sliceable(Protocol):
    """What is needed of an array, which may stay in its file until it is sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, window: tuple[slice, ...], /) -> Any: ...


class Provenance(NamedTuple):
    """What else a file says about its cells, which a coarse model of them should repeat.

    Attributes:
        extents: the first and last edge along each stored axis, also of the dropped ones.
        datum: the depth at z = 0, for a deck that places its layers by TOPS.
        length_unit: as in `GridField`.
        read_porosity: reads the porosity of the same cells, given `comm`, if the file has one.
    """

    extents: tuple[tuple[float, float], ...] = ()
    datum: float = 0.0
    length_unit: str | None = None
    read_porosity: Callable[..., "GridField"] | None = None


class GridField:
    """A scalar, a diagonal or a matrix for each cell of a rectilinear grid.

    Axes of one cell are dropped, together with their components, but one axis always stays.

    Attributes:
        shape: cells per remaining axis, x first.
        axes: the original numbers of the remaining axes, such as (0, 2) for 100×1×20 cells.
        edges: the coordinates of the cell edges per remaining axis, or None if unknown.
        is_image: whether the cells are pixels. Without lengths of their own these have equal
            sides, and the shortest side of the grid is 1.
        value_shape: () for a scalar, (d,) for a diagonal and (d, d) for a matrix.
        name: what messages call the field.
        notices: what the user should know about how it was read.
        is_downward: whether z points down, as in an Eclipse deck, whose top layer comes first.
        length_unit: METRES, FEET or CM for an Eclipse deck that has a unit, and otherwise None.
        provenance: what else its file says about the cells.
    """

    def __init__(
        self,
        components: Sequence[Sliceable],
        name: str,
        *,
        dimension: int | None = None,
        edges: Sequence[Floats] | None = None,
        block: Mapping[int, slice] | None = None,
        convert: Conversion | None = None,
        notices: Sequence[str] = (),
        is_image: bool = False,
        is_downward: bool = False,
        length_unit: str | None = None,
        datum: float = 0.0,
        read_porosity: Callable[..., "GridField"] | None = None,
    ) -> None:
        """Wrap one array [z, y, x, *value axes], or the scalar arrays kx, ky and kz.

        `block` restricts stored axes, by number, to ranges of cells. `convert` is applied to
        whatever is read.
        """
        stored = _common_shape(components, name)
        count = _count_grid_axes(stored, dimension, name) if len(components) == 1 else len(stored)
        self._block = _ranges_of(block or {}, stored[:count][::-1], name)
        self._convert = convert
        self.name = name
        self.notices = list(notices)
        self.axes = tuple(axis for axis in range(count) if len(self._block[axis]) > 1) or (0,)
        self.shape = tuple(len(self._block[axis]) for axis in self.axes)
        self.is_image, self.is_downward, self.length_unit = is_image, is_downward, length_unit
        pairs = zip(edges or (), self._block, strict=False)
        extents = tuple((along[cells.start], along[cells.stop]) for along, cells in pairs)
        self.provenance = Provenance(extents, datum, length_unit, read_porosity)
        self.edges = None
        if edges is not None:
            self.edges = tuple(
                edges[axis][self._block[axis].start : self._block[axis].stop + 1]
                for axis in self.axes
            )
        elif is_image:
            self.edges = tuple(np.arange(count + 1) / min(self.shape) for count in self.shape)
        if len(components) > 1:
            components = [components[axis] for axis in self.axes]
        if all(component is components[0] for component in components):
            components = components[:1]
        self._components = list(components)
        self._value_axes = len(stored) - count
        rank = 1 if len(components) > 1 else self._value_axes
        self.value_shape = (len(self.axes),) * rank
        if self._value_axes == 2 and len(self.axes) < count:
            self._warn_of_lost_coupling()

    def _warn_of_lost_coupling(self) -> None:
        """Warn if a matrix couples a dropped axis with the remaining ones."""
        index = tuple(slice(part.start, part.stop) for part in reversed(self._block))
        rows = np.asarray(self._components[0][index])[..., self.axes, :]
        coupling = np.abs(np.delete(rows, self.axes, axis=-1)).max(axis=(-2, -1))
        if (coupling > 1e-12 * np.abs(rows).max(axis=(-2, -1))).any():
            self.notices.append(
                f"{self.name} has an axis of one cell, which is dropped together with its "
                "off-diagonal coupling. A thin sealed layer conducts less: kxx - kxz²/kzz along x."
            )
            warnings.warn(self.notices[-1], LodWarning, stacklevel=3)

    @classmethod
    def from_array(
        cls, values: ArrayLike | Mapping[str, ArrayLike], name: str, dimension: int | None = None
    ) -> "GridField":
        """Wrap an array [z, y, x, *value axes], or a mapping with `kx` and perhaps `ky`, `kz`.

        `dimension` settles shapes such as (n, 2, 2): a scalar in 3D, or a diagonal in 2D.
        """
        if not isinstance(values, Mapping):
            return cls([_real_array(values, name)], name, dimension=dimension)
        if "kx" not in values or not set(values) <= set(COMPONENT_NAMES):
            raise InputError(
                f"{name} has the keys {', '.join(map(str, values)) or 'none'}. "
                "Give kx, and ky and kz where they differ from it."
            )
        arrays = {key: _real_array(array, f"{key} of {name}") for key, array in values.items()}
        return cls([arrays.get(key, arrays["kx"]) for key in COMPONENT_NAMES], name)

    def __repr__(self) -> str:
        size = "no lengths"
        if self.size is not None:
            size = "size " + "x".join(f"{length:.6g}" for length in self.size)
        along = ", ".join(AXES[axis] for axis in self.axes)
        return (
            f"<GridField {self.name!r}: {describe_shape(self.shape)} cells along {along}, "
            f"{size}, {self.kind}>"
        )

    @property
    def is_in_memory(self) -> bool:
        """Whether all values are held, rather than read from a file by window."""
        return all(type(array) is np.ndarray for array in self._components)

    @property
    def kind(self) -> str:
        """What a cell holds: `scalar`, `diagonal` or `matrix`."""
        return ("scalar", "diagonal", "matrix")[len(self.value_shape)]

    @property
    def size(self) -> tuple[float, ...] | None:
        """The length of each remaining axis, or None if unknown."""
        if self.edges is None:
            return None
        return tuple(float(edges[-1] - edges[0]) for edges in self.edges)

    def read(self, window: Sequence[slice] | None = None) -> Floats:
        """A new array [z, y, x, *value_shape] of the cells in `window` (x first), or of all."""
        cells = list(self._block)
        if window is not None:
            for axis, part in zip(self.axes, window, strict=True):
                cells[axis] = cells[axis][part]
        index = tuple(slice(part.start, part.stop, part.step) for part in reversed(cells))
        # A signalling NaN or an overflow shows in the values, which the caller checks.
        with np.errstate(invalid="ignore", over="ignore"):
            parts = [np.array(array[index], np.float64, order="C") for array in self._components]
        values = parts[0] if len(parts) == 1 else np.stack(parts, axis=-1)
        if len(self.axes) < len(cells):
            for value_axis in range(len(cells), len(cells) + self._value_axes):
                values = values.take(self.axes, axis=value_axis)
        if self._convert is not None:
            values = self._convert(values, tuple(part.start for part in cells))
        counts = tuple(len(cells[axis]) for axis in reversed(self.axes))
        return values.reshape(counts + self.value_shape)


def check_real(dtype: np.dtype[Any], name: str) -> None:
    """Refuse a type whose values are not real numbers."""
    if dtype.kind not in "biuf":
        kinds = {"c": "complex numbers", "O": "pickled Python objects", "S": "text", "U": "text"}
        held = kinds.get(dtype.kind, f"values of type {dtype}")
        raise InputError(f"{name} holds {held}. Give a plain array of real numbers.")


def _real_array(values: ArrayLike, name: str) -> Sliceable:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked cells. Give every cell a value.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers.") from error
    check_real(array.dtype, name)
    return array


def _common_shape(components: Sequence[Sliceable], name: str) -> tuple[int, ...]:
    shape = tuple(components[0].shape)
    if any(tuple(component.shape) != shape for component in components):
        shapes = ", ".join(str(component.shape) for component in components)
        raise InputError(f"kx, ky and kz of {name} have the shapes {shapes}. Make them equal.")
    if not shape or 0 in shape:
        raise InputError(f"{name} has the shape {shape}, with no cells. Give an array [z, y, x].")
    if len(components) > 1 and len(shape) > 3:
        raise InputError(f"kx of {name} has the shape {shape}. Give a scalar array [z, y, x].")
    return shape


def _count_grid_axes(shape: tuple[int, ...], dimension: int | None, name: str) -> int:
    """How many leading axes of an array count cells. The others index a cell's value."""
    readings = [
        count
        for count in (3, 2, 1)
        if 0 <= len(shape) - count <= 2 and all(length == count for length in shape[count:])
    ]
    if dimension in readings:
        return dimension
    # Unless 3D is asked for, this is likelier a 3×3 matrix on a 2D grid, which has no meaning.
    doubtful = len(shape) == 4 and shape[2:] == (3, 3)
    if not readings or doubtful:
        raise InputError(
            f"{name} has the shape {shape}. Give an array [z, y, x] with up to three axes, and "
            "for d of them one more axis of length d for a diagonal, or two for a matrix."
            + (" If it is a diagonal on a 3D grid, give --dimension 3." if doubtful else "")
        )
    return readings[0]


def _ranges_of(block: Mapping[int, slice], counts: Sequence[int], name: str) -> list[range]:
    """The cells that `block` takes along each axis. An axis that is not stored has one cell."""
    ranges = []
    for axis, count in enumerate([*counts, 1, 1][:3]):
        part = block.get(axis, slice(None))
        start, stop = part.start or 0, count if part.stop is None else part.stop
        if not 0 <= start < stop <= count:
            letter = AXES[axis]
            raise InputError(
                f"--window {letter}={start}:{stop} is empty or outside {name}, which has "
                f"{describe_shape(counts)} cells. Choose a range within {letter}=0:{count}."
            )
        ranges.append(range(start, stop))
    return ranges[: len(counts)]

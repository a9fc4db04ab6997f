"""The arrays of a deck, and the box of cells that a keyword fills."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.access.limits import check_cells, check_memory
from lod_hpc.files.eclipse import keywords
from lod_hpc.support.arrays import Flags, Floats, describe_shape

Items = Sequence[str | None]
# I1 I2 J1 J2 K1 K2, from 1 and inclusive, as in a deck.
Box = tuple[int, ...]


class Properties:
    """Arrays [k, j, i], with NaN where no value has been given.

    Attributes:
        counts: cells along I, J and K.
        arrays: by keyword. Those with other than one value a cell are flat.
        places: where each array was last changed, for messages.
        box: the cells that the next array fills.
        from_top_layer: the arrays whose top layer was repeated below.
    """

    def __init__(self, counts: Sequence[int], place: str) -> None:
        # Three permeabilities, and one array on its way in.
        check_memory(4 * 8 * check_cells(counts, place), f"{place}: {describe_shape(counts)} cells")
        self.counts = tuple(counts)
        self.arrays: dict[str, Floats] = {}
        self.places: dict[str, str] = {}
        self.whole: Box = tuple(end for count in counts for end in (1, count))
        self.box = self.whole
        self.from_top_layer: list[str] = []

    def length_of(self, keyword: str) -> int:
        """How many values the array `keyword` takes now."""
        nx, ny, nz = self.counts
        lengths = {"DXV": nx, "DYV": ny, "DZV": nz, "DEPTHZ": (nx + 1) * (ny + 1)}
        lengths |= {"COORD": 6 * (nx + 1) * (ny + 1), "ZCORN": 8 * nx * ny * nz}
        return lengths.get(keyword, math.prod(_shape_of(self.box)))

    def assign(self, keyword: str, values: Floats, place: str) -> None:
        """Fill the box with the values that followed `keyword`."""
        needed, shape = self.length_of(keyword), _shape_of(self.box)
        layers, rest = divmod(len(values), shape[1] * shape[2])
        is_layered = keyword in keywords.LAYERED and layers > 0 and rest == 0
        if len(values) != needed and not is_layered:
            raise InputError(
                f"{place}: {keyword} has {len(values)} values, too few for the {needed} that the "
                "grid takes. Check the dimensions and BOX, and look for a / that comes too early."
            )
        if keyword in keywords.OTHER_ARRAYS:
            if np.isnan(values).any():
                raise InputError(f"{place}: {keyword} has no defaults. Give each N* a value.")
            self.arrays[keyword], self.places[keyword] = values, place
            return
        block = values.reshape(layers, *shape[1:])
        target = self.writable(keyword, place)[cells_of(self.box)][:layers]
        np.copyto(target, block, where=~np.isnan(block))
        whole = self.arrays[keyword]
        if keyword in keywords.FROM_TOP_LAYER and self.box[4:] == (1, 1) and len(whole) > 1:
            below = whole[(slice(1, None), *cells_of(self.box)[1:])]
            self.from_top_layer += [keyword] * bool(np.isnan(below).any())
            np.copyto(below, block, where=np.isnan(below))

    def box_from(self, items: Items, default: Box, place: str) -> Box:
        """The box that six items give. If all are left out it is `default`."""
        if len(items) > 6 or not all(item is None or _is_index(item) for item in items):
            raise InputError(f"{place}: a box is six whole numbers, I1 I2 J1 J2 K1 K2. Correct it.")
        if not any(items):
            return default
        padded = [*items, *[None] * (6 - len(items))]
        box, other = (
            tuple(int(item or end) for item, end in zip(padded, ends, strict=True))
            for ends in (default, self.whole)
        )
        if box != other:
            raise InputError(
                f"{place}: simulators differ on a box that is partly left to default. "
                "Give all six numbers."
            )
        if not all(1 <= box[2 * a] <= box[2 * a + 1] <= self.counts[a] for a in range(3)):
            raise InputError(
                f"{place}: the BOX {' '.join(map(str, box))} is empty or outside the grid of "
                f"{describe_shape(self.counts)} cells. Count from 1 and include both ends."
            )
        return box

    def complete(self, keyword: str, inactive: Flags | bool = False) -> Floats:
        """The array, which must by now have a value in every cell that is not `inactive`."""
        values = self.arrays[keyword]
        if keyword in keywords.LAYERED:
            for above, layer in itertools.pairwise(values):
                np.copyto(layer, above, where=np.isnan(layer))
        if (absent := ~(np.isfinite(values) | inactive)).any():
            raise InputError(
                f"{self.places[keyword]}: {keyword} leaves {describe_cells(absent)} without a "
                "finite value. Give every cell one."
            )
        return values

    def writable(self, keyword: str, place: str) -> Floats:
        """The array `keyword`, created with its default if it is new, for a change at `place`."""
        if keyword not in self.arrays:
            check_memory(8 * math.prod(self.counts), f"{place}: {keyword}")
            default = 1.0 if keyword in keywords.FACTORS else np.nan
            self.arrays[keyword] = np.full(self.counts[::-1], default)
        self.places[keyword] = place
        return self.arrays[keyword]


def refusal(keyword: str, place: str) -> InputError:
    """The error for a keyword that would change the result in a way that cannot be applied."""
    return InputError(
        f"{place}: {keyword} {keywords.REFUSED[keyword]}, which lod-hpc cannot apply. "
        "Remove it, or export the permeabilities alone."
    )


def describe_cells(flagged: Flags) -> str:
    """How many cells [k, j, i] are flagged, and the first one as a deck numbers it."""
    k, j, i = (int(index) + 1 for index in np.unravel_index(flagged.argmax(), flagged.shape))
    return f"{flagged.sum()} of {flagged.size} cells, first (I, J, K) = ({i}, {j}, {k}),"


def _is_index(item: str) -> bool:
    return item.isascii() and item.isdigit() and len(item) < 19


def cells_of(box: Box) -> tuple[slice, ...]:
    """The index of a box in an array [k, j, i]."""
    return tuple(slice(box[2 * axis] - 1, box[2 * axis + 1]) for axis in (2, 1, 0))


def _shape_of(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in cells_of(box))

"""What every reader returns, and the choice among a file's named arrays."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import Sliceable
from lod_hpc.support.arrays import Floats, Integers
from lod_hpc.support.choices import AXES

# Coordinates in text are rounded. Edges this near to even ones, in cells, are even.
ROUNDING = 1e-4


@dataclasses.dataclass
class Contents:
    """The values of a file, before `--window`, `--phases` and `--floor`.

    Attributes:
        components: one array [z, y, x, *value axes], or the three scalar arrays kx, ky, kz.
        edges: the cell edges per axis, x first, if the file has lengths.
        notices: what the user should know about how the file was read.
        lines: for text, the line of each cell [z, y, x].
        bilevel: whether it is a 1-bit image, whose white is called 255 as often as 1.
        is_array: whether the format is a general array, whose last axes may index a cell's value.
        is_image: whether the cells are pixels, which have equal sides unless `edges` differs.
        other_files: the files, beside the one that was named, over which an image is spread.
    """

    components: Sequence[Sliceable]
    edges: Sequence[Floats] | None = None
    notices: list[str] = dataclasses.field(default_factory=list)
    lines: Integers | None = None
    bilevel: bool = False
    is_array: bool = False
    is_image: bool = False
    other_files: set[Path] = dataclasses.field(default_factory=set)

    def rearrange(self, move: Callable[[Floats], Floats]) -> None:
        """Move the cells of every component alike. Components that were one object stay one."""
        moved = {id(a): move(a[(slice(None),) * len(a.shape)]) for a in self.components}
        self.components = [moved[id(array)] for array in self.components]
        self.lines = None if self.lines is None else move(self.lines)


def choose(names: Sequence[str], field: str | None, file: object) -> list[str]:
    """The name of the array to read, or the three names of kx, ky and kz."""
    if not names:
        raise InputError(f"{file} holds no array of real numbers. Save the values again.")
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    if field is not None:
        parts = [field] if _matches(names, field) else field.split(",")
        found = [_matches(names, part.strip()) for part in parts]
        if len(found) > 3 or any(len(matches) != 1 for matches in found):
            raise InputError(f"--field {field} does not name one array of {file}. Use: {listed}.")
        chosen = [matches[0] for matches in found]
        return chosen if len(chosen) != 2 else [*chosen, chosen[0]]
    if len(names) == 1:
        return list(names)
    found = [[name for name in names if component_axis(name) == axis] for axis in AXES]
    if len(found[0]) == 1 and all(len(matches) <= 1 for matches in found):
        return [(matches or found[0])[0] for matches in found]
    raise InputError(f"{file} holds several arrays: {listed}. Choose one with --field.")


def left_out(names: Sequence[str], chosen: Sequence[str], field: str | None) -> list[str]:
    """A notice of the arrays that `choose` passed over without being told to."""
    others = [name for name in names if name not in chosen]
    if field is not None or not others:
        return []
    return [f"read {', '.join(dict.fromkeys(chosen))}; --field chooses {', '.join(others[:30])}"]


def component_axis(name: str) -> str | None:
    """The axis of a name such as kx, K_y, PERMZ or rock/kx."""
    match = re.fullmatch(r"(?:k|perm)[_ ]?([xyz])", without_unit(name).rpartition("/")[2])
    return match[1] if match else None


def without_unit(name: str) -> str:
    """A name such as `X [m]` in lower case and without its unit."""
    return re.split(r"[(\[]", name)[0].strip().lower()


def share_equal(arrays: Sequence[Floats]) -> list[Floats]:
    """Make equal arrays one object, by which an isotropic field is known to be a scalar."""
    return [next((a for a in arrays if np.array_equal(a, array)), array) for array in arrays]


def evened(points: Floats) -> Floats:
    """Monotonic coordinates, evenly spaced if they are so up to rounding."""
    even = np.linspace(points[0], points[-1], len(points))
    return even if np.abs(points - even).max() <= ROUNDING * abs(even[1] - even[0]) else points


def _matches(names: Sequence[str], wanted: str) -> list[str]:
    """The names that equal `wanted`: exactly, or else without case, group or unit."""
    loose = wanted.lower().strip("/")
    axis = component_axis(wanted)
    return (
        [name for name in names if name == wanted]
        or [name for name in names if name.lower() == loose]
        or [name for name in names if without_unit(name).rpartition("/")[2] == loose]
        or [name for name in names if axis and "/" not in loose and component_axis(name) == axis]
    )

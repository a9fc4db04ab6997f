"""What every reader returns, and the choice among a file's named arrays."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import Sliceable
from lod_hpc.support.arrays import Floats, Integers
from lod_hpc.support.choices import AXES

# Coordinates in text are rounded, so edges within this fraction of a cell count as uniform.
ROUNDING = 1e-4


@dataclasses.dataclass
class Contents:
    """The values of a file, before `--window`, `--phases` and `--floor`.

    Attributes:
        components: one array [z, y, x, *value axes], or the three scalar arrays kx, ky, kz.
        names: the name of each component, if it was chosen among named arrays.
        edges: the cell edges per axis, x first, if the file has lengths.
        notices: what the user should know about how the file was read.
        lines: for text, the line of each cell [z, y, x].
        bilevel: whether it is a 1-bit image, for which `--phases` may call white 255 or 1.
        is_array: whether the format is a general array, whose last axes may index a cell's value.
        is_image: whether the cells are pixels, which have equal sides unless `edges` differs.
        other_files: the further files of an image that is stored in several.
        no_data: the file's mark for cells without data, which hold NaN in `components`.
        has_inactive: whether NaN stands for an inactive cell, whose coefficient is 0.
        is_downward, length_unit: as in `GridField`.
        datum: as in `Provenance`.
        porosity: the `--field` that reads the file's porosity, if it has one.
    """

    components: Sequence[Sliceable]
    edges: Sequence[Floats] | None = None
    notices: list[str] = dataclasses.field(default_factory=list)
    lines: Integers | None = None
    bilevel: bool = False
    is_array: bool = False
    is_image: bool = False
    other_files: set[Path] = dataclasses.field(default_factory=set)
    no_data: float | None = None
    has_inactive: bool = False
    is_downward: bool = False
    length_unit: str | None = None
    names: Sequence[str] = ()
    datum: float = 0.0
    porosity: str | None = None

    def set_edges(self, edges: Sequence[Floats]) -> None:
        """Set the cell edges, x first, and reverse each axis along which they decrease."""
        self.edges = [along[::-1] if along[0] > along[-1] else along for along in edges]
        for axis, along in enumerate(edges):
            if along[0] > along[-1]:
                self.notices.append(f"{AXES[axis]} falls in the file; cells count from the lowest")
                self.rearrange(functools.partial(np.flip, axis=-1 - axis))

    def rearrange(self, move: Callable[[Floats], Floats]) -> None:
        """Apply `move`, such as a flip, to every component. Shared components stay shared."""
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


def read_chosen(
    names: Sequence[str], field: str | None, file: object, read: Callable[[str], Sliceable]
) -> Contents:
    """Read the arrays that `choose` selects. Without `--field`, a notice names the others."""
    chosen = choose(names, field, file)
    arrays = {name: read(name) for name in dict.fromkeys(chosen)}
    contents = Contents([arrays[name] for name in chosen], names=chosen)
    contents.porosity = next((name for name in names if _is_porosity(name)), None)
    if field is None and (others := [name for name in names if name not in chosen]):
        contents.notices.append(
            f"read {', '.join(arrays)}; --field chooses {', '.join(others[:30])}"
        )
    return contents


def component_axis(name: str) -> str | None:
    """The axis of a name such as kx, K_y, PERMZ or rock/kx."""
    match = re.fullmatch(r"(?:k|perm)[_ ]?([xyz])", without_unit(name).rpartition("/")[2])
    return match[1] if match else None


def _is_porosity(name: str) -> bool:
    return without_unit(name).rpartition("/")[2] in ("poro", "porosity")


def without_unit(name: str) -> str:
    """A name such as `X [m]`, or Petrel's `X unit1 scale1`, in lower case and without its unit."""
    return re.split(r"[(\[]| unit1 scale1", name)[0].strip().lower()


def share_equal(arrays: Sequence[Floats]) -> list[Floats]:
    """Replace equal arrays by one object, so that an isotropic field is stored as a scalar."""
    return [next((a for a in arrays if np.array_equal(a, b, equal_nan=True)), b) for b in arrays]


def snap_to_uniform(points: Floats) -> Floats:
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

"""Parse and check the options of `read_field`, given as the text of flags or as Python values."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import check_real
from lod_hpc.files.access.limits import check_cells
from lod_hpc.support.choices import AXES

Shape = str | int | Sequence[int]
Phases = str | Mapping[Any, Any]
Window = str | Mapping[str, Any]
# The value of each range of labels, with both ends. The ranges rise and do not overlap.
PhaseTable = dict[tuple[float, float], float]


@dataclass(frozen=True)
class Options:
    """The parsed options. `shape` is x first, and `block` has the slices of `--window`.

    `is_slice` is set for the images of a folder, which must all be read in the same way.
    """

    shape: tuple[int, ...] | None
    dtype: np.dtype[Any] | None
    field: str | None
    phases: PhaseTable | None
    floor: float | None
    block: dict[int, slice]
    is_slice: bool = False


def parse_shape(shape: Shape) -> tuple[int, ...]:
    """Cell counts from `60x220`, or from a sequence."""
    text = "x".join(map(str, shape)) if isinstance(shape, list | tuple) else str(shape)
    parts = re.split(r"[x×,]", text.lower())
    if len(parts) > 3 or not all(re.fullmatch(r"\s*0*[1-9][0-9]{0,17}\s*", p) for p in parts):
        raise InputError(f"--shape {text} is not a grid. Give cell counts, x first, as in 60x220.")
    counts = tuple(map(int, parts))
    check_cells(counts, "--shape")
    return counts


def parse_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """A real NumPy type from its name or code."""
    # These mean four bytes in C and eight in NumPy.
    if isinstance(dtype, str) and dtype in ("float", "int", "uint"):
        raise InputError(f"--dtype {dtype} leaves the size open. Give {dtype}32 or {dtype}64.")
    try:
        parsed = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"--dtype {dtype} is not a type. Give one such as uint8, float32 or '>f8'."
        ) from error
    check_real(parsed, f"--dtype {dtype}")
    return parsed


def parse_phases(phases: Phases) -> PhaseTable:
    """The table from `0=1e-3,255=1` or `0:127=1e-3,128:255=1`, or from a mapping."""
    rows = []
    for label, value in _pairs(phases, "--phases", "0=1e-3,255=1 or 0:127=1e-3,128:255=1"):
        ends = list(label) if isinstance(label, tuple) else str(label).split(":")
        if len(ends) == 2:
            low, high = (
                limit if end is None or end == "" else _number(end, "an end of a range in --phases")
                for end, limit in zip(ends, (-math.inf, math.inf), strict=True)
            )
        else:
            low = high = _number(label, "the label in --phases")
        if low > high:
            raise InputError(f"--phases has the empty range {label}. Put its lower end first.")
        rows.append(((low, high), _number(value, f"the value of label {label} in --phases")))
    for ((_, high), _), ((low, _), _) in itertools.pairwise(sorted(rows)):
        if low <= high:
            raise InputError(
                f"--phases names the label {low:.10g} twice. Give it one value: "
                "a range includes both of its ends."
            )
    return dict(sorted(rows))


def phase_of(phases: PhaseTable, label: float) -> float | None:
    """The value of one label, if it has one."""
    return next((value for (low, high), value in phases.items() if low <= label <= high), None)


def parse_floor(floor: str | float) -> float:
    """The value of `--floor`, which must be positive."""
    number = _number(floor, "--floor")
    if number <= 0:
        raise InputError(f"--floor {floor} lifts nothing. Give a positive value.")
    return number


def parse_window(window: Window) -> dict[int, slice]:
    """Slices by axis number from `x=0:60,z=35`, or from a mapping such as {"x": (0, 60)}."""
    example = "x=0:60,z=35:36"
    block = {}
    for letter, part in _pairs(window, "--window", example):
        if isinstance(part, slice | range) and part.step in (None, 1):
            part = (part.start, part.stop)
        if isinstance(part, list | tuple):
            part = ":".join("" if end is None else str(end) for end in part)
        ends = re.fullmatch(r"([0-9]{0,18}):([0-9]{0,18})|[0-9]{1,18}", str(part).replace(" ", ""))
        if ends is None or str(letter).lower() not in tuple(AXES):
            raise InputError(
                f"--window {letter}={part} is not a range of cells along x, y or z. "
                f"Count from 0 and leave the end out of the range, as in {example}."
            )
        axis = AXES.index(letter.lower())
        if axis in block:
            raise InputError(f"--window names {letter} twice. Give it one range.")
        if ends[1] is None:
            block[axis] = slice(int(ends[0]), int(ends[0]) + 1)
        else:
            block[axis] = slice(int(ends[1] or 0), int(ends[2]) if ends[2] else None)
    return block


def _pairs(given: str | Mapping[Any, Any], flag: str, example: str) -> list[tuple[Any, Any]]:
    if isinstance(given, Mapping) and given:
        return list(given.items())
    items = [item.split("=") for item in re.split("[,;]", str(given)) if item.strip()]
    if not items or any(len(item) != 2 for item in items):
        raise InputError(f"{flag} {given} is not a list of pairs. Write it as in {example}.")
    return [(key.strip(), value.strip()) for key, value in items]


def _number(given: Any, what: str) -> float:
    try:
        number = float(given)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} is {given!r}. Give a finite number, such as 1e-3.")
    return number

"""Turning the stored values of a window into a coefficient: `--phases`, then `--floor`."""

from dataclasses import dataclass

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.options import PhaseTable
from lod_hpc.support.arrays import Floats, Integers
from lod_hpc.support.choices import AXES


@dataclass(frozen=True)
class PhasesAndFloor:
    """A conversion for `GridField`. `lines` [z, y, x] has each cell's line, for messages."""

    name: str
    phases: PhaseTable | None
    floor: float | None
    lines: Integers | None

    def __call__(self, values: Floats, corner: tuple[int, ...]) -> Floats:
        if self.phases is not None:
            values = self._look_up(self.phases, values, corner)
        if self.floor is not None:
            # A negative value is a mistake or marks missing data, so it stays to be refused.
            low = (values >= 0) & (values < self.floor)
            if values.ndim == len(corner) + 2:
                low &= np.eye(values.shape[-1], dtype=bool)
            values[low] = self.floor
        return values

    def _look_up(self, phases: PhaseTable, labels: Floats, corner: tuple[int, ...]) -> Floats:
        ranges, values = np.array(list(phases)), np.array(list(phases.values()))
        result, found = np.empty(labels.shape), np.zeros(labels.shape, bool)
        # A label such as 0.1 may have been stored in single precision.
        for precision in (np.float64, np.float32):
            with np.errstate(over="ignore"):
                lows, highs = ranges.astype(precision).T
            row = np.minimum(np.searchsorted(highs, labels), len(highs) - 1)
            np.copyto(result, values[row], where=~found)
            found |= (lows[row] <= labels) & (labels <= highs[row])
            if found.all():
                return result
        index = np.unravel_index(found.argmin(), found.shape)
        cell = [
            start + int(i) for start, i in zip(corner, index[len(corner) - 1 :: -1], strict=True)
        ]
        line = "" if self.lines is None else f", line {self.lines[tuple(cell[::-1])]}"
        place = ", ".join(f"{axis}={i}" for axis, i in zip(AXES, cell, strict=False))
        label = f"{labels[index]:.10g}"
        raise InputError(
            f"{self.name}{line}: the label {label} in cell {place} has no phase. "
            f"Add {label}=VALUE to --phases, or a range as LOW:HIGH=VALUE."
        )

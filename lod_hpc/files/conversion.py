"""Convert the values of a window to a coefficient: `--phases`, cells without data, `--floor`."""

from dataclasses import dataclass

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.options import PhaseTable
from lod_hpc.support.arrays import Flags, Floats, Integers
from lod_hpc.support.choices import AXES


@dataclass(frozen=True)
class PhasesAndFloor:
    """A conversion for `GridField`.

    Attributes:
        lines: the line of each cell [z, y, x] of a text file, for messages.
        no_data: the file's mark for cells without data, if NaN stands for such cells.
        fill: the value of those cells. Without one they are refused.
    """

    name: str
    phases: PhaseTable | None
    floor: float | None
    lines: Integers | None
    no_data: float | None
    fill: float | None

    def __call__(self, values: Floats, corner: tuple[int, ...]) -> Floats:
        missing = np.zeros(values.shape, bool) if self.no_data is None else np.isnan(values)
        if self.fill is None and missing.any():
            place, cell = self._locate(missing, corner)
            raise InputError(
                f"{place}: {self.no_data:.10g} marks a cell without data, at {cell}. Give cells "
                "with no data a value with --floor, or as a label in --phases, or leave them out "
                "with --window."
            )
        if self.phases is not None:
            values = self._look_up(self.phases, values, missing.copy(), corner)
        if self.fill is not None:
            values[missing] = self.fill
        if self.floor is not None:
            # A negative value is a mistake or marks missing data, so it stays to be refused.
            low = (values >= 0) & (values < self.floor)
            if values.ndim == len(corner) + 2:
                low &= np.eye(values.shape[-1], dtype=bool)
            values[low] = self.floor
        return values

    def _look_up(
        self, phases: PhaseTable, labels: Floats, found: Flags, corner: tuple[int, ...]
    ) -> Floats:
        """The value of each label, except in the cells that are `found` already."""
        ranges, values = np.array(list(phases)), np.array(list(phases.values()))
        result = np.empty(labels.shape)
        # A label such as 0.1 may have been stored in single precision.
        for precision in (np.float64, np.float32):
            with np.errstate(over="ignore"):
                lows, highs = ranges.astype(precision).T
            row = np.minimum(np.searchsorted(highs, labels), len(highs) - 1)
            np.copyto(result, values[row], where=~found)
            found |= (lows[row] <= labels) & (labels <= highs[row])
            if found.all():
                return result
        place, cell = self._locate(~found, corner)
        label = f"{labels.flat[found.argmin()]:.10g}"
        raise InputError(
            f"{place}: the label {label} in cell {cell} has no phase. "
            f"Add {label}=VALUE to --phases, or a range as LOW:HIGH=VALUE."
        )

    def _locate(self, flagged: Flags, corner: tuple[int, ...]) -> tuple[str, str]:
        """The file and line of the first flagged cell of a window, and its indices."""
        index = np.unravel_index(flagged.argmax(), flagged.shape)
        cell = np.add(corner, index[len(corner) - 1 :: -1])
        line = "" if self.lines is None else f", line {self.lines[tuple(cell[::-1])]}"
        return self.name + line, ", ".join(f"{a}={i}" for a, i in zip(AXES, cell, strict=False))

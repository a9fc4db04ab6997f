"""Turning the stored values of a window into a coefficient: `--phases`, then `--floor`."""

from dataclasses import dataclass

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.support.arrays import AXES, Floats, Integers


@dataclass(frozen=True)
class PhasesAndFloor:
    """A conversion for `GridField`. `lines` [z, y, x] says where in a text each cell stands."""

    name: str
    phases: dict[float, float] | None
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

    def _look_up(
        self, phases: dict[float, float], labels: Floats, corner: tuple[int, ...]
    ) -> Floats:
        known, values = np.array(sorted(phases.items())).T
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, labels)
        # A label such as 0.1 may have been stored in single precision.
        with np.errstate(over="ignore"):
            found = (known[nearest] == labels) | (known.astype(np.float32)[nearest] == labels)
        if found.all():
            return values[nearest]
        index = np.unravel_index(found.argmin(), found.shape)
        cell = [
            start + int(i) for start, i in zip(corner, index[len(corner) - 1 :: -1], strict=True)
        ]
        line = "" if self.lines is None else f", line {self.lines[tuple(cell[::-1])]}"
        place = ", ".join(f"{axis}={i}" for axis, i in zip(AXES, cell, strict=False))
        label = f"{labels[index]:.10g}"
        raise InputError(
            f"{self.name}{line}: the label {label} in cell {place} has no phase. "
            f"Add {label}=VALUE to --phases."
        )

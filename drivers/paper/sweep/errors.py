"""The table of errors, from which the figures and the checks are made."""

import numpy as np
from numpy.typing import NDArray

from sweep.plan import IDEAL, Oversampling, Size, Space
from sweep.runs import Run, Solve
from sweep.store import Store

Floats = NDArray[np.float64]


class Errors:
    """errors.csv. An ℓ that covers the square has no row of its own: it finds the ideal one."""

    def __init__(self, store: Store, size: Size) -> None:
        self.size, self._rows = size, {}
        for row in store.read_table("errors"):
            layers = (
                row["oversampling"] if row["oversampling"] == IDEAL else int(row["oversampling"])
            )
            counts = (int(row[column]) for column in ("fine", "coarse", "degree"))
            space = Space(row["coefficient"], *counts, layers, row["method"])
            self._rows[Solve(space, row["source"])] = row

    def value(self, run: Run, column: str = "energy_error") -> float:
        if run not in self._rows:
            raise LookupError(f"errors.csv lacks the run {run.name}")
        return float(self._rows[run][column])

    def curve(
        self,
        coefficient: str,
        degree: int,
        oversampling: Oversampling,
        method: str = "splod",
        norm: str = "energy",
    ) -> tuple[Floats, Floats]:
        """The mesh sizes H, from coarse to fine, and the errors for the smooth source."""
        meshes = self.size.meshes_for(oversampling)
        spaces = (self.size.space(coefficient, n, degree, oversampling, method) for n in meshes)
        errors = [self.value(Solve(space), f"{norm}_error") for space in spaces]
        return 1 / np.array(meshes), np.array(errors)

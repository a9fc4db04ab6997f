"""Cell values that only rank 0 holds, since their file cannot be read by window."""

from collections.abc import Sequence
from typing import Any

from lod_hpc.fields.grid import GridField
from lod_hpc.support.arrays import Floats


class RootGrid(GridField):
    """A field whose pickled copies have its description, but none of its values."""

    def __init__(self, whole: GridField) -> None:
        vars(self).update({name: a for name, a in vars(whole).items() if not name.startswith("_")})
        self._whole: GridField | None = whole

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_whole": None}

    def read(self, window: Sequence[slice] | None = None) -> Floats:
        if self._whole is None:
            raise RuntimeError(f"only rank 0 holds the values of {self.name}.")
        return self._whole.read(window)

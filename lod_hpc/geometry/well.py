"""A well as the user describes it. It needs no Firedrake."""

from dataclasses import KW_ONLY, dataclass
from math import isfinite
from numbers import Real

from lod_hpc.errors import InputError


@dataclass(frozen=True)
class Well:
    """A vertical well at (x, y), with one pressure in its bore. Give its rate or that pressure.

    Args:
        radius: that of the bore.
        skin: the skin factor, which is positive for a damaged well.
        rate: what the well injects in all, so negative for a producer. In 2D it is per unit
            thickness.
        pressure: the value of u in the bore.
        z: in 3D, the interval (from, to) in which the well is open. By default it is open in all
            layers.
    """

    x: float
    y: float
    _: KW_ONLY
    radius: float
    skin: float = 0.0
    rate: float | None = None
    pressure: float | None = None
    z: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if (self.rate is None) == (self.pressure is None):
            raise InputError(f"{self.name} needs either a rate or a pressure. Give one of them.")
        if self.z is not None:
            if not isinstance(self.z, tuple | list) or len(self.z) != 2:
                raise InputError(f"{self.name} has z = {self.z!r}. Give the pair (from, to).")
            object.__setattr__(self, "z", tuple(self.z))
        control = self.pressure if self.rate is None else self.rate
        for value in (self.x, self.y, self.radius, self.skin, control, *(self.z or ())):
            if not isinstance(value, Real) or not isfinite(value):
                raise InputError(f"{self.name} has the value {value!r}. Give finite numbers.")
        if self.radius <= 0:
            raise InputError(f"{self.name} has the radius {self.radius}. It must be positive.")

    @property
    def name(self) -> str:
        """What messages call it."""
        return f"the well at ({self.x}, {self.y})"

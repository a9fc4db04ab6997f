"""A space's coefficient as a sample of a material: its axes, means and two-point conductances."""

from collections.abc import Iterable, Sequence

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.tensors import diagonal, lifted
from lod_hpc.fine import two_point
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats
from lod_hpc.support.choices import AXES


class Sample:
    """The bounding box of a space's mesh, in which holes do not conduct. Methods are collective.

    Attributes:
        axes: the names of the axes, as the user's file has them.
        lengths: the box's length along each.
    """

    def __init__(self, space: MultiscaleSpace) -> None:
        self._domain, self._profile, mesh = space.plan.domain, space.profile, space.plan.domain.mesh
        if self._domain.terms.has_reaction or self._domain.terms.sides:
            raise InputError(
                "upscale finds the effective value of A alone. Leave out the reaction and the "
                "Robin sides."
            )
        self.axes, self.lengths = mesh.axis_names, np.ptp(mesh.bounds, axis=0)

    @staticmethod
    def ends(axis: int) -> tuple[str, str]:
        """The names of the two sides across an axis."""
        return f"{AXES[axis]}min", f"{AXES[axis]}max"

    def numbers(self, names: Iterable[str] | None = None) -> list[int]:
        """The axes with these names, by default all. Each must have two flat sides."""
        names = self.axes if names is None else list(names)
        if not names or not set(names) <= set(self.axes):
            raise InputError(
                f"the axes must be among the sample's, {', '.join(self.axes)}, not {names}."
            )
        numbers = [axis for axis, name in enumerate(self.axes) if name in names]
        sides = [side for axis in numbers for side in self.ends(axis)]
        if missing := [side for side in sides if side not in self._domain.mesh.aliases]:
            raise InputError(f"the mesh has no flat side {missing[0]}. Upscaling needs a box.")
        return numbers

    def means(self) -> tuple[Floats, Floats]:
        """The harmonic and the arithmetic mean along each axis: 1 / ⟨A⁻¹⟩_ii and ⟨A⟩_ii."""
        domain, volume = self._domain, self.lengths.prod()
        sums = np.zeros((3, len(self.axes)))
        for element, values in domain.coefficients.items():
            volumes, entries = domain.space(element).cell_volumes, diagonal(values)
            positive = lifted(values, 1.0)
            inverses = diagonal(np.linalg.inv(positive)) if values.ndim == 3 else 1 / positive
            sums[0] += np.where(entries.all(axis=0), volumes @ inverses, np.inf)
            sums[1] += volumes @ entries
            sums[2] += volumes.sum()
        resistance, conductance, filled = domain.ranks.sum(sums)
        slack = 1e-9 + 4 * (domain.mesh.resolution / self.lengths).sum()
        return np.isclose(filled, volume, slack, 0) * volume / resistance, conductance / volume

    def only_phase(self) -> float | None:
        """The one value that A has besides zero, if it is isotropic and has no other."""
        domain = self._domain
        entries = [diagonal(values) for values in domain.coefficients.values()]
        largest = float(domain.ranks.max(max((a.max() for a in entries), default=0)))
        has_others = domain.ranks.max(any(((a != 0) & (a != largest)).any() for a in entries))
        return None if has_others or domain.has_partial_zeros else largest

    def two_point_flows(self, axes: Sequence[int], tolerance: float) -> Floats | None:
        """The two-point scheme's flow under a unit drop along each axis, the other sides sealed.

        It is a lower bound of the true flow. It is None unless this is a box with a diagonal A.
        """
        if not two_point.applies(self._domain):
            return None
        with self._profile.phase("lower_bound"):
            scheme = two_point.TwoPoint(
                self._domain, lambda items: self._profile.track(items, "lower bound", len(items))
            )
            return np.array([scheme.conductance(axis, tolerance) for axis in axes])

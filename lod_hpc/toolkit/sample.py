"""A space's coefficient as a sample of a material: its axes, means, drops and lower bounds."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import Pointwise
from lod_hpc.fields.tensors import diagonal, lifted
from lod_hpc.fine.two_point import Energies, TwoPoint, two_point_bytes
from lod_hpc.geometry.boundary import Boundary
from lod_hpc.parallel.memory import PYTHON, Footprint
from lod_hpc.problem.dirichlet import BoundaryData, Jump
from lod_hpc.problem.voxels import is_diagonal_on_box
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats, Integers
from lod_hpc.support.choices import AXES
from lod_hpc.support.profile import Profile


class Sample:
    """The bounding box of a space's mesh, in which holes do not conduct. Methods are collective.

    Attributes:
        axes: the names of the axes, as the user's file has them.
        lengths: the box's length along each.
        periodic: whether each is periodic.
    """

    def __init__(self, space: MultiscaleSpace) -> None:
        space.warn_if_taped()
        self._domain, mesh = space.plan.domain, space.plan.domain.mesh
        if self._domain.terms.has_reaction or self._domain.terms.sides:
            raise InputError(
                "upscale finds the effective value of A alone. Leave out the reaction and the "
                "Robin sides."
            )
        self.axes, self.lengths = mesh.axis_names, np.ptp(mesh.bounds, axis=0)
        self.periodic = mesh.periodic or (False,) * mesh.dimension

    @staticmethod
    def ends(axis: int) -> tuple[str, str]:
        """The names of the two sides across an axis."""
        return f"{AXES[axis]}min", f"{AXES[axis]}max"

    def numbers(self, names: Iterable[str] | None = None) -> list[int]:
        """The axes with these names, by default all. Each must be periodic, or have flat sides."""
        names = self.axes if names is None else list(names)
        if not names or not set(names) <= set(self.axes):
            raise InputError(
                f"the axes must be among the sample's, {', '.join(self.axes)}, not {names}."
            )
        numbers = [axis for axis, name in enumerate(self.axes) if name in names]
        sides = [side for axis in numbers if not self.periodic[axis] for side in self.ends(axis)]
        if missing := [side for side in sides if side not in self._domain.mesh.aliases]:
            raise InputError(f"the mesh has no flat side {missing[0]}. Upscaling needs a box.")
        return numbers

    def drop(self, axis: int, is_linear: bool = False) -> tuple[list[str], BoundaryData]:
        """The Dirichlet sides and their data for a potential that falls by 1 along an axis.

        The other sides are sealed or periodic, unless the potential `is_linear` on all of them.
        """
        if self.periodic[axis]:
            return [], Jump(axis)
        if not is_linear:
            return list(self.ends(axis)), dict(zip(self.ends(axis), (1.0, 0.0), strict=True))
        end, length = self._domain.mesh.bounds[1, axis], self.lengths[axis]
        sides = [side for other in self.numbers() for side in self.ends(other)]
        return sides, Pointwise(lambda points: (end - points[:, axis]) / length, is_fixed=True)

    def windings(self) -> Integers:
        """How closed paths of conducting cells wind around the periodic axes, as [path, axis]."""
        if self._domain.has_zeros:
            return self._domain.connectivity.windings
        return np.eye(len(self.axes), dtype=np.int64)[np.array(self.periodic)]

    def joins_ends(self, axis: int) -> bool:
        """Whether conducting cells join the two sides across an axis, if only through corners."""
        domain, mesh = self._domain, self._domain.mesh
        if not domain.has_zeros and not mesh.parts().any():
            return True
        reached = []
        for side in self.ends(axis):
            fixed, nodes = Boundary(mesh, side).fixed, np.zeros(domain.grid.offsets[-1])
            for element, part in domain.grid.split(nodes).items():
                part[: mesh.lattice(element).rim] = fixed[mesh.rim_entities(element)]
            reached.append(domain.connectivity.totals(nodes) > 0)
        return bool(domain.ranks.max(np.all(reached, axis=0).any()))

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

    @property
    def has_lower_bound(self) -> bool:
        """Whether the two-point scheme gives one, for which it needs a box and a diagonal A."""
        return is_diagonal_on_box(self._domain.grid, self._domain.coefficients)

    def two_point_footprint(self) -> Footprint:
        """The memory that the scheme takes on this rank."""
        return PYTHON + Footprint({"the lower bound": two_point_bytes(self._domain)})

    def two_point(
        self, axes: Sequence[int], is_linear: bool, tolerance: float, profile: Profile
    ) -> Energies:
        """The scheme's energies for the `drop` along these axes, which must share their sides."""
        held = self.numbers() if is_linear else [a for a in axes if not self.periodic[a]]

        def track(items: range) -> Iterator[int]:
            return profile.track(items, "lower bound", len(items))

        with profile.phase("lower_bound"):
            return TwoPoint(self._domain, held).energies(axes, tolerance, track)

"""A value for each region of a mesh."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import Field, PointsOf
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.unstructured import UnstructuredMesh
from lod_hpc.support.arrays import Floats, describe_point


class Regions(Field):
    """A value for each physical region of the mesh. A cell needs one from any of its regions."""

    is_cellwise = True

    def __init__(self, values: Mapping[Any, Any], mesh: CoarseMesh) -> None:
        if not isinstance(mesh, UnstructuredMesh):
            raise InputError("a box has no regions. Give an array or a formula, or use a mesh.")
        elements, member_of = mesh.memberships.T
        present = np.unique(member_of).tolist()
        names = {tag: f"'{name}'" for name, tag in mesh.region_names.items()}
        tags = {str(tag): tag for tag in present} | mesh.region_names
        self._values: dict[int, Floats] = {}
        for name, value in values.items():
            if str(name) not in tags:
                raise InputError(f"unknown region '{name}'. The mesh has {', '.join(tags)}.")
            if tags[str(name)] in self._values:
                raise InputError(f"region '{name}' is named twice. Give it one value.")
            self._values[tags[str(name)]] = np.array(value, float)
        if len({value.shape for value in self._values.values()}) > 1:
            for tag, value in self._values.items():
                self._values[tag] = value if value.ndim == 2 else value * np.eye(mesh.dimension)

        # The region whose value each element takes.
        self._regions, has_value = np.zeros(mesh.size, np.int64), np.zeros(mesh.size, bool)
        for tag, value in self._values.items():
            members = elements[member_of == tag]
            shared = members[has_value[members]]
            for other in np.unique(self._regions[shared]).tolist():
                if not np.array_equal(self._values[other], value):
                    centre = mesh.centres[shared[self._regions[shared] == other][0]]
                    raise InputError(
                        f"the regions {names.get(other, other)} and {names.get(tag, tag)} overlap, "
                        f"as at {describe_point(centre)}, and have different values. "
                        "Give each cell one value, and leave out a region that covers others."
                    )
            self._regions[members], has_value[members] = tag, True
        if not has_value.all():
            # A region that covers others is not the one to ask for.
            lacking = set(member_of[~has_value[elements]].tolist())
            lacking = lacking - set(member_of[has_value[elements]].tolist()) or lacking
            listed = ", ".join(str(tag) for tag in sorted(lacking))
            known_as = ", ".join(names[tag] for tag in sorted(lacking) if tag in names)
            raise InputError(
                f"region {listed} has no value. Give every region one"
                + (f", also {known_as}." if known_as else ".")
            )

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        for index, element in enumerate(elements):
            yield np.repeat(self._values[self._regions[element]][None], len(points_of(index)), 0)

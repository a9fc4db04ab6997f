"""A value for each region of a mesh."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.sampling import Field, PointsOf
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.support.arrays import Floats


class Regions(Field):
    """A value for each physical region of the mesh."""

    is_cellwise = True

    def __init__(self, values: Mapping[Any, Any], mesh: CoarseMesh) -> None:
        if mesh.regions is None:
            raise InputError("a box has no regions. Give an array or a formula, or use a mesh.")
        self._regions = mesh.regions
        present = np.unique(mesh.regions).tolist()
        tags = {str(tag): tag for tag in present} | mesh.region_names
        self._values: dict[int, Floats] = {}
        for name, value in values.items():
            if str(name) not in tags:
                raise InputError(f"unknown region '{name}'. The mesh has {', '.join(tags)}.")
            if tags[str(name)] in self._values:
                raise InputError(f"region '{name}' is named twice. Give it one value.")
            self._values[tags[str(name)]] = np.array(value, float)
        if missing := [str(tag) for tag in present if tag not in self._values]:
            raise InputError(f"region {', '.join(missing)} has no value. Give every region one.")
        if len({value.shape for value in self._values.values()}) > 1:
            for tag, value in self._values.items():
                self._values[tag] = value if value.ndim == 2 else value * np.eye(mesh.dimension)

    def sample(self, elements: Sequence[int], points_of: PointsOf) -> Iterator[Floats]:
        for index, element in enumerate(elements):
            yield np.repeat(self._values[self._regions[element]][None], len(points_of(index)), 0)

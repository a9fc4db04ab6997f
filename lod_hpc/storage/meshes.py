"""A coarse mesh as plain values and arrays, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.geometry.mesh import CoarseMesh
from lod_hpc.geometry.mesh_data import MeshData
from lod_hpc.geometry.unstructured import UnstructuredMesh


def flatten_mesh(mesh: CoarseMesh) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What JSON can hold, and the arrays by name."""
    if isinstance(mesh, BoxMesh):
        header: dict[str, Any] = {
            "kind": "box",
            "coarse": list(mesh.coarse),
            "axes": list(mesh.axes),
        }
        return header, {f"edges_{axis}": edges for axis, edges in enumerate(mesh.edges)}
    assert isinstance(mesh, UnstructuredMesh)
    data = mesh.data
    header = {
        "kind": data.cell_type,
        "refinement": mesh.refinement,
        "region_names": {name: int(tag) for name, tag in data.region_names.items()},
        "sides": list(data.sides),
        "side_names": data.side_names,
    }
    arrays = {"vertices": data.vertices, "cells": data.cells, "regions": data.regions}
    return header, arrays | {f"side_{i}": facets for i, facets in enumerate(data.sides.values())}


def restore_mesh(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> CoarseMesh:
    """The inverse of `flatten_mesh`."""
    if header["kind"] == "box":
        edges = [arrays[f"edges_{axis}"] for axis in range(len(header["coarse"]))]
        return BoxMesh(edges, header["coarse"], header["axes"])
    sides = {tag: arrays[f"side_{index}"] for index, tag in enumerate(header["sides"])}
    data = MeshData(
        arrays["vertices"],
        arrays["cells"],
        header["kind"],
        arrays["regions"],
        header["region_names"],
        sides,
        header["side_names"],
    )
    return UnstructuredMesh(data, header["refinement"])

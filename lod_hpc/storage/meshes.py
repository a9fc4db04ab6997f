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
            **({"periodic": list(mesh.periodic)} if any(mesh.periodic) else {}),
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
    if len(data.further_regions):
        arrays["further_regions"] = data.further_regions
    return header, arrays | {f"side_{i}": facets for i, facets in enumerate(data.sides.values())}


def restore_mesh(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> CoarseMesh:
    """The inverse of `flatten_mesh`."""
    if header["kind"] == "box":
        edges = [arrays[f"edges_{axis}"] for axis in range(len(header["coarse"]))]
        return BoxMesh(edges, header["coarse"], header["axes"], header.get("periodic", ()))
    sides = {tag: arrays[f"side_{index}"] for index, tag in enumerate(header["sides"])}
    data = MeshData(
        vertices=arrays["vertices"],
        cells=arrays["cells"],
        cell_type=header["kind"],
        regions=arrays["regions"],
        region_names=header["region_names"],
        sides=sides,
        side_names=header["side_names"],
        further_regions=arrays.get("further_regions", np.empty((0, 2), np.int64)),
    )
    return UnstructuredMesh(data, header["refinement"])

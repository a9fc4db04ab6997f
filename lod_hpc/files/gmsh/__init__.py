"""Gmsh meshes."""

from lod_hpc.files.gmsh.mesh import read_gmsh

__all__ = ["read_gmsh"]

"""Voxel volumes: MetaImage, NRRD and VTK."""

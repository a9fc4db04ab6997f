"""The version of lod-hpc."""

VERSION = "0.1.0"

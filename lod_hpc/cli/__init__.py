"""The `lod-hpc` command: arguments and case files become calls of the public API."""

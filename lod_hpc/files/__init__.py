"""Reading the files that users have: one format a module, all behind `read_field`."""

from lod_hpc.files.access.opening import read_text
from lod_hpc.files.formats import is_data_file
from lod_hpc.files.reading import read_field

__all__ = ["is_data_file", "read_field", "read_text"]

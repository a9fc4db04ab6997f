"""Eclipse decks, include files and GRDECL files. I runs fastest, and z is depth."""

from lod_hpc.files.eclipse.permeability import read
from lod_hpc.files.eclipse.scanner import recognise

__all__ = ["read", "recognise"]

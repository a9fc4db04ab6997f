"""Detect a file's format from its first bytes, its suffix or its text, in that order."""

import os
import re
from pathlib import Path

from lod_hpc.errors import InputError
from lod_hpc.files import eclipse
from lod_hpc.files.access.opening import first_bytes, read_text, suffix_of
from lod_hpc.files.arrays import hdf5, matlab, npy, npz, raw
from lod_hpc.files.contents import Contents
from lod_hpc.files.crash_guard import Reader
from lod_hpc.files.geostatistics import gslib, rasters, sgems
from lod_hpc.files.images import png, slices, tiff
from lod_hpc.files.options import Options
from lod_hpc.files.tables import table
from lod_hpc.files.volumes import metaimage, nrrd, vtk

_BINARY: list[tuple[Reader, tuple[bytes, ...], tuple[str, ...]]] = [
    (npy.read, (b"\x93NUMPY",), (".npy",)),
    (npz.read, (b"PK\x03\x04",), (".npz",)),
    (matlab.read, (b"MATLAB 5.0", b"MATLAB 7.3"), (".mat",)),
    (hdf5.read, (b"\x89HDF\r\n",), (".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4")),
    (png.read, (b"\x89PNG\r\n",), (".png",)),
    (tiff.read, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), (".tif", ".tiff")),
    (sgems.read, (sgems.MAGIC,), ()),
    (vtk.read, (b"# vtk DataFile", b"<VTKFile"), (".vtk", ".vti", ".vtr")),
    (nrrd.read, (b"NRRD000",), (".nrrd", ".nhdr")),
    (metaimage.read, (b"ObjectType =", b"NDims ="), (".mha", ".mhd")),
]
# These go through compiled code that trusts the file.
MAY_CRASH = (hdf5.read, matlab.read, vtk.read)
_RAW = (".raw", ".bin")
_ECLIPSE = (".grdecl",)
_GSLIB = (".gslib", ".sgems", ".geoeas")
_DECKS = (".data", ".inc")
_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".out", ".xyz", ".prn", ".asc")
_REFUSED = {
    (".xlsx", ".xls", ".ods"): "a workbook. Save the sheet as CSV",
    (".jpg", ".jpeg", ".bmp", ".gif"): "an image of a format that is not read. Save it as PNG",
    (".pkl", ".pickle"): "pickled, and loading it could run code. Save it with numpy.save",
    (".egrid", ".init"): "a binary Eclipse file. Give the deck, or export a GRDECL file",
    (".zip", ".bz2", ".xz", ".7z", ".tar"): "an archive. Unpack it first",
    (".vtu", ".vts", ".vtp", ".pvti"): "VTK data but no single image. Save it as .vti",
    (".msh",): "a mesh, not a grid of values. Give it to --mesh",
}
_SUFFIXES = {*_RAW, *_ECLIPSE, *_GSLIB, *_DECKS, *_TABLES}.union(
    *_REFUSED, *(suffixes for _, _, suffixes in _BINARY)
)


def is_data_file(text: str) -> bool:
    """Whether the value of `--coefficient` or `--rhs` names a file, even a missing one."""
    if suffix_of(Path(text)) in _SUFFIXES:
        return True
    # A stray file called 1 or x must not change what `--rhs 1` means.
    if re.fullmatch(r"[xyz]|[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return False
    # No formula starts like a path, or has a name right behind a point.
    looks_like_path = re.search(r"^(~|\.{0,2}/)|(\.[A-Za-z]{2}|[A-Za-z]\.\w)\w*$", text)
    # Nor must a folder of results called A1, whose slices go by A1/.
    is_folder = os.path.isdir(text) and text.upper() not in ("A1", "A2", "PI", "E")
    is_pattern = re.search(r"/$|/[\w.-]*\*$", text) is not None
    return bool(looks_like_path) or os.path.isfile(text) or is_folder or is_pattern


def binary_reader(path: Path, options: Options) -> Reader | None:
    """The reader of a binary file, or None for text."""
    if slices.is_several_files(path):
        if options.dtype is not None:
            raise InputError(f"{path} is a folder or a pattern. With --dtype, name one file.")
        return slices.read
    start, suffix = first_bytes(path, 16), suffix_of(path)
    if not start:
        raise InputError(f"{path} is empty. Save it again.")
    if suffix in _RAW:
        return raw.read
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        raise InputError(f"{path} is classic NetCDF. Convert it to NetCDF-4: nccopy -k nc4.")
    for suffixes, what in _REFUSED.items():
        if suffix in suffixes:
            raise InputError(f"{path} is {what}.")
    readers = [reader for reader, magics, _ in _BINARY if start.startswith(magics)]
    readers += [reader for reader, _, suffixes in _BINARY if suffix in suffixes]
    if options.dtype is None:
        return readers[0] if readers else None
    if readers:
        raise InputError(f"{path} carries its own type. Leave out --dtype, which is for raw bytes.")
    return raw.read


def read_text_format(path: Path, options: Options) -> Contents:
    """Parse a text file. Suffixes such as .dat and .inc serve several formats."""
    text, suffix = read_text(path), suffix_of(path)
    if rasters.is_esri(text):
        return rasters.read_esri(text, str(path), options)
    if rasters.is_geone(text):
        return rasters.read_geone(text, str(path), options)
    if suffix in _GSLIB:
        return gslib.read(text, str(path), options)
    if suffix in _ECLIPSE or eclipse.recognise(text, suffix in _DECKS):
        return eclipse.read(text, path, options)
    reader = gslib.read if gslib.recognise(text) else table.read
    return reader(text, str(path), options)

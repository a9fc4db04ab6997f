"""VTK's images and rectilinear grids, legacy or XML, through VTK's own readers."""

import contextlib
import math
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.access.limits import check_cells, check_memory
from lod_hpc.files.access.opening import Source, as_utf8, reading, stream_of
from lod_hpc.files.access.slabs import length_of
from lod_hpc.files.contents import Contents, choose, read_chosen
from lod_hpc.files.metadata import note_unapplied
from lod_hpc.files.options import Options
from lod_hpc.files.tables.coordinates import edges_around
from lod_hpc.files.voxels import set_lengths

_GRID = re.compile(
    rb"""(?im)^\s*DIMENSIONS((?:\s+\d+){3})|(?:^\s*EXTENT(?=\s+-?\d)|WholeExtent\s*=\s*["'])"""
    rb"((?:\s*-?\d+\b){6})"
)
_KIND = re.compile(rb"""(?im)^\s*DATASET\s+(\w+)|<VTKFile[^>]*\stype\s*=\s*["'](\w+)""")
# The bits of vtkGhostType that hide a cell and a point.
_HIDDEN_CELL, _HIDDEN_POINT = 32, 2
_READERS = {
    "structured_points": "vtkStructuredPointsReader",
    "rectilinear_grid": "vtkRectilinearGridReader",
    "imagedata": "vtkXMLImageDataReader",
    "rectilineargrid": "vtkXMLRectilinearGridReader",
}
# VTK makes up the values that are missing at the end of a text, but stumbles over these words.
_END_OF_TEXT = b"\n\nFIELD end 0\n"
# SPACING and ORIGIN may be left out.
_HARMLESS = re.compile("Not all meta data was read|No (spacing|origin) read")


def read(path: Path, options: Options) -> Contents:
    """Read the one array, the one named by `--field`, or kx, ky and kz. A point is a voxel."""
    name = str(path)
    with reading(path, "VTK file"):
        grid = _load(as_utf8(path), name)
        from vtkmodules.util.numpy_support import vtk_to_numpy

        # By name: the values, and whether they belong to points.
        arrays = {}
        hidden: dict[bool, Any] = {}
        for data, on_points in ((grid.GetCellData(), False), (grid.GetPointData(), True)):
            for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
                key = array.GetName() or "values"
                if key in ("vtkGhostType", "vtkValidPointMask"):
                    flags, bit = vtk_to_numpy(array), _HIDDEN_POINT if on_points else _HIDDEN_CELL
                    is_hidden = flags & bit > 0 if key == "vtkGhostType" else flags == 0
                    hidden[on_points] = hidden.get(on_points, False) | is_hidden
                    continue
                key += " at points" * (key in arrays)
                columns = vtk_to_numpy(array).reshape(array.GetNumberOfTuples(), -1).T
                for index, column in enumerate(columns):
                    arrays[key if len(columns) == 1 else f"{key}:{index}"] = column, on_points
        chosen = choose(list(arrays), options.field, name)
        on_points, extent = arrays[chosen[0]][1], np.reshape(grid.GetExtent(), (3, 2))
        counts = np.maximum(extent[:, 1] - extent[:, 0] + on_points, 1)
        contents = read_chosen(
            list(arrays),
            options.field,
            name,
            lambda key: arrays[key][0].reshape(counts[::-1]).copy(),
        )
        contents.is_image = True
        if (blank := hidden.pop(on_points, np.zeros(0))).any():
            contents.notices.append(f"{blank.sum()} hidden (blanked) cells are inactive")
            contents.rearrange(lambda values: np.where(blank.reshape(values.shape), np.nan, values))
            contents.has_inactive = True
        extra = grid.GetFieldData()
        keys = [extra.GetArrayName(i) or "unnamed" for i in range(extra.GetNumberOfArrays())]
        if not blank.any() and any(flags.any() for flags in hidden.values()):
            keys.append("hidden cells" if on_points else "hidden points")
        note_unapplied(contents, "VTK data", keys, "Time(Value)?|Cycle")
        if grid.IsA("vtkImageData"):
            cosines = np.reshape(grid.GetDirectionMatrix().GetData(), (3, 3))
            steps = (cosines * grid.GetSpacing()).T
            origin = grid.GetOrigin() + extent[:, 0] @ steps
            set_lengths(contents, name, steps, origin, is_centre=on_points)
        else:
            planes = [vtk_to_numpy(getattr(grid, f"Get{axis}Coordinates")()) for axis in "XYZ"]
            planes = [p.astype(float) for p in planes]
            contents.set_edges(
                [edges_around(p)[0] if on_points or len(p) == 1 else p for p in planes]
            )
    return contents


def _load(source: Source, name: str) -> Any:
    with stream_of(source) as stream:
        start = stream.read(2**16)
        stream.seek(max(length_of(source) - 2**10, 0))
        if b"<VTKFile" in start[: 2**10] and b"</VTKFile" not in stream.read():
            raise ValueError("its end is missing")
    start = re.sub(rb"\A# vtk.*\n.*", b"", start)  # The title is free text.
    kind, size = _KIND.search(start), _GRID.search(start)
    dataset = (kind[1] or kind[2]).decode() if kind else "no dataset"
    if dataset.lower() not in _READERS or size is None:
        raise InputError(
            f"{name} holds {dataset}, and no grid of voxels. Save it as VTK image data."
        )
    numbers = [int(word) for word in (size[1] or size[2]).split()]
    counts = numbers if size[1] else [numbers[i + 1] - numbers[i] + 1 for i in (0, 2, 4)]
    check_cells(counts, name)
    check_memory(8 * math.prod(counts), f"unpacking {name}")
    try:
        from vtkmodules import vtkIOLegacy, vtkIOXML
    except ImportError as error:
        raise InputError(f"reading {name} needs VTK. Install it with: pip install vtk") from error

    is_legacy = "XML" not in _READERS[dataset.lower()]
    reader = getattr(vtkIOLegacy if is_legacy else vtkIOXML, _READERS[dataset.lower()])()
    if is_legacy:
        for attribute in ("Scalars", "ColorScalars", "Vectors", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{attribute}On")()
    is_text = is_legacy and re.search(rb"(?im)^\s*ASCII\s*$", start[: size.start() + 1])
    with _refusing_errors(), tempfile.NamedTemporaryFile() as copy:
        if is_text or not isinstance(source, Path):
            with stream_of(source) as stream:
                shutil.copyfileobj(stream, copy)
            copy.write(_END_OF_TEXT if is_text else b"")
            copy.flush()
            source = Path(copy.name)
        reader.SetFileName(str(source))
        reader.Update()
    return reader.GetOutput()


@contextlib.contextmanager
def _refusing_errors() -> Iterator[None]:
    """Raise the errors that VTK only prints, since it then returns uninitialised values."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    usual, collector = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(collector)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(verbosity)
    for message in filter(None, collector.GetOutput().split("\n\n")):
        if message.strip() and not _HARMLESS.search(message):
            cause = [*message.strip().split("\n"), ""][1]
            raise ValueError(re.sub(r"^\w+ \(0x\w+\): ", "", cause)[:200])

"""Apply the calibration, the mark for no data and the map coordinates of a TIFF file."""

import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from lod_hpc.files.contents import Contents
from lod_hpc.files.metadata import decode_values, note_unapplied, note_units
from lod_hpc.files.voxels import set_lengths

# Codes from here on belong to one vendor, such as the maker of a microscope.
_PRIVATE = 32768
_POSITIONS_AND_CURVES = (286, 287, 291, 301)
_KNOWN_TAGS = (
    r"GDAL_\w+|Geo\w+Tag|IJMetadata\w*|ExifTag|IPTCNAA|ImageResources|InterColorProfile"
    r"|ImageDepth|TileDepth"
)
_KNOWN_KEYS = (
    r"ImageJ|images|slices|frames|channels|hyperstack|mode|loop|min|max|[tvyz]?unit|fps|finterval"
    r"|Info|Labels|LUTs|Ranges|ROI|Overlays|shape|axes|truncated|STATISTICS_\w+|AREA_OR_POINT"
)
_GEOGRAPHIC, _PIXEL_IS_POINT = 2, 2


def apply_metadata(contents: Contents, file: Any, samples: Sequence[int], name: str) -> None:
    """Apply what ImageJ and GDAL record, and name the rest. Each component has one of `samples`."""
    page = file.pages.first
    imagej = dict(file.imagej_metadata or {})
    imagej.pop("spacing", None)  # The layout applies it.
    line = (1.0, 0.0)
    if imagej.get("cf") == 0:  # ImageJ's number for a straight line
        line = (float(imagej.pop("c1", 1)), float(imagej.pop("c0", 0)))
        del imagej["cf"]
    keys = ["calibration cf" if key == "cf" else key for key in imagej]
    keys += [key for series in file.shaped_metadata or () for key in series]
    gdal = {}
    for item in ElementTree.fromstring(page.tags.valueof("GDAL_METADATA", "<none/>")):
        if item.get("role") in ("scale", "offset"):
            gdal[item.get("role"), int(item.get("sample", 0))] = float(item.text or "")
        elif item.get("role") is None and item.get("domain") != "IMAGE_STRUCTURE":
            keys.append(item.get("name", ""))
    mark = page.tags.valueof("GDAL_NODATA")
    decode_values(
        contents,
        [float(mark.replace(",", "."))] if mark else [],
        [(gdal.get(("scale", s), line[0]), gdal.get(("offset", s), line[1])) for s in samples],
    )
    is_placed = _set_map_coordinates(contents, page, name)
    keys += [t.name for t in page.tags if t.code >= _PRIVATE or t.code in _POSITIONS_AND_CURVES]
    if not (file.is_imagej or file.is_ome or file.is_shaped) and re.search(r"\d", page.description):
        keys.append(f"ImageDescription {page.description[:40]!r}")
    known = f"{_KNOWN_TAGS}|{_KNOWN_KEYS}" + r"|Model\w+Tag" * is_placed
    note_unapplied(contents, "TIFF metadata", keys, known)


def _set_map_coordinates(contents: Contents, page: Any, name: str) -> bool:
    """Set the lengths and the origin from GeoTIFF's tags. Return whether these give them."""
    scale, tie, matrix = (
        page.tags.valueof(f"Model{key}Tag") for key in ("PixelScale", "Tiepoint", "Transformation")
    )
    # Map coordinates are corner + (column, row) @ steps.
    if matrix is not None:
        matrix = np.reshape(matrix, (4, 4))
        steps, corner = matrix[:2, :2].T, matrix[:2, 3]
    elif scale is not None and (tie is None or len(tie) == 6):
        steps, tie = np.diag([scale[0], -scale[1]]), tie or (0, page.imagelength, 0, 0, 0)
        corner = tie[3:5] - np.array(tie[:2]) @ steps
    else:
        return False
    keys = page.geotiff_tags or {}
    if keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT:
        corner = corner - steps.sum(axis=0) / 2
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        note_units(contents, ["degrees"])
    # The rows have been reversed, so y starts at the last one.
    vectors = np.diag([0, 0, np.hypot(*steps[0])])
    vectors[:2, :2] = steps * [[1], [-1]]
    set_lengths(contents, name, vectors, corner + page.imagelength * steps[1])
    return True

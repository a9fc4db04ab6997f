"""PNG images, through Pillow. The top row is the largest y."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.access.limits import check_memory
from lod_hpc.files.access.opening import read_bytes, reading
from lod_hpc.files.contents import Contents
from lod_hpc.files.images.pixels import channel_of, grey_of, palette_levels
from lod_hpc.files.metadata import note_unapplied
from lod_hpc.files.options import Options
from lod_hpc.files.voxels import set_lengths

# The bit depth and the colour type, in the header chunk that every PNG file starts with.
_PIXEL_FORMAT = struct.Struct("24xBB")
_GREY = 0
_SCREEN_DPI = (0, 72, 96, 100)
_KNOWN = r"IHDR|PLTE|IDAT|IEND|pHYs|gAMA|cHRM|sRGB|iCCP|bKGD|sBIT|hIST|tIME|tEXt|zTXt|iTXt|XML:.*"


def read(path: Path, options: Options) -> Contents:
    """Decode the whole image, since PNG cannot be read in parts."""
    name = str(path)
    channel = channel_of(options.field, name)
    data = read_bytes(path)
    notices: list[str] = []
    with reading(path, "PNG image"):
        # `Image.open` would apply Pillow's own size limit, which real scans exceed.
        from PIL.PngImagePlugin import PngImageFile

        image = PngImageFile(io.BytesIO(data))
        depth, colour_type = _PIXEL_FORMAT.unpack_from(data)
        width, height = image.size
        # Pillow's copy of the samples, NumPy's, and the result.
        copies = 3 * len(image.getbands()) * max(depth // 8, 1)
        check_memory(copies * width * height, f"unpacking the {width}x{height} pixels of {name}")
        if getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{name} is animated. Save a volume as a TIFF file with pages.")
        if depth == 16 and colour_type != _GREY:
            from imagecodecs import png_decode  # Pillow would keep only the high bytes.

            pixels = png_decode(data)
        else:
            pixels = np.atleast_3d(np.asarray(image))
        values = grey_of(pixels, channel, name)
        if image.mode == "P":
            palette = np.reshape(image.getpalette() or [], (-1, 3)).astype(np.uint8)
            used = np.arange(len(palette)) if options.is_slice else np.unique(values)
            levels, notices = palette_levels(palette, used, channel)
            values = levels[values]
        keys = [*_chunk_names(data), *image.text]
    contents = Contents([values[::-1]], notices=notices, bilevel=image.mode == "1", is_image=True)
    note_unapplied(contents, "PNG chunks", keys, _KNOWN)
    # The resolution is that of a screen or a printer, unless it says that pixels are oblong.
    across, down = image.info.get("dpi") or image.info.get("aspect") or (0, 0)
    if across != down and across * down > 0:
        contents.notices.append(f"its resolution makes a pixel {down / across:g} by 1")
        set_lengths(
            contents, name, np.array([down / across, 1]) / min(width * down / across, height)
        )
    elif "dpi" in image.info and round(across) not in _SCREEN_DPI:
        note_unapplied(contents, "resolution", [f"{across:.6g} dpi"])
    return contents


def _chunk_names(data: bytes) -> Iterator[str]:
    start, name = 8, b""
    while start + 8 <= len(data) and name != b"IEND":
        length, name = struct.unpack_from(">I4s", data, start)
        yield name.decode("latin-1")
        start += 12 + length

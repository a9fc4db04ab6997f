"""TIFF images, through tifffile. The top row is the largest y, and pages run along z."""

import io
import logging
import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import Sliceable, check_real
from lod_hpc.files.contents import Contents
from lod_hpc.files.limits import check_cells, check_memory
from lod_hpc.files.opening import reading, stream_of, unpacked
from lod_hpc.files.options import Options
from lod_hpc.files.pixels import channel_of, grey_of, palette_levels
from lod_hpc.files.slabs import SlabArray, length_of, map_array

# Values of the tag PhotometricInterpretation.
_ZERO_IS_WHITE, _ZERO_IS_BLACK, _RGB, _PALETTE = range(4)


def read(path: Path, options: Options) -> Contents:
    """Map plain pages, and unpack others when a window first touches them."""
    with _reading_tiff(str(path)):
        stack = _Stack(unpacked(path), str(path), channel_of(options.field, str(path)))
        values: Sliceable | None = stack.mapped()
        if values is None:
            page_bytes = math.prod(stack.first.shape) * stack.first.dtype.itemsize
            check_memory(3 * page_bytes, f"unpacking one page of {path}")
            stack.prepare_palette()
            values = SlabArray(stack.shape, 1, stack.unpack)
    if stack.shape[0] == 1:
        values = values[(slice(None),)][0]
    return Contents([values], notices=stack.notices, bilevel=stack.is_bilevel)


@contextmanager
def _reading_tiff(name: str) -> Iterator[None]:
    """Refuse the damage that tifffile only logs, such as a chain of pages that breaks off."""
    complaints = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with reading(name, "TIFF image"):
            yield
            if complaints:
                raise ValueError(complaints[0])
    finally:
        logger.removeFilter(collect)


class _Stack:
    """The pages of one file, which are alike in size and type."""

    def __init__(self, source: Path | io.BytesIO, name: str, channel: int | None) -> None:
        import tifffile

        self._source, self._name, self._channel = source, name, channel
        self._file = tifffile.TiffFile(source)
        weakref.finalize(self, self._file.close)
        pages: list[Any] = list(self._file.pages)
        self._pages = [page for page in pages if not page.is_reduced]
        self._levels: NDArray[Any] | None = None
        self.first = self._pages[0]
        # Above 4 GB, ImageJ describes only the first page and lays the others behind it.
        imagej = self._file.imagej_metadata or {}
        count = imagej.get("images", 1) if len(self._pages) == 1 else len(self._pages)
        self.shape = (count, self.first.imagelength, self.first.imagewidth)
        self.is_bilevel = self.first.bitspersample == 1 and self.first.photometric != _PALETTE
        self.notices: list[str] = []
        check_cells(self.shape[::-1], name)
        check_real(self.first.dtype, name)
        if sum(imagej.get(axis, 1) > 1 for axis in ("channels", "slices", "frames")) > 1:
            raise InputError(f"{name} has several channels or times. Save one stack of slices.")
        for number, page in enumerate(self._pages):
            self._check(number, page)
        if self.first.photometric == _ZERO_IS_WHITE:
            meaning = "black is read as 0" if self.is_bilevel else "the stored values are kept"
            self.notices.append(f"the image stores white as 0; {meaning}")

    def _check(self, number: int, page: Any) -> None:
        place = f"page {number} of {self._name}"
        kind = (page.shape, page.dtype, page.photometric)
        if kind != (self.first.shape, self.first.dtype, self.first.photometric):
            raise InputError(f"{place} differs from page 0 in size or type. Make the pages alike.")
        samples = (3, 4) if page.photometric == _RGB else (1, 2)
        if (
            page.photometric > _PALETTE
            or page.samplesperpixel not in samples
            or page.imagedepth > 1
        ):
            raise InputError(f"{place} is not a flat grey, RGB or palette image. Save it in grey.")
        if page.tags.valueof("Orientation", 1) != 1:
            raise InputError(f"{place} has an Orientation tag that turns it. Save it upright.")
        ends = np.add(page.dataoffsets, page.databytecounts)
        if not len(ends) or ends.max() > length_of(self._source):
            raise InputError(f"{place} is truncated. Copy or save the file again.")

    def mapped(self) -> NDArray[Any] | None:
        """[z, y, x] straight from the file, if the pages are plain grey and evenly spaced."""
        is_grey = self.first.samplesperpixel == 1 and self.first.photometric != _PALETTE
        if not is_grey or self.is_bilevel or not all(page.is_final for page in self._pages):
            return None
        count, height, width = self.shape
        dtype = self.first.dtype.newbyteorder(self._file.byteorder)
        starts = [page.dataoffsets[0] for page in self._pages]
        page_bytes = height * width * dtype.itemsize
        strides = set(np.diff(starts).tolist()) or {page_bytes}
        if len(strides) > 1 or (stride := strides.pop()) < page_bytes:
            return None
        length = (count - 1) * stride + page_bytes
        data = map_array(self._source, self._name, starts[0], (length,), np.dtype(np.uint8))
        steps = (stride, width * dtype.itemsize, dtype.itemsize)
        return np.ndarray(self.shape, dtype, buffer=data, strides=steps)[:, ::-1]

    def prepare_palette(self) -> None:
        """Decide once, so that all pages agree, whether a palette stands for grey levels."""
        if self.first.photometric != _PALETTE:
            return
        palette = self.first.colormap.T
        # The format has 16 bits a channel, into which writers put their 8.
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        if any(not np.array_equal(page.colormap, self.first.colormap) for page in self._pages):
            raise InputError(f"the pages of {self._name} differ in palette. Save them in grey.")
        used = np.unique(self._samples(0)) if self.shape[0] == 1 else np.arange(len(palette))
        self._levels, notices = palette_levels(palette, used, self._channel)
        self.notices += notices

    def unpack(self, number: int) -> NDArray[Any]:
        """One page as [1, y, x]."""
        with _reading_tiff(self._name):
            values = grey_of(self._samples(number), self._channel, f"page {number} of {self._name}")
            if self._levels is not None:
                values = self._levels[values.astype(np.uint16)]
            return values[np.newaxis, ::-1]

    def _samples(self, number: int) -> NDArray[Any]:
        """One page as [row, column, sample]."""
        if number >= len(self._pages):
            return self._behind_first(number)
        page = self._pages[number]
        try:
            samples = page.asarray(maxworkers=1)
        except (ValueError, NotImplementedError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
            return self._samples_by_pillow(page)
        if self.is_bilevel and page.photometric == _ZERO_IS_WHITE:
            samples = ~samples
        return np.atleast_3d(np.moveaxis(samples, 0, -1) if page.axes == "SYX" else samples)

    def _behind_first(self, number: int) -> NDArray[Any]:
        if not self.first.is_final:
            raise InputError(f"{self._name} is truncated after one page. Copy or save it again.")
        dtype = self.first.dtype.newbyteorder(self._file.byteorder)
        start = self.first.dataoffsets[0] + number * self.first.nbytes
        return np.atleast_3d(map_array(self._source, self._name, start, self.first.shape, dtype))

    def _samples_by_pillow(self, page: Any) -> NDArray[Any]:
        """LZW, fax and some other compressions, for which tifffile needs a further package."""
        from PIL.TiffImagePlugin import TiffImageFile

        is_inverted = page.photometric == _ZERO_IS_WHITE and 1 < page.bitspersample <= 8
        with stream_of(self._source) as stream, TiffImageFile(stream) as image:
            image.seek(page.index)
            samples = np.atleast_3d(np.asarray(image))
        if samples.dtype.itemsize < page.dtype.itemsize:
            raise InputError(
                f"the compression of {self._name} cannot be read at its full depth. "
                "Save it uncompressed or with deflate, or install the package imagecodecs."
            )
        return ~samples if is_inverted else samples

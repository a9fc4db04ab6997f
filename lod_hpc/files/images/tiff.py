"""TIFF images, through tifffile. The top row is the largest y, and pages run along z."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import Sliceable, check_real
from lod_hpc.files.access.limits import check_cells, check_memory
from lod_hpc.files.access.opening import Source, reading, unpacked
from lod_hpc.files.access.slabs import SlabArray, map_array
from lod_hpc.files.contents import Contents
from lod_hpc.files.images.pixels import channel_of, grey_of, palette_levels
from lod_hpc.files.images.tiff_layout import Layout, Plane
from lod_hpc.files.images.tiff_metadata import apply_metadata
from lod_hpc.files.options import Options
from lod_hpc.files.voxels import set_lengths
from lod_hpc.support.inputs import note_input

# Values of the tag PhotometricInterpretation.
_ZERO_IS_WHITE, _ZERO_IS_BLACK, _RGB, _PALETTE = range(4)


def read(path: Path, options: Options) -> Contents:
    """Memory-map uncompressed pages, and decode the others when they are first needed."""
    name, source = str(path), unpacked(path)
    with _reading_tiff(name):
        import tifffile

        with tifffile.TiffFile(source) as file:
            layout = Layout(file, name, options.field)
            channel = channel_of(layout.colour, name)
            stacks = [_Stack(planes, source, name, channel) for planes in layout.stacks]
            components = [stack.values(options.is_slice) for stack in stacks]
            contents = Contents(components, bilevel=stacks[0].is_bilevel, is_image=True)
            samples = [planes[0].sample or channel or 0 for planes in layout.stacks]
            apply_metadata(contents, file, samples, name)
            steps = None if contents.edges else layout.steps()
    contents.notices += layout.notices + stacks[0].notices
    contents.other_files = {_path_of(p.page) for p in layout.stacks[0] if p.page.parent is not file}
    note_input(*contents.other_files)
    if steps is not None:
        set_lengths(contents, name, [*steps, steps[0]])
        if options.is_slice and contents.edges and len(contents.edges) < len(steps):
            contents.edges = [*contents.edges, np.array([0, steps[2]])]
    if contents.edges and len(steps or "xy") < len(components[0].shape):
        contents.notices.append("it gives no distance between slices, which is taken as x's")
    return contents


def _path_of(page: Any) -> Path:
    return Path(page.parent.filehandle.path).resolve()


@contextmanager
def _reading_tiff(name: str) -> Iterator[None]:
    """Refuse the damage that tifffile only logs, such as a chain of pages that breaks off."""
    errors = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with reading(name, "TIFF image"):
            yield
            if errors:
                raise ValueError(errors[0])
    finally:
        logger.removeFilter(collect)


class _Stack:
    """The slices of one volume, which must have the same size and type."""

    def __init__(self, planes: list[Plane], source: Source, name: str, channel: int | None) -> None:
        self._planes, self._source, self._name, self._channel = planes, source, name, channel
        self._levels: NDArray[Any] | None = None
        self._first = first = planes[0].page.keyframe
        self._shape = (len(planes), first.imagelength, first.imagewidth)
        check_cells(self._shape[::-1], name)
        check_real(first.dtype, name)
        self._dtype = first.dtype.newbyteorder(first.parent.byteorder)
        self.is_bilevel = first.bitspersample == 1 and first.photometric != _PALETTE
        # tifffile tags a mask as white-is-zero, and means nothing by it.
        is_by_tifffile = first.parent.is_shaped or first.software.startswith("tifffile")
        self._white_is_one = self.is_bilevel and not is_by_tifffile
        self.notices: list[str] = []
        for number, plane in enumerate(planes):
            self._check(number, plane.page)
        is_inverted = any(p.page.keyframe.photometric == _ZERO_IS_WHITE for p in planes)
        if is_inverted and (self._white_is_one or not self.is_bilevel):
            meaning = "black is read as 0" if self.is_bilevel else "the stored values are kept"
            self.notices.append(f"PhotometricInterpretation stores white as 0; {meaning}")

    def values(self, is_slice: bool) -> Sliceable:
        """The array [z, y, x], or [y, x] for one slice, which is read on demand."""
        values: Sliceable | None = self._mapped()
        if values is None:
            check_memory(3 * self._first.nbytes, f"unpacking one page of {self._name}")
            self._prepare_palette(is_alone=len(self._planes) == 1 and not is_slice)
            values = SlabArray(self._shape, 1, self._unpack)
        return values[(slice(None),)][0] if len(self._planes) == 1 else values

    def _check(self, number: int, frame: Any) -> None:
        from tifffile import TIFF

        place, page = f"page {number} of {self._name}", frame.keyframe

        def kind(page: Any) -> tuple[object, ...]:
            return page.shape, page.dtype, max(page.photometric, _ZERO_IS_BLACK)

        if kind(page) != kind(self._first):
            raise InputError(f"{place} differs from page 0 in size or type. Make the pages alike.")
        samples = (3, 4) if page.photometric == _RGB else (1, 2)
        has_channels = self._planes[0].sample is not None
        if (
            page.photometric > _PALETTE
            or (page.samplesperpixel not in samples and not has_channels)
            or page.imagedepth > 1
        ):
            raise InputError(f"{place} is not a flat grey, RGB or palette image. Save it in grey.")
        if page.tags.valueof("Orientation", 1) != 1:
            raise InputError(f"{place} has an Orientation tag that turns it. Save it upright.")
        if page.compression not in TIFF.DECOMPRESSORS:
            raise InputError(
                f"{place} has the compression {page.compression!r}, which cannot be decoded. "
                "Install the package imagecodecs, or save the file with deflate."
            )
        ends = np.add(frame.dataoffsets, frame.databytecounts)
        if not len(ends) or ends.max() > frame.parent.filehandle.size:
            raise InputError(f"{place} is truncated. Copy or save the file again.")

    def _source_of(self, page: Any) -> Source:
        return _path_of(page) if isinstance(self._source, Path) else self._source

    def _mapped(self) -> NDArray[Any] | None:
        """A memory map [z, y, x], if the pages are grey, uncompressed and at equal offsets."""
        first = self._first
        is_grey = first.samplesperpixel == 1 and first.photometric != _PALETTE
        pages = [plane.page for plane in self._planes]
        is_plain = all(page.keyframe.is_final and page.parent is first.parent for page in pages)
        if not is_grey or self.is_bilevel or not is_plain:
            return None
        starts = [page.dataoffsets[0] + shift * first.nbytes for page, shift, _ in self._planes]
        strides = set(np.diff(starts).tolist()) or {first.nbytes}
        if len(strides) > 1 or (stride := strides.pop()) < first.nbytes:
            return None
        length = (len(pages) - 1) * stride + first.nbytes
        data = map_array(self._source_of(first), self._name, starts[0], (length,), np.dtype("u1"))
        steps = (stride, first.imagewidth * self._dtype.itemsize, self._dtype.itemsize)
        return np.ndarray(self._shape, self._dtype, buffer=data, strides=steps)[:, ::-1]

    def _prepare_palette(self, is_alone: bool) -> None:
        """Decide once, so that all pages agree, whether a palette stands for grey levels."""
        if self._first.photometric != _PALETTE:
            return
        colours = self._first.colormap
        if any(not np.array_equal(p.page.keyframe.colormap, colours) for p in self._planes):
            raise InputError(f"the pages of {self._name} differ in palette. Save them in grey.")
        # The format has 16 bits a channel, into which writers put their 8.
        palette = (colours.T >> 8 if colours.max() > 255 else colours.T).astype(np.uint8)
        used = np.unique(self._samples(self._planes[0])) if is_alone else np.arange(len(palette))
        self._levels, notices = palette_levels(palette, used, self._channel)
        self.notices += notices

    def _unpack(self, number: int) -> NDArray[Any]:
        """Decode one slice as an array [1, y, x]."""
        plane = self._planes[number]
        with _reading_tiff(self._name):
            samples = self._samples(plane)
            if plane.sample is not None:
                samples = samples[..., plane.sample, np.newaxis]
            values = grey_of(samples, self._channel, f"page {number} of {self._name}")
            if self._levels is not None:
                values = self._levels[values.astype(np.uint16)]
            if self._white_is_one and plane.page.keyframe.photometric == _ZERO_IS_WHITE:
                values = ~values
            return values[np.newaxis, ::-1]

    def _samples(self, plane: Plane) -> NDArray[Any]:
        """The stored values of one page as [row, column, sample]."""
        page, source = plane.page.keyframe, self._source_of(plane.page)
        if plane.shift:
            start = page.dataoffsets[0] + plane.shift * page.nbytes
            samples = map_array(source, self._name, start, page.shape, self._dtype)
        else:
            samples = plane.page.asarray(maxworkers=1)
        return np.atleast_3d(np.moveaxis(samples, 0, -1) if page.axes == "SYX" else samples)

"""What a TIFF file's metadata says about its pages: which are slices, and how large a voxel is."""

import math
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.voxels import choose_channels, in_one_unit

# tifffile's letters for an axis that may be z, and for those that are not.
_DEPTHS = "ZQI"
_AXIS_NAMES = {"C": "channel", "S": "channel", "T": "time", "R": "image"}
# The kinds of series that list their own pages, which may lie in other files.
_LISTING = ("ome", "mmstack", "ndtiff")
_INCH, _CENTIMETRE = 2, 3
_MOST_LIKELY_CHANNELS = 4


class Plane(NamedTuple):
    """A slice: its TIFF page, how many images lie between the two, and its channel if any."""

    page: Any
    shift: int
    sample: int | None


class Layout:
    """The slices that `--field` chooses.

    Attributes:
        stacks: the planes along z, once for a scalar or for each of kx, ky and kz.
        colour: `--field`, if it is left to choose a colour.
        notices: what the user should know.
    """

    def __init__(self, file: Any, name: str, field: str | None) -> None:
        self._file, self._name = file, name
        self.notices: list[str] = []
        pages = list(file.pages)
        largest = max(page.size for page in pages)
        pages = [page for page in pages if not _is_thumbnail(page, largest)]
        self._first = pages[0]
        self._images = _ome_images(file, name)
        axes, planes = self._described(pages) or ([("I", len(pages))], pages)
        samples = self._channel_samples(field)
        axes = [axis for axis in [*axes, ("S", samples)] if axis[1] > 1]
        numbers = np.arange(math.prod(n for _, n in axes)).reshape([n for _, n in axes])
        letters = "".join(letter for letter, _ in axes)
        depth = next((letters.rindex(letter) for letter in _DEPTHS if letter in letters), None)
        if len(axes) == 1 and depth is None and self._are_slices(axes[0], field):
            depth, field = 0, None
        numbers = numbers[..., None] if depth is None else np.moveaxis(numbers, depth, -1)
        others = [axis for index, axis in enumerate(axes) if index != depth]
        places = self._places(others, field, is_flat=depth is None) if others else [()]
        self.colour = None if others else field
        self._image = places[0][0] if letters.startswith("R") and others else 0

        def plane(number: int) -> Plane:
            index, sample = divmod(number, samples)
            page = planes[min(index, len(planes) - 1)]
            return Plane(page, index * (len(planes) == 1), sample if samples > 1 else None)

        self.stacks = [list(map(plane, numbers[place].tolist())) for place in places]

    def steps(self) -> list[float] | None:
        """A voxel's lengths along x, y and, if the file has it, z. None if they are unknown."""
        if self._images:
            sizes = self._images[min(self._image, len(self._images) - 1)].attrib
            keys = [key for key in (f"PhysicalSize{axis}" for axis in "XYZ") if key in sizes]
            lengths = [float(sizes[key]) for key in keys]
            if keys[:2] == ["PhysicalSizeX", "PhysicalSizeY"] and min(lengths) > 0:
                units = [sizes.get(f"{key}Unit", "um") for key in keys]
                return in_one_unit(lengths, units, self._name)
            if keys:
                self.notices.append(f"{', '.join(keys)} is not applied: a size is missing or 0")
        imagej, tags = self._file.imagej_metadata or {}, self._first.tags
        ratios = [tags.valueof(f"{axis}Resolution", (0, 0)) for axis in "XY"]
        if "spacing" in imagej and ratios == [(0, 0)] * 2:
            ratios = [(1, 1)] * 2
        if not all(isinstance(ratio, tuple) and all(ratio) for ratio in ratios):
            return None
        steps, unit = [ratio[1] / ratio[0] for ratio in ratios], tags.valueof("ResolutionUnit", 2)
        if "spacing" in imagej or imagej.get("unit", "pixel") not in ("pixel", "pixels", "inch"):
            # ImageJ leaves out a spacing of 1.
            if "spacing" not in imagej and len(self.stacks[0]) > 1:
                self.notices.append("ImageJ's metadata has no spacing, so slices are 1 apart")
            steps.append(abs(float(imagej.get("spacing", 1))) or 1)
            units = [imagej.get(key, imagej.get("unit", "")) for key in ("unit", "yunit", "zunit")]
            return in_one_unit(steps, list(map(str, units)), self._name)
        inches = np.array(steps) / (2.54 if unit == _CENTIMETRE else 1)
        if np.allclose(inches, 1 / 72, 2e-3, 0) or (steps == [1, 1] and unit != _CENTIMETRE):
            return None
        word = {_INCH: " inch", _CENTIMETRE: " cm"}.get(unit, "")
        self.notices.append(f"the resolution tags make a pixel {steps[0]:g} by {steps[1]:g}{word}")
        return steps

    def _described(self, pages: list[Any]) -> tuple[list[tuple[str, int]], list[Any]] | None:
        """The axes along which the pages are stacked, and the pages, if the metadata gives them."""
        series = [s for s in self._file.series if not _is_thumbnail(s.keyframe, self._first.size)]
        promised = (self._file.imagej_metadata or {}).get("images", 0)
        if not series or series[0].kind in ("generic", "uniform"):
            self._check_count(max(promised, len(pages)), len(pages))
            return None
        layouts = [self._page_axes(one) for one in series]
        count = sum(math.prod(count for _, count in axes) for axes in layouts)
        is_plain = all(len(a) <= 1 and all(x in _DEPTHS for x, _ in a) for a in layouts)
        if series[0].kind == "shaped" and len(series) > 1 and is_plain:
            self._check_count(count, len(pages))
            return None  # Slices that were appended one by one, or in blocks.
        if any(axes != layouts[0] for axes in layouts):
            raise InputError(f"{self._name} holds images of different shapes. Save one of them.")
        if series[0].kind in _LISTING:
            listed = [page for one in series for page in one.pages if page is not None]
            self._check_count(count, len(listed))
            self._check_count(sum(page.parent is self._file for page in listed), len(pages))
            pages = listed
        elif len(pages) == 1 < count and series[0].dataoffset is not None:
            # Only the first page is described, and the others lie behind it.
            room = (self._file.filehandle.size - series[0].dataoffset) // self._first.nbytes
            self._check_count(max(count, promised), min(count, room))
        else:
            self._check_count(max(count, promised), len(pages))
        return [("R", len(series)), *layouts[0]], pages

    def _page_axes(self, series: Any) -> list[tuple[str, int]]:
        """The axes of a series that run across its pages, each as a letter and a length."""
        axes = [axis for axis in zip(series.axes, series.shape, strict=True) if axis[1] > 1]
        while math.prod(count for _, count in axes) > series.size // series.keyframe.size:
            axes.pop()
        if any(letter in "XY" for letter, _ in axes):
            raise InputError(f"{self._name} has the axes {series.axes}. Save it as ZYX or CZYX.")
        return axes

    def _check_count(self, promised: int, present: int) -> None:
        if promised != present:
            raise InputError(
                f"{self._name} describes {promised} images and has {present}, so it is truncated "
                "or its metadata is stale. Put all of its files together, or save it again."
            )

    def _channel_samples(self, field: str | None) -> int:
        """How many samples of a grey pixel are channels, as opposed to an alpha."""
        page = self._first
        if page.samplesperpixel > 1 and page.photometric < 2 and not any(page.extrasamples):
            return page.samplesperpixel
        is_unnamed = self._file.is_shaped and "axes" not in page.description
        if page.axes == "SYX" and is_unnamed and field is None:
            raise InputError(
                f"{self._name} stores {page.samplesperpixel} planes as colours. Choose one with "
                "--field red, green or blue. For slices, give tifffile photometric='minisblack'."
            )
        return 1

    def _are_slices(self, axis: tuple[str, int], field: str | None) -> bool:
        """Whether the file's only axis is z, although the metadata calls it something else."""
        # Unless it is told the axes, tifffile calls the slices of an ImageJ or OME file channels.
        is_misnamed = (
            (axis[0], field) == ("C", None)
            and self._first.software.startswith("tifffile")
            and (axis[1] > _MOST_LIKELY_CHANNELS or len(self._file.pages) == 1)
            and not self._labels()
            and (self._file.imagej_metadata or {}).get("mode") != "composite"
        )
        if is_misnamed:
            self.notices.append(
                f"tifffile by default calls slices channels, so its {axis[1]} channels are read "
                "as slices; --field 0 reads the first alone"
            )
        return is_misnamed or (field or "").lower() == "all"

    def _places(
        self, axes: list[tuple[str, int]], field: str | None, is_flat: bool
    ) -> list[tuple[int, ...]]:
        named = [(_AXIS_NAMES.get(letter, "volume"), count) for letter, count in axes]
        try:
            return choose_channels(named, field, self._name, self._labels())
        except InputError as error:
            if is_flat and len(axes) == 1:
                raise InputError(f"{error} If they are slices, give --field all.") from None
            raise

    def _labels(self) -> list[str]:
        channels = self._images[0].findall("{*}Channel") if self._images else []
        labels = [channel.get("Name", "") for channel in channels]
        return labels if all(labels) else []


def _is_thumbnail(page: Any, full_size: int) -> bool:
    return page.is_reduced and page.size < full_size


def _ome_images(file: Any, name: str) -> list[ElementTree.Element]:
    """The element that describes the pixels of each image."""
    if not file.is_ome:
        return []
    root = ElementTree.fromstring(file.ome_metadata)
    if (link := root.find("{*}BinaryOnly")) is not None:
        raise InputError(
            f"{name} is one part of the set that {link.get('MetadataFile')} describes. "
            "Save the set as one file."
        )
    return root.findall("{*}Image/{*}Pixels")

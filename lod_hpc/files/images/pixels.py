"""Reduce an image's palette or colour channels to one number per pixel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.files.contents import choose

_CHANNELS = ("red", "green", "blue")


def channel_of(field: str | None, name: str) -> int | None:
    """The colour channel that `--field` asks for, if any."""
    return None if field is None else _CHANNELS.index(choose(_CHANNELS, field, name)[0])


def grey_of(pixels: NDArray[Any], channel: int | None, name: str) -> NDArray[Any]:
    """The grey level or the `channel` of pixels [row, column, sample], which may have alpha."""
    if pixels.shape[-1] in (2, 4):
        if (pixels[..., -1] != pixels[0, 0, -1]).any():
            raise InputError(
                f"{name} has transparent pixels, whose values are unclear. Save it without alpha."
            )
        pixels = pixels[..., :-1]
    if pixels.shape[-1] > 1 and channel is not None:
        return pixels[..., channel].copy()
    if pixels.shape[-1] > 1 and (coloured := (pixels != pixels[..., :1]).any(axis=-1)).any():
        row, column = np.unravel_index(coloured.argmax(), coloured.shape)
        raise InputError(
            f"{name} is in colour, first in row {row}, column {column}. Save it in grey or "
            "with a palette, or choose a channel with --field red, green or blue."
        )
    return np.ascontiguousarray(pixels[..., 0])


def palette_levels(
    palette: NDArray[Any], used: NDArray[Any], channel: int | None
) -> tuple[NDArray[Any], list[str]]:
    """The value of each index of a palette [index, channel], and a notice of what it means.

    Only the entries in `used` decide whether the picture is grey: editors leave colours in others.
    """
    if channel is not None:
        return palette[:, channel], []
    if (palette[used] == palette[used, :1]).all():
        return palette[:, 0], []
    indices = np.arange(len(palette), dtype=np.min_scalar_type(len(palette) - 1))
    return indices, ["the palette has colours, so the values are its indices"]

"""Stand-ins for the paper's coefficients A₁ and A₂, which it describes but does not publish.

The random numbers come from SHAKE-256, and only correctly rounded operations follow, so the
values have the same bits on every machine and with every version of NumPy.
"""

import hashlib

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import GridField
from lod_hpc.support.arrays import Floats

PAPER_SOURCE = "(x + cos(3*pi*x)) * y^3"
PAPER_COEFFICIENTS = ("A1", "A2")
_LEVELS = 7
_CELLS = 2**_LEVELS


def paper_coefficient(name: str) -> GridField:
    """The coefficient `A1` (noise on many scales) or `A2` (channels) on 128×128 cells."""
    if name.upper() not in PAPER_COEFFICIENTS:
        raise InputError(f"there is no built-in coefficient {name!r}. Use A1 or A2.")
    values = _noise_on_many_scales() if name.upper() == "A1" else _channels_in_noise()
    return GridField.from_array(values, name.upper())


def _uniform(seed: str, cells: int) -> Floats:
    """Independent values in [0, 1) on cells × cells."""
    words = np.frombuffer(hashlib.shake_256(seed.encode()).digest(4 * cells**2), "<u4")
    return words.reshape(cells, cells) / 2.0**32


def _noise_on_many_scales() -> Floats:
    """A sum of noise on the meshes of size 2⁻² to 2⁻⁷, stretched to span [1, 4]."""
    total = np.zeros((_CELLS, _CELLS))
    for level in range(2, _LEVELS + 1):
        width = _CELLS // 2**level
        total += _uniform(f"A1 level {level}", 2**level).repeat(width, 0).repeat(width, 1)
    return 1 + 3 * ((total - total.min()) / (total.max() - total.min()))


def _channels_in_noise() -> Floats:
    """Noise in [0.1, 1] under four curved channels of conductivity 10, clear of the boundary."""
    values = 0.1 + 0.9 * _uniform("A2 background", _CELLS)
    along = np.arange(10, _CELLS - 10)
    bend = (along - _CELLS // 2) ** 2 // 160
    for across in range(3):
        values[22 + bend + across, along] = 10
        values[101 - bend + across, along] = 10
        values[along, 43 - bend + across] = 10
        values[along, 77 + bend + across] = 10
    return values

"""The real coefficients that the drivers measure on. docs/contrast.md credits their makers."""

import os
import sys
from pathlib import Path

import lod_hpc
from lod_hpc import Box

IMAGES = {
    "Strebelle": ("gslib/ti_strebelle.sgems", 10, {"channels": (1, 0), "background": (0, 1)}),
    "Berea": ("images/berea_slice200.png", 16, {"pores": (0, 255), "grains": (255, 0)}),
}
SPE10_LAYERS = ("01", "36", "85")
Case = tuple[Box, object]


def data_file(name: str) -> Path:
    """A file under $LOD_HPC_DATA."""
    path = Path(os.environ.get("LOD_HPC_DATA", "")) / name
    if not path.exists():
        sys.exit(f"{name} is not there. Set LOD_HPC_DATA to the folder that has it.")
    return path


def image(name: str, conductor: str, contrast: float) -> Case:
    """A two-phase image on the unit square, with the phase `conductor` at `contrast`."""
    path, coarse, phases = IMAGES[name]
    high, low = phases[conductor]
    field = lod_hpc.read_field(data_file(path), phases={high: contrast, low: 1})
    return Box(coarse, size=1), field


def spe10_layer(layer: str) -> Case:
    """A layer of SPE10 in feet, with each cell halved."""
    return Box((6, 22), (1200, 2200), (120, 440)), data_file(f"spe10/layer{layer}.npy")


def electrode(cells: int) -> Case:
    """A corner of the three-phase electrode, with elements of 8³ cells."""
    window = ",".join(f"{axis}=0:{cells}" for axis in "xyz")
    phases = {0: 1, 85: 1e-6, 170: 1e-3}
    field = lod_hpc.read_field(data_file("images/electrode.tiff"), phases=phases, window=window)
    return Box(cells // 8, size=1), field

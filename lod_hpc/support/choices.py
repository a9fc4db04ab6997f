"""The values that options take. It needs no Firedrake, so that the command can answer at once."""

from collections.abc import Sequence
from pathlib import Path

from lod_hpc.errors import InputError

AXES = "xyz"
# Each but "auto" is a module of `lod_hpc.methods`.
METHODS = ("auto", "splod", "plod", "adapted", "lod", "coarse", "fine")
POLYNOMIALS = ("coordinate", "total")
PATCH_SOLVERS = ("condensed", "saddle")
COARSE_SOLVES = ("auto", "root", "distributed")
BOUNDS = ("lower", "upper")
SOLVER_PREFIXES = ("patch_", "coarse_", "reference_")
SUFFIXES = (".npy", ".png", ".pvd")
PHASOR_SUFFIXES = (*SUFFIXES, ".csv")  # for time-harmonic results
FLOW_SUFFIXES = (*SUFFIXES, ".npz")  # for steady solutions
BLOCK_SUFFIXES = (".grdecl", ".npz", ".png", ".pvd")  # for coarse models
SERIES_SUFFIXES = (*SUFFIXES, ".csv", ".gif")  # for results in time


def check_output_suffix(path: Path, suffixes: Sequence[str] = SUFFIXES) -> str:
    """The suffix of an output, in lower case."""
    if (suffix := path.suffix.lower()) not in suffixes:
        known = f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
        raise InputError(f"cannot write {path}: unknown format. Use {known}.")
    return suffix

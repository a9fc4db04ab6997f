"""The values that options take. It needs no Firedrake, so that the command can answer at once."""

from pathlib import Path

from lod_hpc.errors import InputError

METHODS = ("auto", "splod", "plod", "adapted", "fine")
PATCH_SOLVERS = ("condensed", "saddle")
COARSE_SOLVES = ("auto", "root", "distributed")
SOLVER_PREFIXES = ("patch_", "coarse_", "reference_")


def check_output_suffix(path: Path) -> str:
    """The suffix of an output, in lower case."""
    if (suffix := path.suffix.lower()) not in (".npy", ".png", ".pvd"):
        raise InputError(f"cannot write {path}: unknown format. Use .npy, .png or .pvd.")
    return suffix

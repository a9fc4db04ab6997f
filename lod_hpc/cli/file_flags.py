"""The flags that say how to read a data file, shared by `solve` and `inspect`."""

import argparse
from typing import Any

FILE_FLAGS = {
    "shape": ("NxM[xK]", "cells per axis, x first, for a file that carries no grid"),
    "dtype": ("TYPE", "the type of raw bytes, such as uint8, float32 or '>f8'"),
    "field": ("NAME", "which of several arrays, columns, keywords or channels to read"),
    "phases": ("LABEL=VALUE,...", "the value of each label or range, as in 0=1e-3,128:255=1"),
    "floor": ("VALUE", "lift zeros and smaller positive values to this one"),
    "window": ("x=A:B,...", "take a block or a layer: half-open cell ranges, from 0"),
}


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags to `parser`. Their values stay text, which `read_field` checks."""
    group = parser.add_argument_group("reading files")
    for name, (placeholder, meaning) in FILE_FLAGS.items():
        group.add_argument(f"--{name}", metavar=placeholder, help=meaning)


def file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read_field`, for those flags that were given."""
    given = {name: getattr(arguments, name, None) for name in FILE_FLAGS}
    return {name: value for name, value in given.items() if value is not None}

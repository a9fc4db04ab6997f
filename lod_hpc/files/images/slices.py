"""A folder or a glob of numbered images, stacked along z in the order of their numbers."""

import dataclasses
import glob
import os
import re
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.files.access.opening import reading, suffix_of
from lod_hpc.files.access.slabs import SlabArray
from lod_hpc.files.contents import Contents
from lod_hpc.files.images import png, tiff
from lod_hpc.files.options import Options
from lod_hpc.support.arrays import describe_shape
from lod_hpc.support.inputs import note_input

_READERS = {".png": png.read, ".tif": tiff.read, ".tiff": tiff.read}


def is_several_files(path: Path) -> bool:
    """Whether `path` is a folder, or a pattern and not the name of a file."""
    is_pattern = re.search(r"[*?[]", str(path)) is not None
    return os.path.isdir(path) or (is_pattern and not os.path.exists(path))


def read(path: Path, options: Options) -> Contents:
    """Read the first image now, and each of the others when it is first needed."""
    options = dataclasses.replace(options, is_slice=True)
    files = _listed(path)
    note_input(*files)

    def opened(file: Path) -> Contents:
        return _READERS[suffix_of(file)](file, options)

    first, reference = opened(files[0]), files[0].name
    if {file.resolve() for file in files} <= {files[0].resolve(), *first.other_files}:
        return first
    if first.other_files or len(first.components) > 1:
        raise InputError(f"{path} holds more than one volume or channel. Name one file of it.")
    files, notices = _in_order(files, path)
    notices = [*first.notices, *notices]
    stored = first.components[0].shape
    depths = [1] * len(files) if len(stored) == 2 else [_depth(opened(file)) for file in files]
    places = [(file, k) for file, depth in zip(files, depths, strict=True) for k in range(depth)]

    def plane(contents: Contents, k: int) -> NDArray[Any]:
        values = contents.components[0]
        return np.array(values[(slice(k, k + 1),) if len(values.shape) == 3 else ()], ndmin=3)

    def describe(contents: Contents, values: NDArray[Any], depth: int) -> str:
        steps = [f"{along[1] - along[0]:.6g}" for along in (contents.edges or [])[:2]]
        return (
            f"{describe_shape((*values.shape[:0:-1], depth))} pixels of "
            f"{'1 bit' if contents.bilevel else values.dtype.name}"
            + (f", each {'x'.join(steps)}" if steps else "")
        )

    expected = describe(first, plane(first, 0), 1)

    def unpack(number: int) -> NDArray[Any]:
        contents = opened(places[number][0])
        values = plane(contents, places[number][1])
        found = describe(contents, values, _depth(contents) if len(stored) == 2 else 1)
        if found != expected:
            raise InputError(
                f"{places[number][0]} has {found}, but {reference} has {expected}. "
                "Make the slices alike."
            )
        return values

    edges = first.edges
    if edges is not None:
        if len(edges) == 2:
            notices.append("the images give no distance between slices; it is taken as a pixel's")
        step = np.diff(edges[2 if len(edges) == 3 else 0])[0]
        edges = [*edges[:2], step * np.arange(len(places) + 1)]
    values = SlabArray((len(places), *stored[-2:]), 1, unpack)
    return dataclasses.replace(first, components=[values], edges=edges, notices=notices)


def _depth(contents: Contents) -> int:
    return (1, *contents.components[0].shape)[-3]


def _listed(path: Path) -> list[Path]:
    with reading(path):
        found = list(path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path))))
    files = [file for file in found if suffix_of(file) in _READERS and file.name[0] != "."]
    if not files:
        what = "is a folder with" if path.is_dir() else "names no such file, and matches"
        raise InputError(f"{path} {what} no PNG or TIFF images. Name a file, or numbered slices.")
    return sorted(files, key=lambda file: (len(file.name), file))  # so 9 precedes 10


def _in_order(files: list[Path], path: Path) -> tuple[list[Path], list[str]]:
    """The files in the order of the one number in which their names differ, and notices of gaps.

    In z0.55 that number may be 0.55 or 55. The reading that leaves fewer gaps is taken.
    """
    readings = []
    for number in (r"[0-9]+(?:\.[0-9]+)?", "[0-9]+"):
        patterns = {re.sub(number, "*", str(file).lower()): file for file in files}
        rows = [map(Fraction, re.findall(number, str(file))) for file in files]
        varying = [n for n in zip(*rows, strict=False) if len(set(n)) > 1]
        if len(patterns) == len(varying) == 1 and len(set(varying[0])) == len(files):
            positions, ordered = zip(*sorted(zip(varying[0], files, strict=True)), strict=True)
            steps = np.diff(positions)
            readings.append((list(ordered), np.flatnonzero(steps != steps.min())))
    if not readings:
        examples = list(patterns.values())[:3] if len(patterns) > 1 else [*files[:2], files[-1]]
        raise InputError(
            f"the images in {path} differ in more than one number, as do "
            f"{', '.join(file.name for file in examples)}. Choose one series with a pattern in "
            "quotes, such as 'scan/slice_*.png'."
        )
    files, gaps = min(readings, key=lambda reading: len(reading[1]))
    notices = [f"slices are missing after {files[i].name}; the gap is closed" for i in gaps[:3]]
    if len(gaps) and readings[0][0] != readings[-1][0]:
        order = ", ".join(file.name for file in files[:4])
        notices.append(f"the names may or may not have decimals; the order is {order}, ...")
    return files, notices

"""`read_field`, which reads a file of any format into a `GridField`, on one rank or many."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lod_hpc.errors import InputError
from lod_hpc.fields.grid import GridField
from lod_hpc.fields.root_grid import RootGrid
from lod_hpc.files import options as parsers
from lod_hpc.files.access.limits import check_cells, within_memory
from lod_hpc.files.contents import Contents
from lod_hpc.files.conversion import PhasesAndFloor
from lod_hpc.files.crash_guard import refuse_if_crashing
from lod_hpc.files.formats import MAY_CRASH, binary_reader, read_text_format
from lod_hpc.files.metadata import note_sidecars
from lod_hpc.files.options import Options, Phases, Shape, Window, phase_of
from lod_hpc.support.arrays import describe_shape
from lod_hpc.support.choices import AXES


def read_field(
    path: str | os.PathLike[str],
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    field: str | None = None,
    phases: Phases | None = None,
    floor: float | str | None = None,
    window: Window | None = None,
    dimension: int | None = None,
    comm: Any = None,
    on_root: bool = False,
) -> GridField:
    """Read the cell values in a file. docs/files.md describes the formats.

    Every option also takes the text of the flag of its name.

    Args:
        path: a file, or a folder or a pattern of numbered images.
        shape: cells per axis, x first, for a file that carries no grid.
        dtype: the type of raw bytes.
        field: the array, column or keyword to read, where there are several.
        phases: the value of each label, such as {0: 1e-3, 255: 1}, or of each range of labels
            with both of its ends, such as {(0, 127): 1e-3, (128, 255): 1}.
        floor: zeros and smaller positive values are lifted to this one.
        window: half-open cell ranges on the file's axes, such as {"z": (35, 36)}.
        dimension: settles array shapes such as (n, 2, 2).
        comm: the ranks that make this call together. Text is then parsed on the first and sent
            to the others. By default each rank reads for itself, so ranks may name different
            files. Binary files are read by window.
        on_root: what cannot be read by window stays on the first rank of `comm`. A space on the
            same ranks then sends each its part, and only the first can call `read`.

    Raises:
        InputError: on every rank. Damage deep in a binary file, or a label there with no
            phase, is found by the rank that reads that window.
    """
    file = Path(os.path.expanduser(path))
    options = Options(
        shape=None if shape is None else parsers.parse_shape(shape),
        dtype=None if dtype is None else parsers.parse_dtype(dtype),
        field=None if field is None else str(field),
        phases=None if phases is None else parsers.parse_phases(phases),
        floor=None if floor is None else parsers.parse_floor(floor),
        block={} if window is None else parsers.parse_window(window),
    )

    @within_memory(file)
    def parse_if_text() -> GridField | None:
        if (reader := binary_reader(file, options)) is not None:
            if reader in MAY_CRASH:
                refuse_if_crashing(reader, file, options)
            return None
        parsed = _field_of(read_text_format(file, options), file, options, dimension)
        if options.phases is not None:
            parsed.read()  # Finds a label with no phase now, for all ranks.
        return parsed

    @within_memory(file)
    def open_binary() -> GridField:
        reader = binary_reader(file, options) or read_text_format
        return _field_of(reader(file, options), file, options, dimension)

    if comm is None or comm.size == 1:
        return parse_if_text() or open_binary()

    from mpi4py.util import pkl5  # Its messages may exceed 2 GB.

    def keep_on_root() -> GridField | None:
        opened = parse_if_text() or open_binary()
        return RootGrid(opened) if opened.is_in_memory else None

    first = None if comm.rank else _attempt(keep_on_root if on_root else parse_if_text)
    sent = pkl5.Intracomm(comm).bcast(first)
    outcome = sent if comm.rank else first
    if outcome is None:
        outcome = _attempt(open_binary)
        errors = comm.allgather(outcome if isinstance(outcome, InputError) else None)
        outcome = next(filter(None, errors), outcome)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def _attempt(action: Callable[[], GridField | None]) -> Any:
    """The result of `action`, or the InputError that it raises, to be sent to the other ranks."""
    try:
        return action()
    except InputError as error:
        return error


def _field_of(contents: Contents, file: Path, options: Options, dimension: int | None) -> GridField:
    name = str(file)
    if 0 not in contents.components[0].shape:
        check_cells(contents.components[0].shape[::-1], name)
    for edges in contents.edges or ():
        if not (np.abs(edges) < 1e300).all() or (edges[1:] <= edges[:-1]).any():
            raise InputError(
                f"{name} has cells too thin or too wide for floats. Check its lengths."
            )
    if options.shape is not None:
        _apply_shape(contents, options.shape, name)
        dimension = len(options.shape)
    if not contents.is_array:
        dimension = len(contents.components[0].shape)
    note_sidecars(contents, file)
    convert = _conversion(contents, options, name)
    field = GridField(
        contents.components,
        name,
        dimension=dimension,
        edges=contents.edges,
        block=options.block,
        convert=convert,
        notices=[f"{file.name}: {notice.removeprefix(f'{name}, ')}" for notice in contents.notices],
        is_image=contents.is_image,
        is_downward=contents.is_downward,
        length_unit=contents.length_unit,
        datum=contents.datum,
        read_porosity=_porosity_reader(contents, file, options),
    )
    if convert and convert.no_data is not None and convert.fill is None and field.is_in_memory:
        field.read()  # Refuses a cell without data now, on all ranks.
    return field


def _porosity_reader(
    contents: Contents, file: Path, options: Options
) -> Callable[..., GridField] | None:
    """Few runs need the porosity, so it stays in the file until it is asked for."""
    if contents.porosity is None:
        return None
    window = {AXES[axis]: cells for axis, cells in options.block.items()} or None
    chosen: dict[str, Any] = {"field": contents.porosity, "shape": options.shape, "window": window}
    return partial(read_field, file.absolute(), on_root=True, **chosen)


def _conversion(contents: Contents, options: Options, name: str) -> PhasesAndFloor | None:
    """How the flags turn the file's values into the coefficient, or None if they are the same."""
    phases, mark, fill = options.phases, contents.no_data, options.floor
    if contents.bilevel and phases and (1, 1) not in phases and phase_of(phases, 255) is not None:
        levels = {(0.0, 0.0): phase_of(phases, 0), (1.0, 1.0): phase_of(phases, 255)}
        phases = {label: value for label, value in levels.items() if value is not None}
    if contents.has_inactive:
        mark, fill = np.nan, 0.0
    elif mark is not None and any(
        not isinstance(values, np.ndarray) or np.isnan(values).any()
        for values in contents.components
    ):
        if phases and phase_of(phases, mark) is not None:
            fill = phase_of(phases, mark)
        if fill is not None:
            contents.notices.append(
                f"cells with no data, marked {mark:.10g}, take the value {fill:g}"
            )
    else:
        mark = None
    needs_lines = phases is not None or mark is not None
    if not needs_lines and options.floor is None:
        return None
    lines = contents.lines if needs_lines else None
    return PhasesAndFloor(name, phases, options.floor, lines, mark, fill)


def _apply_shape(contents: Contents, shape: tuple[int, ...], name: str) -> None:
    """Reshape a vector to the grid `shape`, or check that the file's own grid agrees with it."""
    stored = contents.components[0].shape
    long_axes = [count for count in stored if count > 1]
    wanted = [count for count in shape[::-1] if count > 1]
    if stored in [shape[::-1] + (len(shape),) * rank for rank in range(3)]:
        return
    is_vector = contents.edges is None and long_axes == [np.prod(shape)]
    if not is_vector and long_axes != wanted:
        raise InputError(
            f"--shape {describe_shape(shape)} contradicts {name}, which has "
            f"{describe_shape(stored[::-1])} cells. Correct the flag or leave it out."
        )
    contents.is_array = False
    if is_vector and all(array.shape == stored for array in contents.components):
        contents.rearrange(lambda values: np.reshape(values, shape[::-1]))

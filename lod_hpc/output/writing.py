"""Writing results, in the format that the file's suffix names."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lod_hpc.applications.helmholtz.response import Response
from lod_hpc.applications.transient.evolution import Evolution
from lod_hpc.applications.upscaling.blocks import Blocks
from lod_hpc.errors import InputError
from lod_hpc.fine.answer import Estimate
from lod_hpc.fine.function import FineFunction, interpolate
from lod_hpc.fine.nodal import gather_nodal
from lod_hpc.flow.bound import ErrorBound
from lod_hpc.output.blocks import write_blocks
from lod_hpc.output.flow import velocities, write_flow
from lod_hpc.output.phasors import write_response
from lod_hpc.output.picture import write_picture
from lod_hpc.output.series import write_series
from lod_hpc.output.vtk import CellData, Snapshot, write_paraview
from lod_hpc.support.atomic import atomic_path
from lod_hpc.support.choices import FLOW_SUFFIXES, SERIES_SUFFIXES, check_output_suffix


def write(
    path: str | os.PathLike[str],
    functions: FineFunction | Sequence[FineFunction] | Evolution | Response | Blocks,
    *,
    reference: FineFunction | Sequence[FineFunction] | Evolution | Response = (),
    estimate: Estimate | Sequence[Estimate] = (),
    bound: ErrorBound | Sequence[ErrorBound] = (),
    export: str = "lower",
) -> None:
    """Write one function or several of one space to `.npy`, `.png` or `.pvd`. Collective.

    A `reference`, an `estimate` and a `bound` for each function add its error to pictures and
    ParaView files. Solutions on a box may also go to `.npz`, with the flows through the faces.
    The result of `heat` or `wave` may also go to `.csv`, for its probes, and to `.gif`. That of
    `helmholtz` goes to a complex `.npy`, and may also go to `.csv`. `Blocks` go to `.GRDECL`,
    `.npz`, `.pvd` or `.png`, as a coarse model of the "lower" or "upper" bounds, as `export` says.
    """
    if isinstance(functions, Blocks):
        return write_blocks(Path(path), functions, export)
    if isinstance(functions, Response):
        fine = reference if isinstance(reference, Response) else None
        return write_response(Path(path), functions, fine)
    if isinstance(reference, Response):
        raise InputError("the reference is a result of helmholtz, but the functions are not.")
    target, is_single = Path(path), isinstance(functions, FineFunction)
    reference = reference.frames if isinstance(reference, Evolution) else reference
    references = [reference] if isinstance(reference, FineFunction) else reference
    if isinstance(functions, Evolution):
        if check_output_suffix(target, SERIES_SUFFIXES) != ".npy":
            return write_series(target, functions, references)
        functions = functions.frames
    suffix = check_output_suffix(target, FLOW_SUFFIXES)
    given = [functions] if isinstance(functions, FineFunction) else list(functions)
    if not given:
        raise InputError(f"there is nothing to write to {target}. Give a function.")
    if suffix == ".npz":
        return write_flow(target, given, is_single)
    domain = given[0].domain
    names = [function.name for function in given]
    if len(set(names)) < len(names):
        names = [f"{name}_{index + 1}" for index, name in enumerate(names)]
    named = {name: interpolate(domain, f) for name, f in zip(names, given, strict=True)}
    if suffix == ".npy":
        return _write_array(target, list(named.values()), is_single)

    errors, estimates = {}, dict[str, CellData]()
    endings = [""] if len(names) == 1 else [f"_{name}" for name in names]
    for ending, function, exact in zip(endings, named.values(), references, strict=False):
        errors["error" + ending] = function - exact
    for ending, one in zip(
        endings, [estimate] if isinstance(estimate, Estimate) else estimate, strict=False
    ):
        estimates["estimated_error" + ending] = one.by_element
    bounds = [bound] if isinstance(bound, ErrorBound) else bound
    estimates |= {f"bound{end}": one.by_cell for end, one in zip(endings, bounds, strict=False)}
    if suffix == ".png":
        return write_picture(target, domain, named, errors, estimates)
    estimates |= velocities(dict(zip(endings, named.values(), strict=True)))
    return write_paraview(target, domain, [Snapshot(named, errors, estimates)])


def _write_array(target: Path, functions: Sequence[FineFunction], is_single: bool) -> None:
    domain, stack = functions[0].domain, np.empty(0)
    for index, function in enumerate(functions):
        if (nodal := gather_nodal(domain, function.shown)) is not None:
            stack = stack if index else np.empty((len(functions), *nodal.shape))
            stack[index] = nodal
    with domain.ranks.together():
        if domain.ranks.rank == 0:
            with atomic_path(target) as draft, draft.open("wb") as stream:
                np.save(stream, stack[0] if is_single else stack)

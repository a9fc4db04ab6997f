"""Time-harmonic results: complex arrays, the probes' table, and real parts with amplitudes."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lod_hpc.applications.helmholtz.response import Phasor, Response
from lod_hpc.errors import InputError
from lod_hpc.fine.function import FineFunction
from lod_hpc.fine.nodal import gather_nodal
from lod_hpc.output.picture import write_picture
from lod_hpc.output.vtk import Snapshot, write_paraview
from lod_hpc.support.atomic import atomic_path
from lod_hpc.support.choices import PHASOR_SUFFIXES, check_output_suffix

_MOST_PICTURED, _MOST_LABELS = 3, 10
Panels = dict[str, FineFunction]


def write_response(path: Path, response: Response, reference: Response | None) -> None:
    """Write a `.npy`, `.csv`, `.pvd` or `.png`. Collective."""
    suffix = check_output_suffix(path, PHASOR_SUFFIXES)
    domain, keys = response.space.plan.domain, [*np.ndindex(response.counts)]
    if suffix == ".npy":
        _write_array(path, response)
    elif suffix == ".csv":
        _write_table(path, response)
    elif suffix == ".pvd":
        write_paraview(path, domain, _snapshots(response, reference))
    else:
        shown = min(len(keys), _MOST_PICTURED if domain.mesh.dimension < 3 else 1)
        keys = [keys[(k + 1) * len(keys) // shown - 1] for k in range(shown)]
        has_curves = len(response.frequencies) > 1 and len(response.probes) > 0
        chart = partial(_draw_curves, response) if has_curves else None
        write_picture(path, domain, *_panels(response, reference, keys, True), {}, chart)


def _panels(
    response: Response,
    reference: Response | None,
    keys: Sequence[tuple[int, ...]],
    is_picture: bool = False,
) -> tuple[Panels, Panels]:
    """The parts of these solutions, and the sizes of their errors, by name."""
    functions, errors = {}, {}
    for key in keys:
        field = response.field(*key)
        ending = f"_{key[1] + 1}" * (response.sources > 1)
        ending += f", ω = {field.frequency:.4g}" * (is_picture and len(response.frequencies) > 1)
        functions[f"real_part{ending}"] = field.real
        if not is_picture:
            functions[f"imaginary_part{ending}"] = field.imag
        functions[f"amplitude{ending}"] = _modulus(field.real, field.imag)
        if reference:
            exact = reference.field(*key)
            errors[f"size_of_error{ending}"] = _modulus(
                field.real - exact.real, field.imag - exact.imag
            )
    return functions, errors


def _modulus(real: FineFunction, imag: FineFunction) -> FineFunction:
    return FineFunction(real.domain, lambda element: np.hypot(real.on(element), imag.on(element)))


def _snapshots(response: Response, reference: Response | None) -> Iterator[Snapshot]:
    """ParaView steps through a sweep with the frequency as its time."""
    for index, frequency in enumerate(response.frequencies.tolist()):
        panels = _panels(response, reference, [(index, s) for s in range(response.sources)])
        yield Snapshot(*panels, {}, frequency if len(response.frequencies) > 1 else 0)


def _write_array(path: Path, response: Response) -> None:
    """Only rank 0 holds it."""
    domain, stack = response.space.plan.domain, np.empty(0, complex)
    for key in np.ndindex(response.counts):
        field = response.field(*key)
        real, imag = (gather_nodal(domain, part.shown) for part in (field.real, field.imag))
        if real is not None and imag is not None:
            stack = stack if any(key) else np.empty((*response.counts, *real.shape), complex)
            stack[key] = Phasor.joined(response.space, real, imag)
    with domain.ranks.together():
        if domain.ranks.rank == 0:
            with atomic_path(path) as draft, draft.open("wb") as stream:
                np.save(stream, stack.reshape(*response.shape, *stack.shape[2:]))


def _write_table(path: Path, response: Response) -> None:
    if not len(response.probes):
        raise InputError(f"{path} would hold the probes, and there are none. Give a --probe.")
    values = np.ascontiguousarray(response.probe_values).reshape(len(response.frequencies), -1)
    names = [f"{part} {name}" for name in _probe_names(response) for part in ("Re", "Im")]
    rows = np.column_stack([response.frequencies, values.view(float)])
    with response.space.ranks.together():
        if response.space.comm.rank == 0:
            with atomic_path(path) as draft:
                header = ",".join(["frequency", *names])
                np.savetxt(draft, rows, "%.15g", ",", header=header, comments="")


def _probe_names(response: Response) -> list[str]:
    sources = [f"u_{k + 1}" for k in range(response.sources)] if response.sources > 1 else ["u"]
    places = [" ".join(f"{x:.10g}" for x in point) for point in response.probes]
    return [f"{source}({place})" for source in sources for place in places]


def _draw_curves(response: Response, axes: Any) -> None:
    order, names = np.argsort(response.frequencies), _probe_names(response)
    amplitudes = abs(response.probe_values).reshape(len(order), -1)[order]
    lines = axes.plot(response.frequencies[order], amplitudes, linewidth=1)
    axes.set(title="amplitude at the probes", xlabel="ω")
    axes.set_yscale("log" if (amplitudes > 0).any() else "linear")
    if len(names) <= _MOST_LABELS:
        axes.legend(lines, names, fontsize="small")

"""`lod-hpc upscale --blocks`: a coarse model, and how it compares with the fine one."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lod_hpc
from lod_hpc.cli import values
from lod_hpc.cli.flags import Flag
from lod_hpc.cli.job import Job
from lod_hpc.cli.messages import release_warnings
from lod_hpc.cli.summary import Line, Report
from lod_hpc.errors import InputError
from lod_hpc.support.choices import BLOCK_SUFFIXES, BOUNDS, SUFFIXES, check_output_suffix

if TYPE_CHECKING:
    from lod_hpc.toolkit.blocks import BlockedSample

FLAGS = [
    Flag(
        "blocks",
        "N|NxM|NxMxK",
        "upscale each of so many blocks, x first. --output then writes the coarse model to "
        ".GRDECL, .npz, .pvd or .png",
    ),
    Flag("export", "|".join(BOUNDS), "the bound that the coarse model is made of (default: lower)"),
    Flag("porosity", "PHI", "to average over the blocks (default: that in the coefficient's file)"),
]


def counts(flags: argparse.Namespace) -> Any:
    """The blocks along each axis, or None. Flags and outputs that do not fit are refused."""
    outputs = [Path(name) for name in flags.output or []]
    if flags.blocks is None:
        needing = [f"--{name}" for name in ("export", "porosity") if getattr(flags, name)]
        needing += [f"--output {path}" for path in outputs if path.suffix.lower() not in SUFFIXES]
        if needing:
            raise InputError(f"{needing[0]} is for a coarse model. Give --blocks, or leave it out.")
        return None
    for path in outputs:
        check_output_suffix(path, BLOCK_SUFFIXES)
    if flags.export not in (None, *BOUNDS):
        raise InputError(f"--export cannot use '{flags.export}'. Give {' or '.join(BOUNDS)}.")
    return values.per_axis("blocks", flags.blocks, int)


def memory(job: Job, axes: Sequence[str]) -> int:
    """The peak of the largest rank: the blocks come first, and then the fine model."""
    from lod_hpc.applications.upscaling import blocks, effective
    from lod_hpc.toolkit.blocks import BlockedSample

    space = job.space.vary(method="fine", build=False)
    sample = BlockedSample(space, counts(job.flags))
    _bound(job, sample, axes)
    whole = effective.footprint(space, len(axes), _skips_upper(job, sample))
    return int(space.ranks.max((whole + blocks.footprint(sample)).peak))


def work(job: Job, axes: Sequence[str]) -> Report:
    """Upscale the blocks and write them. Then upscale the coarse and the fine model as a whole."""
    from lod_hpc.toolkit.blocks import BlockedSample

    flags, space = job.flags, job.space.vary(method="fine", build=False)
    sample, conditions = BlockedSample(space, counts(flags)), flags.conditions or "sealed"
    bound = _bound(job, sample, axes)
    job.ignore("estimate")
    release_warnings()
    blocks = lod_hpc.upscale(
        space,
        job.request.tolerance,
        axes,
        conditions,
        lower_only=bool(flags.lower_only),
        blocks=sample.counts,
        porosity=job.request.fields.get("porosity"),
    )
    job.outputs = job.outputs if bound else []
    job.write(blocks, export=bound)
    fine = lod_hpc.upscale(
        space, job.request.tolerance, axes, conditions, lower_only=_skips_upper(job, sample)
    )
    report: Report = {
        "conditions": conditions,
        "blocks": blocks.sample.counts,
        "block_edges": [along.tolist() for along in blocks.edges],
        "effective": fine.values,
        "lower_bound": fine.lower_bound,
        "tensor": fine.tensor,
        "lower_tensor": fine.lower_tensor,
        "exported": bound,
        "coarse_model": blocks.coarse_model(bound) if bound else None,
        "length_unit": blocks.sample.provenance.length_unit,
    }
    for name in ("lower_bound", "tensor", "lower_tensor", "volume_fraction", "porosity"):
        report[f"block_{name}"] = _listed(getattr(blocks, name))
    report["block_effective"] = _listed(blocks.values)
    spaces = [job.space, space, *(solution.space for solution in fine.solutions)]
    return report | job.describe(spaces) | {"axes": blocks.axes}


def _skips_upper(job: Job, sample: "BlockedSample") -> bool:
    """The fine model's upper bound alone would take longer than all the blocks."""
    return sample.is_diagonal and bool(job.flags.lower_only or not job.flags.reference)


def _bound(job: Job, sample: "BlockedSample", axes: Sequence[str]) -> str | None:
    """The bound to export, or None if there will be no coarse model. It is checked early."""
    from lod_hpc.applications.upscaling.blocks import check_export

    flags = job.flags
    is_asked = flags.output or flags.export
    bound = flags.export or ("lower" if sample.is_diagonal or is_asked else "upper")
    has_all_axes = len(axes) == len(sample.counts)
    if is_asked:
        check_export(bound, sample.is_diagonal, not flags.lower_only, has_all_axes)
    return bound if has_all_axes else None


def _listed(array: Any) -> Any:
    return None if array is None else array.tolist()


def lines(report: Report) -> Iterator[Line]:
    """The spread of the blocks' values, and the coarse model beside the fine one."""
    import numpy as np

    counts, bound = "x".join(map(str, report["blocks"])), report["exported"]
    yield "blocks", f"{counts}, each under {report['conditions']} conditions"
    found = {
        name: np.reshape(report[key], (-1, len(report["axes"])))
        for name, key in zip(BOUNDS, ("block_lower_bound", "block_effective"), strict=True)
        if report[key] is not None
    }
    for index, axis in enumerate(report["axes"]):
        for name, along in found.items():
            least, median, most = np.quantile(along[:, index], [0, 0.5, 1])
            text = f"median {median:.5g}, from {least:.5g} to {most:.5g}"
            zeros = np.count_nonzero(along[:, index] == 0)
            yield f"  {name} bound {axis}", text + f"; 0 in {zeros} of them" * bool(zeros)
    if report["block_porosity"] is not None:
        porosity = np.array(report["block_porosity"])
        yield "  porosity", f"from {porosity.min():.4g} to {porosity.max():.4g}"
    if bound:
        yield "coarse model", f"made of the {bound} bounds, and solved as a simulator would"
    if bound and (tensors := report["block_lower_tensor" if bound == "lower" else "block_tensor"]):
        entries, is_diagonal = np.abs(tensors), np.eye(len(report["axes"]), dtype=bool)
        largest = entries.max(axis=(-2, -1), keepdims=True)
        share = (entries * ~is_diagonal / np.where(largest > 0, largest, 1)).max()
        yield "  left out", f"off-diagonal entries, up to {share:.1%} of a block's largest entry"
    for index, axis in enumerate(report["axes"]):
        yield f"effective {axis}", _comparison(report, index)


def _comparison(report: Report, index: int) -> str:
    lower, upper, coarse = (
        report[key] and report[key][index] for key in ("lower_bound", "effective", "coarse_model")
    )
    fine = upper if lower is None else lower
    text = f"fine model {fine:.5g} ({'upper' if lower is None else 'lower'} bound"
    text += ")" if lower is None or upper is None else f"; upper {upper:.5g})"
    if coarse is None:
        return text
    change = f" ({round(coarse / fine - 1, 3) + 0.0:+.1%})" if fine else ""
    return f"{text}, coarse model {coarse:.5g}{change}"

"""`lod-hpc solve`."""

from collections.abc import Iterator
from typing import Any

import lod_hpc
from lod_hpc.cli.flags import Flag
from lod_hpc.cli.job import Command, Job
from lod_hpc.cli.messages import release_warnings
from lod_hpc.cli.summary import Line, Report, counted, side_name, supported
from lod_hpc.errors import InputError
from lod_hpc.support.choices import FLOW_SUFFIXES

_LIMITS = {
    "oversampling": "limited by ℓ: raise --oversampling",
    "reuse": "limited by ℓ or the patches that were kept: lower --reuse",
    "resolution": "limited by p and H: raise --degree or --coarse",
    "iterations": "limited by the iterations: give a --tolerance",
    "round-off": "limited by round-off",
}
_PARTS = {
    "space": "The multiscale space is the larger part: give a --tolerance.",
    "grid": "The fine grid is the larger part: give {}.",
}
_FLAGS = [
    Flag("bound", None, "bound the error against the exact solution, the fine grid's included")
]


def work(job: Job) -> Report:
    """Solve for each source, and write the outputs."""
    flags, request, space = job.flags, job.request, job.space
    texts, given = zip(*request.sources_in(space), strict=True)
    data = {"projected_load": bool(flags.projected_load), **request.conditions}
    sources = [space.check(source, **data) for source in given]
    if flags.bound and any(isinstance(one, lod_hpc.Well) for one in data["wells"]):
        raise InputError("--bound cannot take a well with a bore. Give a point and a rate instead.")
    if "fine" not in space.parameters and any(o.lower().endswith(".npz") for o in job.outputs):
        raise InputError("only a box has the arrays of a .npz file. On a mesh, write a .pvd file.")
    release_warnings()

    solutions: list[lod_hpc.Solution] = []
    if request.tolerance is not None:
        for source in sources:
            solutions.append(
                lod_hpc.solve_to_tolerance(space, source, request.tolerance, **request.conditions)
            )
            space = solutions[-1].space
    job.save(space)
    if request.tolerance is None:
        solutions = space.solve_many(sources, **data)

    by_default = not (flags.json or flags.reference or flags.projected_load)
    estimates = (flags.estimate or by_default or request.tolerance) and not flags.no_estimate
    results = [
        {"rhs": text, **_results(solution, bool(estimates), flags.reference, request.tolerance)}
        for text, solution in zip(texts, solutions, strict=True)
    ]
    for result, solution in zip(results, solutions if flags.bound else (), strict=False):
        result |= _bound(solution)
    job.write(
        solutions if len(solutions) > 1 else solutions[0],
        reference=[solution.reference() for solution in solutions if flags.reference],
        estimate=[solution.estimate() for solution in solutions if estimates],
        bound=[solution.error_bound() for solution in solutions if flags.bound],
    )
    report: Report = results[0] if len(results) == 1 else {"solutions": results}
    report["boundary"] = describe_conditions(job, list(solutions[0].boundary_flux), space)
    report["projected_load"] = bool(flags.projected_load)
    return report | job.describe([space])


def _results(
    solution: "lod_hpc.Solution", estimates: bool, reference: bool, tolerance: float | None
) -> dict[str, Any]:
    results: dict[str, Any] = {"energy": solution.energy, "boundary_flux": solution.boundary_flux}
    if "has_reaction" in solution.space.parameters:
        results["absorbed"] = solution.absorbed
    if solution.wells:
        results["wells"] = [
            {**one._asdict(), "inflow": one.inflow.tolist()} for one in solution.wells
        ]
    if estimates:
        estimate = solution.estimate()
        results |= {"estimated_error": estimate.error, "limited_by": estimate.limited_by}
    if tolerance is not None:
        results |= {"tolerance": tolerance, "cg_steps": solution.cg_steps}
    if reference:
        results["energy_error"], results["l2_error"] = solution.errors()
    return results


def _bound(solution: "lod_hpc.Solution") -> dict[str, Any]:
    """The errors of the space and of the fine grid are orthogonal, so their squares add."""
    bound, of_space = float(solution.error_bound()), solution.estimate().error
    return {"error_bound": bound, "larger_part": "space" if 2 * of_space**2 > bound**2 else "grid"}


def describe_conditions(
    job: Job, sides: list[str], space: "lod_hpc.MultiscaleSpace"
) -> dict[str, str]:
    """What each side got, in words."""
    dirichlet, neumann, ambient, robin = (
        dict(job.request.sides[kind]) for kind in ("dirichlet", "neumann", "ambient", "robin")
    )
    described = {}
    for side in sides:
        if side in space.dirichlet_sides:
            fallback = "0" if not dirichlet else " or ".join(dirichlet.values())
            described[side] = f"Dirichlet {dirichlet.get(side, fallback)}"
        elif side in space.robin_sides:
            transfer = robin.get(side, " or ".join(robin.values()) or "as stored")
            outside = ambient.get(side, ambient.get("all", "0"))
            described[side] = f"Robin {transfer}, ambient {outside}"
        else:
            flux = neumann.get(side, neumann.get("all"))
            described[side] = "no-flow" if flux is None else f"Neumann {flux}"
    return described


def lines(report: Report) -> Iterator[Line]:
    """The summary's lines on each solution."""
    for solution in report.get("solutions", [report]):
        yield from _solution(solution, report)


def _solution(solution: Report, report: Report) -> Iterator[Line]:
    yield "source", solution["rhs"]
    boundary, fluxes = report["boundary"], solution["boundary_flux"]
    width, largest = (
        max(map(len, boundary.values()), default=0),
        max(map(abs, [0, *fluxes.values()])),
    )
    error = solution.get("energy_error", solution.get("estimated_error"))
    for side, flux in fluxes.items():
        digits = supported(flux, error and flux and error * largest / abs(flux), 6)
        yield f"side {side_name(side, report)} ", f"{boundary[side]:<{width}}   outflow {digits}"
    for number, well in enumerate(solution.get("wells", ()), start=1):
        layers = sum(map(bool, well["inflow"]))
        where = f", in {counted(layers, 'layer')}" if report["dimension"] == 3 else ""
        yield f"well {number}", f"rate {well['rate']:.6g}, pressure {well['pressure']:.6g}{where}"
    if "absorbed" in solution:
        yield "reaction", f"absorbs {supported(solution['absorbed'], error, 6)}"
    if report["dimension"] < 3 and fluxes:
        measure = "thickness" if report["dimension"] == 2 else "cross-section"
        yield "", f"Outflows and the rates of wells are per unit {measure}."
    yield "energy", supported(solution["energy"], error)
    if "tolerance" in solution:
        steps = solution["cg_steps"]
        finish = (
            f"finished with {counted(steps, 'CG step')}" if steps else "in the multiscale space"
        )
        yield "tolerance", f"{solution['tolerance']:g} met, {finish}"
    if "estimated_error" in solution:
        is_stale = report["patches_kept"] and solution["limited_by"] == "oversampling"
        cause = "reuse" if is_stale else solution["limited_by"]
        limit = "" if "tolerance" in solution else f", {_LIMITS[cause]}"
        yield "estimated error", f"{solution['estimated_error']:.2e} in energy{limit}"
    if "energy_error" in solution:
        yield "error", f"{solution['energy_error']:.2e} in energy, {solution['l2_error']:.2e} in L²"
    if "error_bound" in solution:
        yield "error bound", f"{solution['error_bound']:.2e} in energy, against the exact solution"
        cure = "a multiple of --fine" if "fine" in report else "a larger --refine"
        yield "", _PARTS[solution["larger_part"]].format(cure)


COMMAND = Command(
    "solve", "solve -div(A grad u) + c u = f", work, lines, _FLAGS, suffixes=FLOW_SUFFIXES
)

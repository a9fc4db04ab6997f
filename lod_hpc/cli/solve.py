"""`lod-hpc solve`."""

from typing import Any

import lod_hpc
from lod_hpc.cli.job import Job, Report


def work(job: Job) -> Report:
    """Solve for each source, and write the outputs."""
    flags, request, space = job.flags, job.request, job.space
    texts, sources = zip(*request.sources(space.parameters["dimension"]), strict=True)
    for source in sources:
        space.check(source, **request.conditions)

    solutions: list[lod_hpc.Solution] = []
    if request.tolerance is not None:
        for source in sources:
            solutions.append(
                lod_hpc.solve_to_tolerance(space, source, request.tolerance, **request.conditions)
            )
            space = solutions[-1].space
    if flags.save:
        space.save(flags.save)
    if request.tolerance is None:
        solutions = space.solve_many(
            sources, projected_load=bool(flags.projected_load), **request.conditions
        )

    by_default = not (flags.json or flags.reference or flags.projected_load)
    estimates = (flags.estimate or by_default or request.tolerance) and not flags.no_estimate
    results = [
        {"rhs": text, **_results(solution, bool(estimates), flags.reference, request.tolerance)}
        for text, solution in zip(texts, solutions, strict=True)
    ]
    job.write(
        solutions if len(solutions) > 1 else solutions[0],
        reference=[solution.reference() for solution in solutions if flags.reference],
        estimate=[solution.estimate() for solution in solutions if estimates],
    )
    report: Report = results[0] if len(results) == 1 else {"solutions": results}
    report["boundary"] = _conditions(job, list(solutions[0].boundary_flux))
    report["projected_load"] = bool(flags.projected_load)
    return report | job.describe([space])


def _results(
    solution: "lod_hpc.Solution", estimates: bool, reference: bool, tolerance: float | None
) -> dict[str, Any]:
    results: dict[str, Any] = {"energy": solution.energy, "boundary_flux": solution.boundary_flux}
    if estimates:
        estimate = solution.estimate()
        results |= {"estimated_error": estimate.error, "limited_by": estimate.limited_by}
    if tolerance is not None:
        results |= {"tolerance": tolerance, "cg_steps": solution.cg_steps}
    if reference:
        results["energy_error"], results["l2_error"] = solution.errors()
    return results


def _conditions(job: Job, sides: list[str]) -> dict[str, str]:
    """What each side got, in words."""
    dirichlet, neumann = (dict(job.request.sides[kind]) for kind in ("dirichlet", "neumann"))
    described = {}
    for side in sides:
        if side in job.space.dirichlet_sides:
            fallback = "0" if not dirichlet else " or ".join(dirichlet.values())
            described[side] = f"Dirichlet {dirichlet.get(side, fallback)}"
        else:
            flux = neumann.get(side, neumann.get("all"))
            described[side] = "no-flow" if flux is None else f"Neumann {flux}"
    return described

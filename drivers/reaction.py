"""The errors with a reaction or Robin sides: of the defaults, and of the ideal method.

usage: reaction.py [defaults] [ideal]

It fails if a default space has an error above 5e-3, or if the ideal method misses its order by more
than ½. That order is p + 2, or p + 1 where the reaction dominates on an element.
"""

import sys

import numpy as np
from reporting import Table

import lod_hpc
from lod_hpc.fields.generators import PAPER_SOURCE


def spots(cells: int) -> np.ndarray:
    """0 or 1 at random, in squares of 2 × 2 cells."""
    return np.kron(np.random.default_rng(0).random((cells // 2,) * 2) < 0.5, np.ones((2, 2)))


def defaults(table: Table) -> None:
    """A1 on 256² cells, with the paper's source."""
    cases: dict[str, dict] = {"none": {}}
    cases |= {f"c = {c:g}": {"reaction": c} for c in (1e3, 1e5)}
    cases |= {f"c = 0 or {c:g}": {"reaction": c * spots(256)} for c in (1e3, 1e5)}
    cases |= {f"H = {h:g}": {"robin": h} for h in (1e-3, 1, 1e3, 1e6)}
    for name, terms in cases.items():
        space = lod_hpc.MultiscaleSpace(lod_hpc.Box(fine=256), "A1", **terms)
        solution, fine = space.solve(PAPER_SOURCE), space.vary(method="fine").solve(PAPER_SOURCE)
        flows = np.array([[*u.boundary_flux.values(), u.absorbed] for u in (solution, fine)])
        error = solution.errors(fine).energy
        table.add(
            terms=name,
            error=error,
            estimate=solution.estimate().error,
            flow_error=float(abs(flows[0] - flows[1]).max() / abs(flows[1]).max()),
            holds=error <= 5e-3,
        )


def ideal(table: Table) -> None:
    """p = 2 on 96² cells, in the space built with the term and in that of diffusion alone."""
    noise, source = np.random.default_rng(1).uniform(0.4, 1.6, (96, 96)), "sin(3*x)*cos(2*y)"
    cases: dict[str, dict] = {f"c = 0 or {c:g}": {"reaction": c * spots(96)} for c in (1e2, 1e5)}
    cases |= {f"H = {h:g}": {"robin": h} for h in (10, 1e3)}
    for name, terms in cases.items():
        errors = []
        for count in (4, 8):
            space = lod_hpc.MultiscaleSpace(lod_hpc.Box(count), noise, None, 2, "ideal", **terms)
            solution = space.solve(source)
            errors.append(solution.errors().energy)
        plain = space.vary(reaction=0, robin={})
        matrix = plain.assemble(space.operators.stiffness()).convert("dense").getDenseArray()
        other = plain.expand(np.linalg.solve(matrix, plain.assemble(source).array))
        order = float(np.log2(errors[0] / errors[1]))
        table.add(
            terms=name,
            error=errors[1],
            order=order,
            as_own_form=space.interpolate(other).errors(solution.reference()).energy,
            holds=order > (2.5 if np.max(terms.get("reaction", 0)) > 1e3 else 3.5),
        )


def main(names: list[str]) -> int:
    parts = {part.__name__: part for part in (defaults, ideal)}
    tables = {name: Table(f"reaction_{name}") for name in names or parts}
    for name, table in tables.items():
        parts[name](table)
    return int(not all(row["holds"] for table in tables.values() for row in table.rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

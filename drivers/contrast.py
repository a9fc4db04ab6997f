"""The error of the three methods against the contrast, for f = 1 and p = 1.

usage: contrast.py [images] [threshold] [rock] [electrode]

It fails if the adapted method misses the bounds that docs/contrast.md states.
"""

import sys

import datasets
import numpy as np
from matplotlib.figure import Figure
from reporting import COLOURS, Table, save_figure

import lod_hpc

METHODS = {"splod": "sp-LOD", "plod": "p-LOD", "adapted": "adapted"}
BOUNDS = {2: {2: 6e-3, 3: 1e-3}, 3: {1: 2e-2}}  # by dimension and ℓ


def measure(table: Table, case: datasets.Case, layers: tuple[int, ...], **labels: object) -> None:
    space = lod_hpc.MultiscaleSpace(
        *case, degree=1, method="splod", keep_correctors=True, build=False
    )
    reference, dimension = space.solve_fine(1), space.parameters["dimension"]
    plain = adapted = space
    for count in layers:
        plain, adapted = (
            plain.vary(oversampling=count),
            adapted.vary(oversampling=count, method="adapted"),
        )
        spaces = dict(zip(METHODS, (plain, plain.vary(method="plod"), adapted), strict=True))
        errors = {name: one.solve(1).errors(reference).energy for name, one in spaces.items()}
        growth = adapted.coarse_dofs / plain.coarse_dofs
        holds = errors["adapted"] <= BOUNDS[dimension][count] and (growth <= 2.5 or dimension == 3)
        table.add(
            **labels,
            local_contrast=space.contrast,
            oversampling=count,
            **errors,
            growth=growth,
            holds=holds,
        )


def images(table: Table) -> None:
    panels = [(name, phase) for name, (*_, phases) in datasets.IMAGES.items() for phase in phases]
    figure = Figure(figsize=(13, 3.6), layout="constrained")
    for axes, (name, phase) in zip(figure.subplots(1, 4, sharey=True), panels, strict=True):
        contrasts = (1e2, 1e4, 1e8)
        for contrast in contrasts:
            measure(
                table,
                datasets.image(name, phase, contrast),
                (2, 3),
                image=name,
                conductor=phase,
                contrast=contrast,
            )
        rows = table.rows[-2 * len(contrasts) :]
        for (method, title), colour, marker in zip(METHODS.items(), COLOURS, "os^", strict=False):
            for first, style in enumerate(("-", "--")):
                errors = [row[method] for row in rows[first::2]]
                axes.loglog(
                    contrasts,
                    errors,
                    style,
                    color=colour,
                    marker=marker,
                    label=f"{title}, ℓ = {first + 2}",
                )
        axes.set(title=f"{name}, {phase} conduct", xlabel="contrast")
    figure.axes[0].set_ylabel("relative energy error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    save_figure(figure, "contrast")


def threshold(table: Table) -> None:
    """Where sp-LOD's error starts to grow with the contrast."""
    noise = np.random.default_rng(0).random((80, 80))
    for contrast in (10.0, 30.0, 100.0, 300.0, 1000.0):
        cases = {
            "noise": (lod_hpc.Box(16, fine=160), contrast**noise),
            "Strebelle": datasets.image("Strebelle", "channels", contrast),
        }
        for name, case in cases.items():
            measure(table, case, (2,), field=name, contrast=contrast)


def rock(table: Table) -> None:
    for layer in datasets.SPE10_LAYERS:
        measure(table, datasets.spe10_layer(layer), (2, 3), layer=layer)


def electrode(table: Table) -> None:
    measure(table, datasets.electrode(40), (1,), cells=40)


def main(names: list[str]) -> int:
    parts = {part.__name__: part for part in (images, threshold, rock, electrode)}
    tables = {name: Table(f"contrast_{name}") for name in names or parts}
    for name, table in tables.items():
        parts[name](table)
    return int(not all(row["holds"] for table in tables.values() for row in table.rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""Compute the permeability field from a deck's arrays."""

from pathlib import Path

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.contents import Contents, choose, share_equal
from lod_hpc.files.eclipse import keywords
from lod_hpc.files.eclipse.deck import Deck
from lod_hpc.files.eclipse.geometry import edges_of
from lod_hpc.files.eclipse.properties import Properties, describe_cells
from lod_hpc.files.options import Options
from lod_hpc.support.arrays import Flags, Floats


# An overflow shows in the values, which the solver checks.
@np.errstate(all="ignore")
def read(text: str, path: Path, options: Options) -> Contents:
    """The permeabilities of a deck, or the array that `--field` names."""
    deck = Deck(text, path, options.shape)
    grid, notices = deck.properties, deck.notices
    names = [name for name in grid.arrays if name not in keywords.OTHER_ARRAYS] if grid else []
    if grid is None or not names:
        raise InputError(f"{path} has no PERMX, nor any other array of cell values. Add it.")
    if options.field is None and "PERMX" not in names:
        raise InputError(f"{path} has no PERMX. Add it, or give --field: {', '.join(names)}.")
    chosen = choose(names, options.field, path)
    arrays = {name: grid.complete(name) for name in chosen}
    edges = _in_deck_units(edges_of(grid, notices), deck)
    components = [arrays[name] for name in chosen]
    if set(chosen) <= set(keywords.PERMEABILITIES):
        if options.field is None:
            components = _with_net_to_gross(grid, components, notices)
        _refuse_multipliers(grid)
        for inactive, cause in _inactive_cells(deck, grid, edges):
            fate = "their permeability is 0" if options.floor is None else "they take --floor"
            notices.append(f"{cause} makes {describe_cells(inactive)} inactive; {fate}")
            components = [np.where(inactive, 0.0, values) for values in components]
    if unknown := [name for name in names if name not in keywords.CELL_ARRAYS | set(chosen)]:
        notices.append(f"{', '.join(unknown)}: taken for a property that does not affect the flow")
    contents = Contents(share_equal(components), notices=notices)
    if edges is not None:
        contents.set_edges(edges)
    return contents


def _in_deck_units(edges: list[Floats] | None, deck: Deck) -> list[Floats] | None:
    unit = keywords.UNIT_SYSTEMS[deck.units or "METRIC"][0]
    if edges is None or deck.grid_unit in (None, unit):
        return edges
    if deck.units is None:
        deck.notices.append(f"the lengths are in {deck.grid_unit}, as GRIDUNIT says")
        return edges
    deck.notices.append(f"GRIDUNIT is {deck.grid_unit}; lengths are converted to the deck's {unit}")
    factor = keywords.METRES[deck.grid_unit or unit] / keywords.METRES[unit]
    return [factor * along for along in edges]


def _with_net_to_gross(
    grid: Properties, components: list[Floats], notices: list[str]
) -> list[Floats]:
    """Only the net thickness carries horizontal flow, as in Eclipse's transmissibilities."""
    if absent := [name for name in keywords.PERMEABILITIES if name not in grid.arrays]:
        notices.append(f"PERMX stands in for the missing {' and '.join(absent)}")
    if "NTG" not in grid.arrays or (grid.complete("NTG") == 1).all():
        return components
    notices.append("PERMX and PERMY are multiplied by NTG")
    kx, ky, kz = components * (3 // len(components))
    return [kx * grid.arrays["NTG"], ky * grid.arrays["NTG"], kz]


def _refuse_multipliers(grid: Properties) -> None:
    for name in sorted(keywords.MULTIPLIERS & grid.arrays.keys()):
        if (changed := grid.arrays[name] != 1).any():
            raise InputError(
                f"{grid.places[name]}: {name} multiplies the flow through faces of "
                f"{describe_cells(changed)} which lod-hpc cannot apply. Remove it."
            )


def _pore_volumes(deck: Deck, grid: Properties, edges: list[Floats] | None, cause: str) -> Floats:
    """PORV where it is given, and elsewhere what follows from the porosity."""
    arrays = grid.arrays
    volumes = arrays.get("PORV", np.array(np.nan))
    if not np.isnan(volumes).any():
        return volumes
    if edges is None or "PORO" not in arrays:
        raise InputError(f"{cause} may deactivate cells. Add PORO and lengths, or remove it.")
    dx, dy, dz = (np.abs(np.diff(along)) for along in edges)
    bulk = dz[:, None, None] * dy[:, None] * dx / keywords.UNIT_SYSTEMS[deck.units or "METRIC"][1]
    pores = bulk * arrays["PORO"] * arrays.get("NTG", 1) * arrays.get("MULTPV", 1)
    return np.where(np.isnan(volumes), pores, volumes)


def _inactive_cells(
    deck: Deck, grid: Properties, edges: list[Floats] | None
) -> list[tuple[Flags, str]]:
    """The cells [k, j, i] that a keyword deactivates, with its place and name."""
    arrays = grid.arrays
    found = [
        (arrays[name] == 0, f"{grid.places[name]}: {name}")
        for name in ("ACTNUM", "NTG", "PORO", "PORV", "MULTPV")
        if name in arrays
    ]
    if deck.least_pore_volume is not None:
        least, cause = deck.least_pore_volume
        found.append((_pore_volumes(deck, grid, edges, cause) < least, cause))
    if "MINPVV" in arrays:
        cause = f"{grid.places['MINPVV']}: MINPVV"
        found.append((_pore_volumes(deck, grid, edges, cause) < arrays["MINPVV"], cause))
    return [(cells, cause) for cells, cause in found if cells.any()]

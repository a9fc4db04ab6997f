"""Compute the permeability field from a deck's arrays."""

from pathlib import Path

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.contents import Contents, choose, share_equal
from lod_hpc.files.eclipse import keywords
from lod_hpc.files.eclipse.deck import Deck
from lod_hpc.files.eclipse.geometry import edges_of
from lod_hpc.files.eclipse.properties import Properties, describe_cells
from lod_hpc.files.metadata import note_unapplied
from lod_hpc.files.options import Options
from lod_hpc.files.tables.numbers import is_number, number_of
from lod_hpc.support.arrays import Flags, Floats

_NET_POROSITY = "PORO*NTG"  # a --field that is derived: the pore volume per bulk volume


# An overflow shows in the values, which the solver checks.
@np.errstate(all="ignore")
def read(text: str, path: Path, options: Options) -> Contents:
    """The permeabilities of a deck, or the array that `--field` names."""
    deck = Deck(text, path, options)
    grid, notices = deck.properties, deck.notices
    names = [name for name in grid.arrays if name not in keywords.OTHER_ARRAYS] if grid else []
    if grid is None or not names:
        raise InputError(f"{path} has no PERMX, nor any other array of cell values. Add it.")
    if options.field is None and "PERMX" not in names:
        raise InputError(f"{path} has no PERMX. Add it, or give --field: {', '.join(names)}.")
    edges = _in_deck_units(edges_of(grid, notices), deck)
    has_porosity = "PORO" in names or ("PORV" in names and edges is not None)
    if has_porosity and options.field == _NET_POROSITY:
        names.append(_NET_POROSITY)
        grid.arrays[_NET_POROSITY] = _net_porosity(deck, grid, edges)
        grid.places[_NET_POROSITY] = grid.places.get("PORO") or grid.places["PORV"]
    chosen = choose(names, options.field, path)
    if repeated := ", ".join(dict.fromkeys(grid.from_top_layer)):
        notices.append(f"{repeated}: cells that get no value of their own repeat the top layer")
    is_geometry = set(chosen) <= keywords.LAYERED | {"DEPTH"}
    causes = [] if is_geometry else _inactive_cells(deck, grid, edges)
    inactive = np.zeros(grid.counts[::-1], bool)
    for cells, _ in causes:
        inactive |= cells
    stored = [grid.complete(name, inactive) for name in chosen]
    if options.field is None:
        stored = _with_net_to_gross(grid, stored, inactive, notices)
    if set(chosen) <= set(keywords.PERMEABILITIES):
        _refuse_multipliers(grid)
    for cells, cause in causes:
        fate = "their value is 0" if options.floor is None else "they take --floor"
        notices.append(f"{cause} makes {describe_cells(cells)} inactive; {fate}")
    components = [np.where(inactive, np.nan, values) for values in stored] if causes else stored
    unapplied = set(deck.pinches) if causes else set()
    if options.field is None and edges is not None and unapplied - {"PINCHXY"}:
        kx, ky, kz = components * (3 // len(components))
        by_volume = _removed_by_minpv(causes, inactive)
        components = [kx, ky, _pinched(deck, kz, stored[-1], by_volume, np.diff(edges[2]))]
        unapplied &= {"PINCHXY"}
    if options.field is not None and not is_geometry:
        factors = (keywords.MULTIPLIERS | {"NTG"}) & (grid.arrays.keys() - set(chosen))
        unapplied |= {name for name in factors if (grid.arrays[name] != 1).any()}
    if unknown := [name for name in names if name not in keywords.CELL_ARRAYS | set(chosen)]:
        notices.append(f"{', '.join(unknown)}: taken for a property that does not affect the flow")
    contents = Contents(
        share_equal(components), notices=notices, has_inactive=bool(causes), is_downward=True
    )
    contents.length_unit = keywords.UNIT_SYSTEMS[deck.units][0] if deck.units else deck.grid_unit
    contents.datum, contents.porosity = _datum(deck, grid), _NET_POROSITY if has_porosity else None
    note_unapplied(contents, "keywords", sorted(unapplied))
    if edges is not None:
        contents.set_edges(edges)
    return contents


def _removed_by_minpv(causes: list[tuple[Flags, str]], inactive: Flags) -> Flags:
    """The cells that are inactive only because their pore volume is below a minimum."""
    others = [cells for cells, cause in causes if not cause.split()[-1].startswith("MIN")]
    return inactive & ~np.any(others, axis=0)


def _pinched(deck: Deck, kz: Floats, stored: Floats, is_removed: Flags, dz: Floats) -> Floats:
    """`kz`, which is NaN in inactive cells, with a value in those that PINCH bridges.

    These are the cells between two active ones that are thinner than its threshold or, unless it
    says NOGAP, that MINPV removed. A simulator joins the two directly. Here a bridged cell takes
    the larger kz of the two, or with the option ALL its `stored` one.
    """
    threshold, gap, widest, average = [*deck.pinches.get("PINCH", []), *[None] * 4][:4]
    if not all(is_number(word or "0") for word in (threshold, widest)):
        raise InputError("PINCH takes numbers as its first and third items. Correct it.")
    dz = dz[:, None, None]
    is_thin = dz <= number_of(threshold or "0.001")
    is_gap = is_removed & ((gap or "GAP").upper() == "GAP") & (dz <= number_of(widest or "1e20"))
    is_open = np.isnan(kz) & (is_thin | is_gap)
    above, below = kz.copy(), kz.copy()
    for k in range(1, len(kz)):
        np.copyto(above[k], above[k - 1], where=is_open[k])
        np.copyto(below[-1 - k], below[-k], where=is_open[-1 - k])
    joined = np.maximum(above, below)
    if (bridged := is_open & ~np.isnan(joined)).any():
        deck.notices.append(f"PINCH lets {describe_cells(bridged)} conduct along z though inactive")
    return np.where(bridged, stored if (average or "").upper() == "ALL" else joined, kz)


def _in_deck_units(edges: list[Floats] | None, deck: Deck) -> list[Floats] | None:
    unit = keywords.UNIT_SYSTEMS[deck.units or "METRIC"][0]
    if edges is None or deck.grid_unit in (None, unit):
        return edges
    if deck.units is None:
        deck.notices.append(f"the lengths are in {deck.grid_unit}, as GRIDUNIT says")
        return edges
    deck.notices.append(f"GRIDUNIT is {deck.grid_unit}; lengths are converted to the deck's {unit}")
    return [_to_deck_units(deck) * along for along in edges]


def _to_deck_units(deck: Deck) -> float:
    """The factor for the grid's lengths."""
    if deck.units is None or deck.grid_unit is None:
        return 1.0
    return keywords.METRES[deck.grid_unit] / keywords.METRES[keywords.UNIT_SYSTEMS[deck.units][0]]


def _datum(deck: Deck, grid: Properties) -> float:
    """The mean depth of the top of a grid with DZ. A corner-point grid's edges are depths."""
    tops = grid.arrays["TOPS"][0] if "TOPS" in grid.arrays else grid.arrays.get("DEPTHZ")
    if tops is None or "ZCORN" in grid.arrays or not np.isfinite(tops).any():
        return 0.0
    return float(tops[np.isfinite(tops)].mean()) * _to_deck_units(deck)


def _with_net_to_gross(
    grid: Properties, components: list[Floats], inactive: Flags, notices: list[str]
) -> list[Floats]:
    """Multiply kx and ky by the net-to-gross ratio NTG, as Eclipse's transmissibilities do."""
    if absent := [name for name in keywords.PERMEABILITIES if name not in grid.arrays]:
        notices.append(f"PERMX stands in for the missing {' and '.join(absent)}")
    if "NTG" not in grid.arrays or (grid.complete("NTG", inactive) == 1).all():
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
    """PORV where it is given, and elsewhere the cell volume * PORO * NTG * MULTPV."""
    arrays = grid.arrays
    volumes = arrays.get("PORV", np.array(np.nan))
    if not np.isnan(volumes).any():
        return volumes
    if edges is None or "PORO" not in arrays:
        raise InputError(f"{cause} may deactivate cells. Add PORO and lengths, or remove it.")
    pores = _bulk_volumes(deck, edges) * _net_porosity(deck, grid, edges)
    return np.where(np.isnan(volumes), pores, volumes)


def _net_porosity(deck: Deck, grid: Properties, edges: list[Floats] | None) -> Floats:
    """The pore volume per bulk volume: PORO * NTG * MULTPV, unless PORV is given."""
    arrays = grid.arrays
    net = arrays.get("PORO", np.nan) * arrays.get("NTG", 1) * arrays.get("MULTPV", 1)
    if edges is None or "PORV" not in arrays:
        return np.asarray(net)
    return np.where(np.isnan(arrays["PORV"]), net, arrays["PORV"] / _bulk_volumes(deck, edges))


def _bulk_volumes(deck: Deck, edges: list[Floats]) -> Floats:
    dx, dy, dz = (np.abs(np.diff(along)) for along in edges)
    return dz[:, None, None] * dy[:, None] * dx / keywords.UNIT_SYSTEMS[deck.units or "METRIC"][1]


def _inactive_cells(
    deck: Deck, grid: Properties, edges: list[Floats] | None
) -> list[tuple[Flags, str]]:
    """The cells [k, j, i] that a keyword deactivates, with its place and name."""
    arrays = grid.arrays
    # A pore volume that the deck gives overrules the factors from which it would follow.
    is_derived = np.isnan(arrays.get("PORV", np.nan))
    found = [
        (
            (arrays[name] == 0) & (name in ("ACTNUM", "PORV") or is_derived),
            f"{grid.places[name]}: {name}",
        )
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

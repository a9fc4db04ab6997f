"""The keywords that edit arrays record by record, in a box or in a region."""

from collections.abc import Callable

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.eclipse import keywords
from lod_hpc.files.eclipse.properties import Items, Properties, cells_of, refusal
from lod_hpc.files.tables.numbers import is_number, number_of
from lod_hpc.support.arrays import Flags, Floats

_REGION_ARRAYS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
# OPERATE's new value from the old one, another array and two numbers.
_FORMULAS: dict[str, Callable[[Floats, Floats, float, float], Floats]] = {
    "ABS": lambda old, x, a, b: np.abs(x),
    "ADDX": lambda old, x, a, b: x + a,
    "COPY": lambda old, x, a, b: x,
    "INV": lambda old, x, a, b: 1 / x,
    "LOG10": lambda old, x, a, b: np.log10(x),
    "LOGE": lambda old, x, a, b: np.log(x),
    "MAXLIM": lambda old, x, a, b: np.minimum(x, a),
    "MINLIM": lambda old, x, a, b: np.maximum(x, a),
    "MULTA": lambda old, x, a, b: a * x + b,
    "MULTIPLY": lambda old, x, a, b: old * x,
    "MULTP": lambda old, x, a, b: a * x**b,
    "MULTX": lambda old, x, a, b: a * x,
    "POLY": lambda old, x, a, b: old + a * x**b,
    "SLOG": lambda old, x, a, b: 10 ** (a + b * x),
}
_FORMULA_OF = {"MULTIPLY": "MULTX", "ADD": "ADDX", "MINVALUE": "MINLIM", "MAXVALUE": "MAXLIM"}

Cells = tuple[slice, ...] | Flags


class Operations:
    """Applies the records of one keyword. A record without a box uses the previous one's."""

    def __init__(self, keyword: str, grid: Properties, default_regions: str) -> None:
        self._keyword, self._grid, self._default_regions = keyword, grid, default_regions
        self._box = grid.box
        self._place = ""

    def apply(self, items: Items, place: str) -> None:
        """Apply one record."""
        self._place = place
        words = [(item or "").upper() for item in items] + [""] * 11
        operation = keywords.REGION_OPERATIONS.get(self._keyword, self._keyword)
        if self._keyword == "OPERATE":
            self._compute(words[0], self._in_box(items[1:7]), *words[7:11])
        elif self._keyword == "OPERATER":
            self._compute(words[0], self._in_region(words[1], words[6] or "O"), *words[2:6])
        elif not words[1] or (operation != "COPY" and not is_number(words[1])):
            needs = "two arrays" if operation == "COPY" else "an array and a number"
            raise self._error(f"needs {needs}. End the list with a lone /.")
        elif operation == self._keyword:
            self._edit(operation, words[0], words[1], self._in_box(items[2:]))
        else:
            self._edit(operation, words[0], words[1], self._in_region(words[2], words[3]))

    def _edit(self, operation: str, first: str, second: str, cells: Cells) -> None:
        if operation == "EQUALS":
            self._target(first)[cells] = number_of(second)
        elif operation == "COPY":
            self._compute(second, cells, "COPY", first)
        elif (operation, first) == ("MULTIPLY", "PORV"):
            # Pore volumes that the deck does not list follow from the porosity, in the end.
            for name in ("MULTPV", "PORV"):
                self._target(name)[cells] *= number_of(second)
        else:
            self._compute(first, cells, _FORMULA_OF[operation], first, second)

    def _compute(self, name: str, cells: Cells, formula: str, source: str, *numbers: str) -> None:
        a, b = (number or "0" for number in [*numbers, "", ""][:2])
        if formula not in _FORMULAS or not (is_number(a) and is_number(b)):
            raise self._error(f"takes one of {', '.join(_FORMULAS)}, an array and two numbers.")
        values, target = self._source(source)[cells], self._target(name)
        target[cells] = _FORMULAS[formula](target[cells], values, number_of(a), number_of(b))

    def _in_box(self, items: Items) -> Cells:
        self._box = self._grid.box_from(items, self._box, self._place)
        return cells_of(self._box)

    def _in_region(self, number: str, letter: str) -> Cells:
        name = _REGION_ARRAYS.get(letter, letter)
        if not name:
            given = [n for n in ("MULTNUM", "FLUXNUM") if n in self._grid.arrays]
            name = given[0] if len(given) == 1 else self._default_regions
        if not is_number(number):
            raise self._error("needs the number of a region. Add it.")
        # MULTNUM is 1 wherever the deck does not set it.
        regions = (
            np.nan_to_num(self._target(name), nan=1) if name == "MULTNUM" else self._source(name)
        )
        return regions == number_of(number)

    def _source(self, name: str) -> Floats:
        self._check(name)
        if name in self._grid.arrays:
            return self._grid.arrays[name]
        if name not in keywords.FACTORS:
            raise self._error(f"uses {name} before it has values. Give them.")
        return self._target(name)

    def _target(self, name: str) -> Floats:
        self._check(name)
        return self._grid.writable(name, self._place)

    def _check(self, name: str) -> None:
        if name in keywords.REFUSED:
            raise refusal(name, self._place)
        if name not in keywords.CELL_ARRAYS | self._grid.arrays.keys() - keywords.OTHER_ARRAYS:
            raise self._error(f"names the unknown array {name}. Remove it.")

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._place}: {self._keyword} {cause}")

"""Interpret a deck's keywords in order."""

import os
import re
from pathlib import Path

from lod_hpc.errors import InputError
from lod_hpc.files.eclipse import keywords
from lod_hpc.files.eclipse.includes import Includes
from lod_hpc.files.eclipse.operations import Operations
from lod_hpc.files.eclipse.properties import Properties, refusal
from lod_hpc.files.eclipse.scanner import Scanner
from lod_hpc.files.options import Options
from lod_hpc.files.tables.numbers import is_number, number_of
from lod_hpc.support.arrays import describe_shape


class Deck:
    """The state of a deck once all of its keywords have been applied.

    Attributes:
        properties: its arrays, or None if it never gave dimensions.
        least_pore_volume: MINPV, and its place.
        pinches: the items of PINCH and its variants, by keyword.
        units: the unit system, or None for a grid file that is part of no deck.
        grid_unit: the unit of length that GRIDUNIT names.
        notices: what the user should know about how the deck was read.
    """

    def __init__(self, text: str, path: Path, options: Options) -> None:
        self.pinches: dict[str, list[str | None]] = {}
        self.properties: Properties | None = None
        self.least_pore_volume: tuple[float, str] | None = None
        self.units: str | None = None
        self.grid_unit: str | None = None
        self.notices: list[str] = []
        self._shape = options.shape
        self._wanted = (options.field or "").upper().replace(" ", "").split(",")
        self._files = Includes(text, path)
        self._section = "GRID"
        self._default_regions = "FLUXNUM"
        while self._files.scanners:
            scanner = self._files.scanners[-1]
            keyword = self._next_keyword(scanner)
            if keyword == "END":
                break
            if keyword is None or keyword == "ENDINC":
                self._files.leave()
            elif not self._apply_control(keyword, scanner):
                self._apply(keyword, scanner)

    def _next_keyword(self, scanner: Scanner) -> str | None:
        """The next keyword in GRID and EDIT, or the next relevant one in other sections."""
        if self._section in keywords.GRID_SECTIONS:
            return scanner.keyword()
        if self._section == "RUNSPEC":
            return scanner.find(keywords.SIGNIFICANT)
        return scanner.find(keywords.AFTER_GRID, alone=True)

    def _is_after_grid(self) -> bool:
        return self._section in keywords.OTHER_SECTIONS - {"RUNSPEC"}

    def _apply_control(self, keyword: str, scanner: Scanner) -> bool:
        """Apply a keyword that changes no array. Return whether it was such a keyword."""
        if keyword in keywords.GRID_SECTIONS | keywords.OTHER_SECTIONS:
            self._section = keyword
            scanner.skip_remark()
            if keyword == "RUNSPEC":
                self.units = self.units or "METRIC"
            if self.properties is not None:
                self.properties.box = self.properties.whole
        elif keyword == "INCLUDE":
            self._include(scanner)
        elif keyword == "PATHS":
            while len(items := scanner.record(keyword)) > 1:
                self._files.aliases[f"${items[0]}"] = (items[1] or "").replace("\\", "/")
        elif keyword == "SKIP":
            place = scanner.place()
            if scanner.find({"ENDSKIP"}) is None:
                raise InputError(f"{place}: SKIP is not closed. End it with ENDSKIP.")
        elif keyword == "TITLE":
            scanner.skip_title()
        elif keyword in keywords.UNIT_SYSTEMS:
            self.units = keyword
        elif keyword == "GRIDUNIT":
            self._set_grid_unit(scanner.place(), scanner.record(keyword))
        elif keyword == "GRIDOPTS":
            if [*scanner.record(keyword), None, None][1] not in (None, "0"):
                self._default_regions = "MULTNUM"
        elif keyword == "CARFIN":
            self._skip_local_grid(scanner)
        elif keyword == "GDORIENT":
            if "DEC" in [(item or "").upper() for item in scanner.record(keyword)]:
                self.notices.append("GDORIENT reverses an axis, which is not applied")
        elif keyword in keywords.PINCHES:
            self.pinches[keyword] = [] if keyword == "PINCHOUT" else scanner.record(keyword)
        elif keyword in keywords.IRRELEVANT_WITH_RECORD:
            scanner.record(keyword)
        else:
            return keyword in keywords.IRRELEVANT_ALONE
        return True

    def _set_grid_unit(self, place: str, items: list[str | None]) -> None:
        written = ([*items, None][0] or "METRES").upper()
        unit = "METRES" if written.startswith("METE") else written
        if unit not in keywords.METRES or self.grid_unit not in (None, unit):
            raise InputError(f"{place}: GRIDUNIT is {written}. Give METRES, FEET or CM, and once.")
        self.grid_unit = unit

    def _skip_local_grid(self, scanner: Scanner) -> None:
        """Skip a local grid refinement, or refuse it if it has properties of its own."""
        place = scanner.place()
        scanner.record("CARFIN")
        while (keyword := scanner.keyword()) != "ENDFIN":
            if keyword not in keywords.LOCAL_DIVISIONS | {"CARFIN"}:
                raise InputError(
                    f"{place}: CARFIN gives a local grid its own {keyword or 'end'}, which lod-hpc "
                    "cannot apply. Remove that, and close the local grid with ENDFIN."
                )
            scanner.record(keyword)
        notice = "CARFIN only divides cells, so the grid is read without it"
        self.notices += [] if notice in self.notices else [notice]

    def _include(self, scanner: Scanner) -> None:
        place = scanner.place()
        items = scanner.record("INCLUDE", is_path=True)
        if len(items) != 1 or not items[0] or len(items[0]) > 1000:
            raise InputError(f"{place}: INCLUDE takes one path. Quote it, and end with a /.")
        path = self._files.locate(items[0])
        if self._is_after_grid() and not os.path.exists(path):
            self.notices.append(f"{items[0]}, included in {self._section}, is missing")
        else:
            self._files.enter(path, place)

    def _apply(self, keyword: str, scanner: Scanner) -> None:
        place = scanner.place()
        if keyword in keywords.REFUSED:
            raise refusal(keyword, place)
        if self._is_after_grid():
            raise InputError(
                f"{place}: {keyword} in the {self._section} section cannot be applied. "
                "Move it to the GRID section, or remove it."
            )
        if keyword in ("DIMENS", "SPECGRID"):
            self._set_dimensions(keyword, scanner.record(keyword), place)
        elif keyword in ("MINPV", "MINPORV"):
            given = [*scanner.record(keyword), None][0] or "1e-6"
            if not is_number(given):
                raise InputError(f"{place}: {keyword} takes a number, not {given!r}. Correct it.")
            self.least_pore_volume = (number_of(given), f"{place}: {keyword}")
        elif keyword in ("BOX", "ENDBOX"):
            grid = self._grid(keyword, place)
            items = scanner.record(keyword) if keyword == "BOX" else []
            grid.box = grid.box_from(items, grid.whole, place)
        elif keyword in keywords.OPERATIONS:
            operations = Operations(keyword, self._grid(keyword, place), self._default_regions)
            while items := scanner.record(keyword):
                operations.apply(items, scanner.place())
        else:
            self._read_array(keyword, scanner, place)

    def _read_array(self, keyword: str, scanner: Scanner, place: str) -> None:
        is_known = keyword in keywords.CELL_ARRAYS | keywords.OTHER_ARRAYS
        unknown = InputError(
            f"{place}: the keyword {keyword[:40]} is unknown, and may change the result. "
            "Remove it, or start the line with -- if it is a comment."
        )
        # Any other name with one number a cell is a property such as FACIES, for --field.
        may_affect_flow = re.match("PERM|MULT|TRAN", keyword) and keyword not in self._wanted
        if not is_known and (may_affect_flow or not scanner.numbers_follow()):
            raise unknown
        grid = self._grid(keyword, place)
        try:
            grid.assign(keyword, scanner.array(keyword, grid.length_of(keyword)), place)
        except InputError as error:
            if is_known:
                raise
            raise unknown from error

    def _set_dimensions(self, keyword: str, items: list[str | None], place: str) -> None:
        if len(items) < 3 or not all(re.fullmatch("[0-9]{1,18}", item or "") for item in items[:3]):
            raise InputError(f"{place}: {keyword} takes three whole numbers. Correct it.")
        reservoirs, is_radial = [*items[3:], None, None][:2]
        if reservoirs not in (None, "1") or (is_radial or "F").upper().startswith("T"):
            raise InputError(
                f"{place}: {keyword} asks for several reservoirs or a radial grid, which lod-hpc "
                "cannot apply. Give one Cartesian grid."
            )
        counts = tuple(int(item or 0) for item in items[:3])
        if self.properties is None:
            self.properties = Properties(counts, f"{place}: {keyword}")
        elif counts != self.properties.counts:
            raise InputError(
                f"{place}: {keyword} gives {describe_shape(counts)} cells, but the grid already "
                f"has {describe_shape(self.properties.counts)}. Make the two agree."
            )

    def _grid(self, keyword: str, place: str) -> Properties:
        if self.properties is None:
            if self._shape is None:
                raise InputError(
                    f"{place}: {keyword} comes before any DIMENS or SPECGRID. "
                    "Give --shape, or name the deck that includes this file."
                )
            self.properties = Properties([*self._shape, 1, 1][:3], "--shape")
        return self.properties

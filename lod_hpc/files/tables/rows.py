"""Rows of numbers as spreadsheets and programs write them, with any separator and decimal mark."""

import csv
import re
from dataclasses import dataclass

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.tables.numbers import parse_numbers
from lod_hpc.support.arrays import Floats, Integers

# A spreadsheet's error value, such as #N/A, is a cell and not a comment.
COMMENT = r"(?:#(?![A-Z/0]+[!?]|N/A)|%|//|!|--)"
_TYPOGRAPHY = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "−": "-"})
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_DECIMAL_COMMA = rf"[-+]?\d+(?:,\d+)?{_EXPONENT}"
_GROUPED = r"[-+]?(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d+)(?:[{mark}]\d+)?" + _EXPONENT
_SPACED = _GROUPED.format(group=" '’", mark=".,")
_SAMPLE_CHARACTERS = 2**16


@dataclass(frozen=True)
class Rows:
    """All `values` in file order, and the line and the number of values of each row."""

    name: str
    values: Floats
    lines: Integers
    widths: Integers

    def line_of_each_value(self) -> Integers:
        """The line numbers, as many as there are values."""
        return np.repeat(self.lines, self.widths)

    def is_rectangular(self) -> bool:
        """Whether all rows are equally long."""
        return bool((self.widths == self.widths[0]).all())

    def rectangle(self, cure: str, width: int | None = None) -> Floats:
        """[row, column], if every row has `width` values, by default as many as most have."""
        width = width or int(self.widths.max() - np.bincount(self.widths)[::-1].argmax())
        if (uneven := np.flatnonzero(self.widths != width)).size:
            raise InputError(
                f"{self.name}, line {self.lines[uneven[0]]}: {self.widths[uneven[0]]} values where "
                f"{width} are expected, so a cell is empty, missing or extra. {cure}"
            )
        return self.values.reshape(-1, width)

    def wrong_count(self, expected: str) -> InputError:
        """The error for too few or too many values, which names a row that stands out."""
        odd = np.flatnonzero(self.widths[:-1] != np.bincount(self.widths).argmax())
        hint = f" Line {self.lines[odd[0]]} has {self.widths[odd[0]]}." if odd.size == 1 else ""
        return InputError(
            f"{self.name}, line {self.lines[-1]}: the file ends after {self.values.size} values, "
            f"but {expected}.{hint} Check the grid's dimensions, and that the file is whole."
        )


def ascii_punctuation(text: str) -> str:
    """Replace typographic spaces and minus signs by their ASCII forms."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def find_separator(text: str) -> str | None:
    """Detect the column separator from the last rows. None stands for white space."""
    lines = [line.strip() for line in text[-_SAMPLE_CHARACTERS:].split("\n")]
    numeric = [line for line in lines if re.fullmatch(r"""[-+.,;|\deEdD\s"'’]+""", line)]
    sample = [line for line in numeric if re.search(r"\d", line)][-50:] or lines
    joined = "\n".join(sample)
    for separator in ";|":
        if separator in joined:
            return separator
    words = joined.replace('"', "").split()
    has_decimal_commas = all(re.fullmatch(_DECIMAL_COMMA, word) for word in words)
    if re.search(r',(?!\d)|,$|",', joined):
        return ","
    if "\t" in joined:
        cells = [cell.strip() for cell in re.split("[\t\n]", joined)]
        is_mixed = any(" " in cell and not re.fullmatch(_SPACED, cell) for cell in cells)
        return None if is_mixed else "\t"
    return "," if "," in joined and not (has_decimal_commas and len(words) > len(sample)) else None


def may_be_one_column(text: str) -> bool:
    """Whether rows such as `1,5` could each be one number with a decimal comma."""
    lines = text[-_SAMPLE_CHARACTERS:].strip().split("\n")[-50:]
    return all(re.fullmatch(_DECIMAL_COMMA, line.strip()) for line in lines if line.strip())


def split_cells(line: str, separator: str | None) -> list[str]:
    """The cells of one line, unquoted and trimmed, without the empty ones at its end."""
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    else:
        cells = line.replace('"', "").split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def parse_rows(text: str, name: str, first_line: int, separator: str | None) -> Rows:
    """The rows of `text`, which holds only numbers, comments and empty rows."""
    if any(mark in text for mark in ("#", "%", "//", "!", "--")):
        text = re.sub(rf"(?m)(?:^|(?<=[ \t])){COMMENT}.*", "", text)
    if separator is not None or '"' in text:
        text = _space_separated(text, name, first_line, separator)
    if "," in text:
        text = _with_decimal_points(text, name, first_line, separator)
    values, starts = parse_numbers(text, name, first_line)
    if not values.size:
        raise InputError(f"{name} holds no numbers from line {first_line} on. Save it again.")
    characters = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
    before_line_end = np.searchsorted(starts, np.flatnonzero(characters == ord("\n")))
    widths = np.diff(before_line_end, prepend=0, append=len(starts))
    filled = np.flatnonzero(widths)
    return Rows(name, values, (first_line + filled).astype(np.int32), widths[filled])


def parse_body(text: str, start: int, name: str, width: int | None = None) -> Rows:
    """The rows that follow a header, which ends at `start` and may have told their `width`."""
    body = ascii_punctuation(text[start:])
    is_one_column = width == 1 and "," in body and may_be_one_column(body)
    separator = ";" if is_one_column else find_separator(body)
    return parse_rows(body, name, 1 + text.count("\n", 0, start), separator)


def _space_separated(text: str, name: str, first_line: int, separator: str | None) -> str:
    """The same lines with spaces between the cells, none of which may be empty."""
    lines = text.split("\n")
    indents: dict[int, int] = {}
    for index, line in enumerate(lines):
        cells = split_cells(line, separator)
        indent = next((column for column, cell in enumerate(cells) if cell), 0)
        if "" in cells[indent:]:
            raise _empty_cell(name, first_line + index, cells.index("", indent))
        if cells:
            indents.setdefault(indent, first_line + index)
        lines[index] = " ".join(cells[indent:])
        if len(lines[index].split()) > len(cells) - indent or "'" in line or "’" in line:
            place = f"{name}, line {first_line + index}"
            lines[index] = " ".join(
                _without_thousands_marks(cell, place) for cell in cells[indent:]
            )
    # A table may start in any column of a sheet, but all of its rows in the same.
    if len(indents) > 1:
        raise _empty_cell(name, indents[max(indents)], min(indents))
    return "\n".join(lines)


def _empty_cell(name: str, line: int, column: int) -> InputError:
    return InputError(f"{name}, line {line}: the cell in column {column + 1} is empty. Fill it in.")


def _without_thousands_marks(cell: str, place: str) -> str:
    """A cell such as `1 234,5` without the marks between its thousands."""
    if re.search(r"[\s'’]", cell) and not re.fullmatch(_SPACED, cell):
        raise InputError(f"{place}: {cell[:40]!r} is not one number. Correct or remove it.")
    return re.sub("[ '’]", "", cell)


def _with_decimal_points(text: str, name: str, first_line: int, separator: str | None) -> str:
    """The text without commas, which are decimal marks or stand between thousands."""

    def refusal(pattern: str, cause: str) -> InputError:
        found = next(re.finditer(pattern, text))
        line = first_line + text.count("\n", 0, found.start())
        return InputError(
            f"{name}, line {line}: {found[0][:40]!r} {cause}. "
            "Save the numbers with decimal points and nothing between the thousands."
        )

    def all_match(group: str, mark: str) -> bool:
        pattern = re.compile(_GROUPED.format(group=group, mark=mark))
        return all(pattern.fullmatch(word[0]) for word in re.finditer(r"\S+", text))

    with_comma = r"(?<!\S)[^\s,]*+,\S*"
    if "." not in text:
        if separator != ";" and all_match(",", "."):
            raise refusal(with_comma, "may have a decimal comma or a comma between thousands")
        return text.replace(",", ".")
    if re.search(r"\.\d{3},", text) and all_match(".", ","):
        return text.replace(".", "").replace(",", ".")
    if (separator == "," or re.search(r",\d{3}\.", text)) and all_match(",", "."):
        return text.replace(",", "")
    raise refusal(with_comma, "has a comma, but other numbers have decimal points")

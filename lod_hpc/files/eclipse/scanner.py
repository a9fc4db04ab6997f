"""The syntax of one Eclipse file: keywords, records, and arrays with repeat counts."""

import re
from collections.abc import Set

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.files.access.limits import check_memory
from lod_hpc.files.eclipse.keywords import KNOWN, SIGNIFICANT
from lod_hpc.files.tables.numbers import parse_numbers
from lod_hpc.files.tables.rows import ascii_punctuation
from lod_hpc.support.arrays import Floats

# No group is possessive, since Python matches those wrongly before 3.11.5.
_NAME = r"[A-Za-z](?:[A-Za-z0-9_+]|-(?!-))*"
_BANNER = r"[=*#]{2}.*"
_SKIP_BLANKS = re.compile(r"(?:[\s,]+|--.*)*")
_SKIP_BANNER = re.compile(rf"[ \t]*{_BANNER}")
_WORD = re.compile(rf"{_NAME}(?=[\s/=]|--|$)")
_WORD_STARTING_LINE = re.compile(rf"(?m)^[ \t]*+({_NAME})(?=[\s/]|--|==|$)")
_LINE_END = re.compile(rf"(?m)[ \t]*+(?:--.*|{_BANNER})?$")
_QUOTED = r"""['‘’]([^'’\n]*+)['’]|["“]([^"”\n]*+)["”]"""
_ITEM = re.compile(rf"{_QUOTED}|((?:[^\s,/-]|-(?!-))+)")
_PATH = re.compile(rf"{_QUOTED}|((?:[^\s/]|/(?![\s-]|$))+)")
_MAX_ITEMS = 1000


def recognise(text: str, is_likely: bool) -> bool:
    """Whether a text is Eclipse input, which its suffix may make likely."""
    start = text[: 2**18]
    scanner = Scanner(start, "")
    keyword = scanner.find(KNOWN if is_likely else SIGNIFICANT)
    # A table may have a column called PERMX, but no slash closes it.
    has_slash = re.search(r"(?m)(^|[\s\d])/[ \t]*(--.*)?$", start + text[-(2**12) :]) is not None
    return (is_likely and (keyword is not None or has_slash)) or (keyword is not None and has_slash)


class Scanner:
    """Reads the text of one file from the start, keyword by keyword."""

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self._text = ascii_punctuation(text)
        self._position = 0
        self._counted, self._line = 0, 1

    def line(self) -> int:
        """The number of the present line."""
        self._line += self._text.count("\n", self._counted, self._position)
        self._counted = self._position
        return self._line

    def place(self) -> str:
        """The file and line, for messages."""
        return f"{self.name}, line {self.line()}"

    def keyword(self) -> str | None:
        """The keyword that must come next, or None at the end."""
        while self._skip_blanks() == "/" or self._skip_banner():
            if self._text.startswith("/", self._position):
                self._close()
        if self._position == len(self._text):
            return None
        match = _WORD.match(self._text, self._position)
        if match is None:
            word = self._text[self._position : self._position + 40].split()[0]
            raise InputError(
                f"{self.place()}: a keyword is expected, not {word!r}. "
                "Look for a / that comes too early, or start a comment with --."
            )
        self._position = match.end()
        self._skip_banner()
        return match[0].upper()

    def find(self, wanted: Set[str], *, alone: bool = False) -> str | None:
        """Skip to the next line that starts with one of `wanted`; if `alone`, with nothing else."""
        for match in _WORD_STARTING_LINE.finditer(self._text, self._position):
            if match[1].upper() in wanted and (
                not alone or _LINE_END.match(self._text, match.end())
            ):
                self._position = match.end()
                return match[1].upper()
        self._position = len(self._text)
        return None

    def skip_title(self) -> None:
        """Skip the free text that follows TITLE."""
        self._skip_blanks()
        self._skip_line()

    def skip_remark(self) -> None:
        """Skip what follows a section's keyword on its line, unless that is a keyword too."""
        line = re.compile(rf"[ \t]*({_NAME})?.*").match(self._text, self._position)
        if line and not ((line[1] or "").isupper() and line[1] in KNOWN):
            self._position = line.end()

    def numbers_follow(self) -> bool:
        """Whether the next word starts like a number."""
        return self._skip_blanks() in set("0123456789+-.")

    def record(self, keyword: str, *, is_path: bool = False) -> list[str | None]:
        """The items up to the next slash, with None for a default."""
        place = self.place()
        items: list[str | None] = []
        pattern = _PATH if is_path else _ITEM
        while self._skip_blanks() != "/" or (is_path and not items):
            match = pattern.match(self._text, self._position)
            # An unclosed record must not swallow the keyword behind it.
            is_keyword = match and (match[3] or "").upper() in SIGNIFICANT and self._is_alone(match)
            if match is None or len(items) > _MAX_ITEMS or (is_keyword and keyword[:3] != "RPT"):
                raise InputError(f"{place}: {keyword} is not closed. End it with a /.")
            self._position = match.end()
            pattern = _ITEM
            if repeat := re.fullmatch(r"([0-9]{0,18})\*(.*)", match[3] or ""):
                items += [repeat[2] or None] * min(int(repeat[1] or 1), _MAX_ITEMS + 1)
            else:
                items.append((match[1] or match[2] or match[3] or "").strip())
        self._close()
        return items

    def array(self, keyword: str, most: int) -> Floats:
        """At most `most` values up to the next slash, with NaN for a default."""
        place, first_line = self.place(), self.line()
        end = self._next_slash()
        block = self._text[self._position : end]
        if "--" in block:
            block = re.sub("--.*", "", block)
        if "," in block:
            block = block.replace(",", " ")
        try:
            values, counts = _values_and_counts(block, self.name, first_line)
        except InputError:
            # Only now is it worth a search for the keyword that an open array ran into.
            if Scanner(block, "").find(KNOWN) is None:
                raise
            end = len(self._text)
        if end == len(self._text):
            raise InputError(f"{place}: {keyword} is not closed, or cut short. End it with a /.")
        total = len(values) if counts is None else counts.sum()
        if total > most:
            raise InputError(
                f"{place}: {keyword} has {total:.15g} values, more than the {most} that the grid "
                "takes. Check the dimensions, BOX and the repeat counts."
            )
        self._position = end
        self._close()
        if counts is None:
            return values
        check_memory(8 * int(total), f"{place}: {keyword}")
        return np.repeat(values, counts.astype(np.int64))

    def _is_alone(self, match: re.Match[str]) -> bool:
        before = self._text[max(match.start() - 200, 0) : match.start()].rpartition("\n")[2]
        return not before.strip() and _LINE_END.match(self._text, match.end()) is not None

    def _skip_blanks(self) -> str:
        """Skip white space and comments, and return the next character."""
        if match := _SKIP_BLANKS.match(self._text, self._position):
            self._position = match.end()
        return self._text[self._position : self._position + 1]

    def _skip_banner(self) -> bool:
        if match := _SKIP_BANNER.match(self._text, self._position):
            self._position = match.end()
        return match is not None

    def _skip_line(self) -> None:
        end = self._text.find("\n", self._position)
        self._position = len(self._text) if end < 0 else end

    def _next_slash(self) -> int:
        """Where the next slash outside a comment is, or the end of the text."""
        start = self._position
        while start >= 0 and (slash := self._text.find("/", start)) >= 0:
            line = max(self._text.rfind("\n", start, slash), start)
            if self._text.find("--", line, slash) < 0:
                return slash
            start = self._text.find("\n", slash)
        return len(self._text)

    def _close(self) -> None:
        """Pass a slash and the rest of its line, which is a comment."""
        start = self._position + 1
        self._skip_line()
        rest = self._text[start : self._position].partition("--")[0].strip()
        word = _WORD.match(rest.replace("'", " ").strip())
        if rest == "/":
            self._position = self._text.index("/", start)
        elif word and word[0].upper() in SIGNIFICANT and rest.endswith("/"):
            raise InputError(
                f"{self.place()}: {word[0]} follows a / on the same line, where Eclipse ignores "
                "it. Move it to a line of its own, or put -- before it."
            )


def _values_and_counts(block: str, name: str, first_line: int) -> tuple[Floats, Floats | None]:
    """The values of a block in `N*value` notation, and their repeat counts if it has any."""
    if "*" not in block:
        return parse_numbers(block, name, first_line)[0], None
    # With its star blanked, a count is parsed as one more number, and is then picked out.
    numbers, starts = parse_numbers(block.replace("*", " "), name, first_line)
    characters = np.frombuffer(f" {block} ".encode("ascii", "replace"), np.uint8)
    stars = np.flatnonzero(characters == ord("*")) - 1
    counters = np.searchsorted(starts, stars) - 1
    has_value = characters[stars + 2] > ord(" ")
    repeats = np.append(numbers, 0)[counters]
    is_wrong = (characters[stars] <= ord(" ")) | (repeats < 1) | (repeats % 1 != 0)
    is_wrong[1:] |= counters[1:] - counters[:-1] <= has_value[:-1]
    if is_wrong.any():
        line = first_line + block.count("\n", 0, stars[is_wrong.argmax()])
        raise InputError(
            f"{name}, line {line}: a * does not follow a whole, positive repeat count. "
            "Write N*value without spaces."
        )
    counts = np.ones(len(numbers))
    counts[counters] = 0
    counts[counters + has_value] = np.minimum(repeats, 1e100)
    numbers[counters] = np.nan
    return numbers, counts

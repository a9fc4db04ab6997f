"""Parse numbers in text with NumPy, and report the line of a malformed one."""

import re
import warnings

import numpy as np

from lod_hpc.errors import InputError
from lod_hpc.support.arrays import Floats, Integers

NUMBER = r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?"
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_LONGEST_NUMBER = 100


def parse_numbers(text: str, name: str, first_line: int) -> tuple[Floats, Integers]:
    """The finite numbers in `text`, which white space separates, and where each starts."""
    data = text.encode("ascii", "replace").translate(_FORTRAN_EXPONENTS)
    is_word = np.frombuffer(b" " + data, np.uint8) > ord(" ")
    starts = np.flatnonzero(is_word[1:] > is_word[:-1])
    try:
        # Older versions of NumPy only warn and stop early, which the closing 0 reveals.
        with warnings.catch_warnings(action="ignore"):
            values = np.fromstring(data + b" 0", sep=" ")[:-1]
    except ValueError:
        raise _refusal(text, name, first_line) from None
    if len(values) != len(starts) or not np.isfinite(values).all():
        raise _refusal(text, name, first_line)
    return values, starts


def is_number(word: str) -> bool:
    """Whether `word` is a number, perhaps with a D exponent."""
    return re.fullmatch(NUMBER, word) is not None


def number_of(word: str) -> float:
    """The value of a word for which `is_number` holds."""
    return float(word.lower().replace("d", "e"))


def _refusal(text: str, name: str, first_line: int) -> InputError:
    for match in re.finditer(r"\S+", text, re.ASCII):
        word = match[0]
        if len(word) > _LONGEST_NUMBER or not is_number(word) or abs(number_of(word)) == np.inf:
            line = first_line + text.count("\n", 0, match.start())
            return InputError(
                f"{name}, line {line}: {word[:40]!r} is not a finite number. Correct or remove it."
            )
    return InputError(f"{name} holds something other than numbers from line {first_line} on.")

"""The text of flags, as numbers and mappings."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from lod_hpc.errors import InputError

Number = TypeVar("Number", int, float)
FIELDS = ("density", "initial", "velocity")  # flags that take what --coefficient takes


def number(
    flag: str, text: str | None, kind: Callable[[str], Number], form: str = ""
) -> Number | None:
    """One finite number, or None if the flag is not given."""
    if text is None:
        return None
    try:
        if math.isfinite(value := kind(text)):
            return value
    except (ValueError, OverflowError):
        pass
    form = form or ("a whole number" if kind is int else "a number")
    raise InputError(f"--{flag} cannot use '{text}'. Give {form}.")


def per_axis(
    flag: str, text: str | None, kind: Callable[[str], Number]
) -> Number | list[Number] | None:
    """N, or the numbers of NxM or NxMxK."""
    if text is None:
        return None
    parts, form = text.lower().replace("×", "x").split("x"), "N, NxM or NxMxK"
    values = [value for part in parts if (value := number(flag, part, kind, form)) and value > 0]
    if len(values) != len(parts) or len(values) > 3:
        raise InputError(f"--{flag} cannot use '{text}'. Give {form}, with positive numbers.")
    return values if len(values) > 1 else values[0]


def assignments(flag: str, texts: Sequence[str], form: str) -> list[tuple[str, str]]:
    """Both sides of each NAME=VALUE."""
    pairs = [(text.partition("=")[0].strip(), text.partition("=")[2].strip()) for text in texts]
    for text, pair in zip(texts, pairs, strict=True):
        if not all(pair):
            raise InputError(f"--{flag} cannot use '{text}'. Give {form}.")
    return pairs


def wells(texts: Sequence[str]) -> list[tuple[list[float | None], float | None]]:
    """The point and the rate of each well."""
    form = "X,Y[,Z]=RATE"
    return [
        (
            [number("well", x, float, form) for x in point.split(",")],
            number("well", rate, float, form),
        )
        for point, rate in assignments("well", texts, form)
    ]


def points(flag: str, texts: Sequence[str]) -> list[list[float | None]]:
    """The coordinates of each point."""
    return [[number(flag, x, float, "X,Y[,Z]") for x in text.split(",")] for text in texts]

"""The text of flags, as numbers and mappings."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, TypeVar

from lod_hpc.errors import InputError
from lod_hpc.geometry.well import Well

Number = TypeVar("Number", int, float)
FIELDS = ("density", "initial", "velocity", "porosity")  # they take what --coefficient takes
_NAMED = re.compile(r"[a-z]\s*=")
_WELL = "X,Y[,Z]=RATE, or X,Y,radius=R with rate=Q or pressure=P, and perhaps skin=S and z=FROM:TO"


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


def wells(texts: Sequence[str]) -> list[Well | tuple[list[float | None], float | None]]:
    """A `Well` for each text that names its entries, and otherwise a point and a rate."""
    return [_bore(text) if _NAMED.search(text) else _point_well(text) for text in texts]


def _point_well(text: str) -> tuple[list[float | None], float | None]:
    ((point, rate),) = assignments("well", [text], _WELL)
    return [number("well", x, float, _WELL) for x in point.split(",")], number(
        "well", rate, float, _WELL
    )


def _bore(text: str) -> Well:
    parts = text.split(",")
    if len(parts) > 2 and "=" not in parts[0] + parts[1]:
        parts[:2] = f"x={parts[0]}", f"y={parts[1]}"
    pairs = assignments("well", parts, _WELL)
    given: dict[str, Any] = {
        name: [number("well", end, float, _WELL) for end in value.split(":")]
        if name == "z"
        else number("well", value, float, _WELL)
        for name, value in pairs
    }
    known = {field.name for field in fields(Well)}
    if len(given) < len(pairs) or not {"x", "y", "radius"} <= given.keys() <= known:
        raise InputError(f"--well cannot use '{text}'. Give {_WELL}.")
    return Well(**given)


def points(flag: str, texts: Sequence[str]) -> list[list[float | None]]:
    """The coordinates of each point."""
    return [[number(flag, x, float, "X,Y[,Z]") for x in text.split(",")] for text in texts]

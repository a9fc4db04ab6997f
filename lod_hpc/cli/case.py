"""Case files: TOML with the flags as keys, and paths relative to the file."""

import argparse
import difflib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lod_hpc.cli.values import FIELDS
from lod_hpc.errors import InputError

_PATHS = ("mesh", "output", "save", "load", "checkpoint")
_GRIDS = ("fine", "coarse", "size", "shape", "blocks")


def apply_case(arguments: argparse.Namespace, kinds: Mapping[str, type]) -> None:
    """Fill in those of `arguments` that no flag has set."""
    from lod_hpc.files import read_text

    path = Path(arguments.case)
    try:
        case = tomllib.loads(read_text(path).replace("\N{NO-BREAK SPACE}", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Text needs quotes.") from None
    if not case:
        raise InputError(f"{path} is empty. Give it the flags as keys, such as degree = 2.")
    for key, value in case.items():
        name = key.replace("-", "_")
        if name not in kinds:
            close = difflib.get_close_matches(name, kinds, 1)
            cure = f"Did you mean '{close[0]}'?" if close else "The keys are the flags of --help."
            raise InputError(f"{path} has the unknown key '{key}'. {cure}")
        converted = _convert(name, value, kinds[name], path)
        if kinds[name] is dict:
            setattr(arguments, name, converted | getattr(arguments, name))
        elif getattr(arguments, name) is None:
            setattr(arguments, name, converted)


def _convert(name: str, value: Any, kind: type, path: Path) -> Any:
    if kind in (bool, dict):
        if not isinstance(value, kind):
            wanted = "true or false" if kind is bool else "a table"
            raise InputError(f"'{name}' in {path} is {value!r}. It must be {wanted}.")
        return value
    if name == "probe" and isinstance(value, list):  # [x, y], or a list of those or of texts
        points = [value] if value and isinstance(value[0], int | float) else value
        value = [",".join(map(str, one)) if isinstance(one, list) else one for one in points]
    if name == "well":  # [[well]] has a table for each well with a bore
        tables = [value] if isinstance(value, dict) and "radius" in value else value
        if isinstance(tables, list):
            value = [_well(one, path) if isinstance(one, dict) else one for one in tables]
    if isinstance(value, dict):
        value = [f"{key}={_text(name, entry, path)}" for key, entry in value.items()]
    items = [_text(name, item, path) for item in (value if isinstance(value, list) else [value])]
    if kind is list:
        return items or None
    return ("x" if name in _GRIDS else ",").join(items)


def _well(table: Mapping[str, Any], path: Path) -> str:
    """The text that --well takes."""
    lists = {key: entry if isinstance(entry, list) else [entry] for key, entry in table.items()}
    return ",".join(
        f"{key}=" + ":".join(_text("well", x, path) for x in entry) for key, entry in lists.items()
    )


def _text(name: str, value: Any, path: Path) -> str:
    from lod_hpc.files import is_data_file

    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"'{name}' in {path} has the value {value!r}. Give text or a number.")
    text, beside = str(value), path.parent / str(value)
    is_field = name in ("coefficient", "reaction", "rhs", *FIELDS)
    is_data = is_field and (is_data_file(text) or os.path.isfile(beside))
    return str(beside) if isinstance(value, str) and (name in _PATHS or is_data) else text

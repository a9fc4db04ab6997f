"""What pyadjoint can follow in users' data, and a warning where lod-hpc loses that thread."""

import warnings
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import OverloadedType, annotate_tape
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from lod_hpc.errors import LodWarning
from lod_hpc.geometry.well import Well


def variables_in(data: Any) -> list[OverloadedType]:
    """The Functions, Constants and recorded numbers in any form of data."""
    if isinstance(data, fd.DirichletBC):
        return variables_in(data.function_arg)
    if isinstance(data, OverloadedType):
        return [data]
    if isinstance(data, Expr | ufl.BaseForm):
        return [*extract_coefficients(data), *extract_type(data, fd.Constant)]
    if getattr(data, "recording", None):  # a solution that is on the tape
        return [data.function]
    data = vars(data) if isinstance(data, Well) else data
    parts = data.values() if isinstance(data, Mapping) else data
    is_nested = isinstance(data, Mapping | list | tuple)
    return [one for part in parts for one in variables_in(part)] if is_nested else []


def check_not_taped(data: Any, name: str) -> None:
    """Warn if the tape is running, and `data` is read in a way that it does not record."""
    if annotate_tape() and variables_in(data):
        warn_unrecorded(f"this use of the {name}")


def warn_unrecorded(what: str) -> None:
    """Say that a derivative will miss `what`."""
    warnings.warn(
        f"pyadjoint's tape does not record {what}, so derivatives will treat it as a constant. "
        "Only space.solve(...).function is recorded. If that is intended, pause the annotation.",
        LodWarning,
        stacklevel=3,
    )
